"""How `cut` compares with a refit, and how often the summary leads with groups that are none."""

import warnings

import evidence
import harness
import known
import numpy as np
from recovery import classes, ours, score

import tensorcocluster as tcc


def scores(case):
    """Return whether the cut merges, and the scores at the true count: of a refit, and of `cut`."""
    with warnings.catch_warnings(action="ignore"):
        model, count = tcc.ConvexCoClustering().fit(case.X), classes(case)
    found = ours(case, is_told=True), model.cut(case.mode, count)
    return count < model.n_clusters_[case.mode], *(score(case, each) for each in found)


def cut_rows(groups):
    for name, cases in groups.items():
        found = np.array(list(map(scores, cases))).reshape(-1, 3)
        for title, rows in (name, found), ("of those, where it merges", found[found[:, 0] > 0]):
            if len(rows):
                refits, cuts = rows[:, 1:].T
                means = f"{refits.mean():.3f}", f"{cuts.mean():.3f}"
                yield (
                    title,
                    len(rows),
                    *means,
                    *(int(sum(d > 0.1)) for d in (cuts - refits, refits - cuts)),
                )


def false_group_rows(repeats):
    rng = np.random.default_rng(2026)
    for name, make in evidence.WITHOUT.items():
        model = tcc.ConvexCoClustering(10, modes=0, progress=False)
        summaries = (str(model.fit(make(rng)).summary()) for _ in range(repeats))
        yield name, f"{sum('groups, those of' in each for each in summaries)} of {repeats}"


def main():
    is_quick = harness.arguments(__doc__).quick
    corpora = {"design sets": known.labelled(), "unseen sets": known.labelled(["labelled_test"])}
    groups = {name: each.get("real", []) for name, each in corpora.items()}
    if is_quick:
        groups = {"smallest": sorted(groups["design sets"], key=lambda case: case.X.size)[:2]}
    columns = ["data", "labellings", "refit", "`cut`", "wins by 0.1", "losses"]
    harness.table("At the true count", columns, cut_rows(groups))
    columns = ["one cloud, cut in ten", "led by groups"]
    harness.table("No clusters", columns, false_group_rows(1 if is_quick else 20))


if __name__ == "__main__":
    main()
