"""The one bar of a fit, and Ctrl-C."""

import re
import threading

import pytest
import reference

import tensorcocluster as tcc
from tensorcocluster._auto import pipeline
from tensorcocluster._convex.solve import progress

X = reference.distinct_boxes((20, 12, 8), 2, noise=0.5)[0]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"lam": 1.0},
        {"selection": "holdout"},
        {"selection": "ebic"},
        {"weights": tcc.fusion_weights(X)},
        {"weights": tcc.fusion_weights(X), "n_clusters": 2},
    ],
    ids=["automatic", "lam", "holdout", "ebic", "weights", "counts"],
)
def test_a_fit_shows_one_bar_of_named_stages(options, capsys):
    tcc.ConvexCoClustering(progress=True, **options).fit(X)
    lines = [line for line in capsys.readouterr().err.split("\r") if line.strip()]
    found = [re.match(r"([a-z -]+): (\d+)/(\d+) ", line).groups() for line in lines]
    (total,), done = {int(each[2]) for each in found}, [int(each[1]) for each in found]
    assert done == sorted(done) and done[-1] >= total - 2
    assert len({each[0] for each in found}) >= total - 1


def test_the_bar_appears_in_the_middle_of_a_long_stage(monkeypatch):
    shown, embed = threading.Event(), pipeline.embed
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.2)
    monkeypatch.setattr(progress.StageBar, "_show", lambda bar: shown.set())
    monkeypatch.setattr(pipeline, "embed", lambda *given: shown.wait(60) and embed(*given))
    assert tcc.ConvexCoClustering().fit(X).n_clusters_ == (2, 2, 2)


def test_ctrl_c_does_not_wait_for_another_modes_thread(monkeypatch):
    released, started = threading.Event(), threading.Event()

    caller = threading.current_thread()

    def choose(*_):
        if threading.current_thread() is caller:
            started.wait(60)
            raise KeyboardInterrupt
        started.set()
        released.wait(60)
        released.set()

    monkeypatch.setattr(pipeline, "choose", choose)
    model = tcc.ConvexCoClustering(n_threads=2, progress=True)
    with pytest.raises(KeyboardInterrupt):
        model.fit(tcc.datasets.make_checkerbox((400, 300), 2, random_state=0)[0])
    assert started.is_set() and not released.is_set() and not hasattr(model, "labels_")
    released.set()
