"""Evidence, confidence, new slices and the summary."""

import html

import numpy as np
import pandas as pd
import pytest
import reference
import scipy.sparse as sp
import xarray as xr
from scipy.special import logsumexp
from scipy.stats import norm
from sklearn.datasets import load_iris, load_wine, make_moons
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import tensorcocluster as tcc
from tensorcocluster._auto.evidence.valley import Line, Sides, ValleyTest, growing_sides, valley_p
from tensorcocluster._input.data import read_data


def fit(X, *counts, **options):
    return tcc.ConvexCoClustering(*counts, **options).fit(X)


@pytest.fixture
def rng():
    return np.random.default_rng(3)


@pytest.fixture(scope="module")
def named():
    values, truth = reference.distinct_boxes((90, 12, 8), (3, 2, 2), noise=0.5)
    coords = {"gene": [f"g{i}" for i in range(12)], "day": list("abcdefgh")}
    return xr.DataArray(values, coords, ("who", "gene", "day")), truth


NO_CLUSTERS = {
    "gradient": lambda r: np.outer(r.random(200), 4 * r.normal(size=20)) + r.normal(size=(200, 20)),
    "square": lambda r: r.random((300, 2)),
    "counts": lambda r: r.poisson(1, (200, 3)),
    "tensor": lambda r: (
        np.multiply.outer(r.lognormal(size=60), r.normal(size=(6, 5))) + r.normal(size=(60, 6, 5))
    ),
}


@pytest.mark.parametrize("kind", NO_CLUSTERS)
def test_cuts_through_one_cloud_are_seldom_significant(kind, rng):
    models = [fit(NO_CLUSTERS[kind](rng), 3, modes=0) for _ in range(8)]
    assert np.mean([model._p_values(0, "") < 0.05 for model in models]) <= 0.125


def test_the_windows_keep_their_level_on_a_flat_density(rng):
    lines = [Line(each, (each >= 0.5).astype(int)) for each in rng.random((2000, 80))]
    assert np.mean([valley_p(line, Sides(0, (1,))) < 0.05 for line in lines]) <= 0.05


def test_a_valley_beyond_one_of_the_other_clusters_does_not_count(rng):
    positions = np.r_[rng.normal(size=200), 12 + rng.normal(size=200)]
    line = Line(positions, np.digitize(positions, [0, 6]))
    assert valley_p(line, Sides(0, (1, 2))) > 0.05 and valley_p(line, Sides(0, (2,))) < 1e-6


def test_the_other_side_grows_from_the_nearest_and_never_behind_the_cluster():
    means = np.array([[-3.0], [0], [2], [7], [3], [5], [9]])
    others = [sides.others for sides in growing_sides(means, 1, 2)]
    assert others == [(2,), (2, 4), (2, 4, 5, 3), (2, 4, 5, 3, 6)]


@pytest.mark.parametrize("cuts", [[], [2], [0, 2], [-1, 0, 1, 2, 3.5]])
def test_a_separate_group_stays_so_however_the_rest_is_cut(cuts, rng):
    X = rng.normal(size=(450, 6))
    X[:300, 0] = norm.ppf((np.arange(300) + 0.5) / 300)  # without a dip by chance
    X[300:350, 0] = np.linspace(2, 7.5, 50)  # a sparse flank, as dense as the valley
    X[350:, 0] += 9
    labels = np.digitize(X[:, 0], [*cuts, 7])
    principal = fit(X, 2, modes=0, normalize=None)._principal(0, "")
    p_values = np.array(list(ValleyTest(read_data(X), principal, False).p_values(labels)))
    assert p_values[-1] < 0.001
    assert len(cuts) < 2 or p_values[:-1].min() > 0.05


def test_real_clusters_are_stable_and_separated_and_a_forced_split_is_not(rng):
    # One cluster is much the largest, so that the refits split no other.
    means = reference.distinct_boxes((3, 12, 8), (3, 2, 2), noise=0)[0].repeat([15, 15, 120], 0)
    X = xr.DataArray(means + 0.5 * rng.normal(size=means.shape), dims=("who", "gene", "day"))
    evidence = fit(X, 4).evidence("who")
    is_real = (evidence["size"] == 15) & (np.arange(4) < 2)
    assert list(evidence) == ["size", "stability", "p_value"] and is_real.sum() == 2
    assert evidence["p_value"][is_real].max() < 0.001 and evidence["p_value"][~is_real].min() > 0.05
    assert evidence["stability"][is_real].min() > evidence["stability"][~is_real].max()


def test_bent_clusters_are_separated_and_take_new_slices():
    model = fit(make_moons(500, noise=0.06, random_state=3)[0], 2, modes=0)
    new, truth = make_moons(200, noise=0.04, random_state=4)
    assert model.evidence()["p_value"].max() < 0.001
    assert adjusted_rand_score(truth, model.predict(new)) == 1


def test_evidence_is_the_same_for_any_seed_and_shows_progress(capsys):
    X = load_iris().data
    first, second = (fit(X, 4, random_state=seed) for seed in (1, 2))
    assert first.evidence().equals(second.evidence())
    assert str(first.summary()) == str(second.summary())
    fit(X).set_params(progress=True).evidence()
    assert "refitting mode 0: 5/6" in capsys.readouterr().err


@pytest.mark.parametrize(
    "X",
    [
        [1.0],
        [0.0, 0.1, 5.0, 5.1],
        np.ones((5, 3)),
        np.eye(4),
        sp.eye_array(30),
        [[1, np.nan], [9, 2]],
    ],
)
@pytest.mark.parametrize("options", [{}, {"lam": 0.01}])
def test_tiny_and_degenerate_data(X, options):
    model = fit(X, **options)
    assert np.array_equal(model.predict(X), model.labels_) and np.isfinite(model.score(X))
    assert model.evidence()[["stability", "p_value"]].stack().between(0, 1).all()
    assert model.slice_table()["confidence"].between(0, 1).all() and str(model.summary())


def test_confidence_falls_at_a_border_and_with_gaps(rng):
    X = np.repeat([[0.0], [4.0]], 40, axis=0) + rng.normal(size=(80, 10))
    X[0], X[1, 1:], X[2] = 2.0, np.nan, np.nan
    with pytest.warns(UserWarning, match="no observed entry"):
        table = fit(pd.DataFrame(X).rename(index="s{}".format), 2).slice_table()
    assert table["observed"][:4].tolist() == [1, 0.1, 0, 1] and table.index[0] == "s0"
    sure = table["confidence"].to_numpy()
    assert sure[2] == 0 and sure[0] < 0.7 and sure[1] < np.median(sure) > 0.99
    assert (np.diff(table.sort_values("position")["cluster"]) != 0).sum() == 1


@pytest.mark.parametrize("options", [{}, {"lam": 0.3}, {"n_clusters": 7}, {"ordered": 0}])
@pytest.mark.parametrize("mode", [0, 1])
def test_the_fitted_data_get_the_fitted_labels(options, mode, rng):
    X = np.where(rng.random((178, 13)) < 0.1, np.nan, np.log(load_wine().data))
    model, some = fit(X, **options), [5, 2, 9]
    assert np.array_equal(model.predict(X, mode), model.mode_labels_[mode])
    assert np.array_equal(model.predict(X.take(some, mode), mode), model.mode_labels_[mode][some])


def test_new_slices_are_aligned_by_name_and_may_have_gaps(named, rng):
    X, (truth, genes, _) = named
    model, new = fit(X[:60]), X[60:].where(rng.random((30, 12, 8)) > 0.5)
    turned = new.transpose("day", "who", "gene").isel(gene=rng.permutation(12))
    assert np.array_equal(model.predict(turned, "who", reject=True), truth[60:])
    assert np.array_equal(fit(X[:, :9]).predict(X[:, 9:], "gene"), genes[9:])
    strange = new.copy(data=3 * rng.normal(size=new.shape))
    assert set(model.predict(strange, reject=True)) == {-1} and model.predict(strange).min() >= 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X: X[:, 1:], "Along 'gene', X lacks 'g0'"),
        (lambda X: X.assign_coords(day=list("abcdefgz")), "lacks 'h', and has 'z'"),
        (lambda X: X.rename(day="week"), "dimensions.*'week'.*fitted on.*'day'"),
        (lambda X: X.values[:, :, 1:], "7 features.*expecting 8.*'day'"),
        (lambda X: X.values[0], "2 modes.*fitted on 3"),
    ],
)
def test_a_mismatch_is_refused_by_name(named, change, message):
    with pytest.raises(ValueError, match=message):
        fit(named[0]).predict(change(named[0]))


def test_the_score_is_a_likelihood_and_picks_the_count(rng):
    # All columns have one variance, so the noise is still white after they are standardised.
    X = 2 * np.equal.outer(np.arange(120) % 3, np.arange(12) % 3) + 0.4 * rng.normal(size=(120, 12))
    model = fit(X)
    centres, spread = model.block_means_[:, model.mode_labels_[1]], np.std(X - model.centroids_)
    logs = norm.logpdf(X[:, None], centres, spread).sum(axis=2) + np.log(
        np.bincount(model.labels_) / 120
    )
    assert model.score(X) == pytest.approx(logsumexp(logs, axis=1).mean())
    pipeline = make_pipeline(StandardScaler(), tcc.ConvexCoClustering())
    search = GridSearchCV(pipeline, {"convexcoclustering__n_clusters": [1, 2, 3, 12]}, cv=3).fit(X)
    assert search.best_estimator_[-1].n_clusters_[0] == len(set(search.predict(X))) == 3


def test_the_summary_names_markers_and_keeps_names_as_text(rng):
    X = pd.DataFrame(rng.normal(size=(90, 8)), columns=["<b>$x$\n", *"abcdefg"])
    X.iloc[:45, 0] += 4
    X.iloc[:45, 1] -= 3.5
    X.iloc[:45, 2:] += 2
    summary = fit(X).summary()
    assert "All are separated" in str(summary).splitlines()[2]
    assert (
        str(summary)
        .splitlines()[4]
        .split("  ")[-1]
        .startswith(("<b>$x$\\n high, a low", "a low, <b>"))
    )
    assert html.escape("<b>$x$") in summary._repr_html_() and "<b>" not in summary._repr_html_()
    assert "Note" not in str(summary)


def test_a_long_mode_marks_by_its_clusters_unless_a_slice_stands_out(rng):
    rows, columns = np.arange(300) % 2, np.arange(200) % 2
    X = 2.0 * np.outer(rows, columns) + rng.normal(size=(300, 200))
    lines = str(fit(X, (2, 2)).summary()).splitlines()
    assert lines[4].endswith("mode_1 cluster 1 low") and lines[5].endswith("mode_1 cluster 1 high")
    assert lines[-3].startswith("  mode_0 cluster 1 × mode_1 cluster 1: high, mean ")
    assert float(lines[-3].split()[-1]) == pytest.approx(X[1::2, 1::2].mean(), abs=0.01)
    X = rng.normal(size=(300, 200))
    X[:, 17] += 12 * rows
    assert str(fit(X, {0: 2}).summary()).splitlines()[5].endswith("  mode_1 17 high")


def test_a_cluster_that_cannot_be_tested_says_so(rng):
    X = np.repeat([[0.0], [6.0]], 40, axis=0) + rng.normal(size=(80, 10))
    X[0] = 500 * rng.normal(size=10)
    model = fit(X, {0: 3})
    assert np.bincount(model.labels_)[0] == 1
    first_cluster = str(model.summary()).split("[members]\n")[1].splitlines()[0]
    assert "too small" in first_cluster
    assert "1 is too small to test" in " ".join(str(model.summary()).split())


def test_the_summary_tells_a_continuum_and_fits_one_screen(rng):
    assert "only divide a continuum" in str(fit(NO_CLUSTERS["gradient"](rng), 3).summary())
    lines = str(fit(rng.normal(size=(60, 50, 40)), (30, 30, 30)).summary()).splitlines()
    assert len(lines) <= 36 and max(map(len, lines)) <= 100


def test_the_summary_notes_what_may_have_spoilt_the_fit(rng):
    X, (rows, columns) = reference.distinct_boxes((60, 30), 3, noise=0.1)
    X[np.ix_(rows == 0, columns == 0)] = np.nan
    assert "1 of 9 blocks are unobserved" in str(fit(X, (3, 3)).summary())


def test_among_many_clusters_a_test_looks_only_at_those_nearby(monkeypatch):
    from tensorcocluster._auto.evidence import valley

    truth, seen, test = np.arange(100 * 24) // 24, [], valley._median_p
    X = 20 * np.c_[truth // 10, truth % 10] + np.random.default_rng(0).normal(size=(2400, 2))
    pieces = sp.kron(sp.eye_array(100), np.ones((24, 24)))
    model = tcc.ConvexCoClustering(100, connectivity={0: pieces}, normalize=None).fit(X)
    monkeypatch.setattr(
        valley, "_median_p", lambda some, *rest: seen.append(len(some.points)) or test(some, *rest)
    )
    assert "100 clusters. All are separated" in str(model.summary())
    assert max(seen) == 64 * 24
