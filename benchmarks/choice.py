"""The convex problem as a way to choose clusters, beside the automatic fit, on the design sets."""

import itertools
import warnings
from unittest import mock

import harness
import known
import numpy as np
import pandas as pd
import peers
from sklearn.metrics import adjusted_rand_score

import tensorcocluster as tcc
from tensorcocluster._convex.solve.loop import Loop

MOST_ENTRIES, MOST_SLICES = 100_000, 1500
# The other modes are asked for this many clusters, unless they have at most twice as many slices.
OTHER_COUNT = 4
# A difference of scores that counts as a win or a loss.
CLEAR = 0.1


def counted_search(X, counts, weights):
    """Return the result of `solve_for`, and how many solves it took."""
    with mock.patch.object(Loop, "run", autospec=True, side_effect=Loop.run) as run:
        return tcc.solve_for(X, counts, weights=weights), run.call_count


def measure(case):
    X, mode, is_labelled = case.X.astype(float), case.mode, case.truth != -1
    k = len(np.unique(case.truth[is_labelled]))
    counts = [OTHER_COUNT if n > 2 * OTHER_COUNT else n for n in X.shape]
    counts[mode] = k

    def score(labels):
        return adjusted_rand_score(case.truth[is_labelled], labels[is_labelled])

    def fitted(*arguments, **keywords):
        return tcc.ConvexCoClustering(*arguments, **keywords).fit(X).mode_labels_[mode]

    row = {"name": case.name, "order": X.ndim, "classes": k}
    for name, selection in ("the automatic fit", "auto"), ("eBIC", "ebic"):
        labels = fitted(selection=selection)
        row |= {name: score(labels), f"{name}: count": labels.max() + 1}
    row["the automatic fit, told"] = score(fitted({mode: k}))
    for name, method in ("consensus weights", "consensus"), ("default weights", "auto"):
        solution, solves = counted_search(X, counts, tcc.fusion_weights(X, method=method))
        row |= {name: score(solution.labels[mode]), f"{name}: solves": solves}
        row[f"{name}: met"] = list(solution.n_clusters) == counts
        row[f"{name}: proved"] = solution.labels_proved
    slices = peers.slices(X, mode)
    return row | {name: score(peers.TOLD[name](slices, k)) for name in ("k-means", "Ward")}


def comparison(results, name, rival):
    lead, is_tensor = results[name] - results[rival], results["order"] > 2
    means = [float(results[name][chosen].mean()) for chosen in (slice(None), is_tensor)]
    return name, *means, int((lead > CLEAR).sum()), int((lead < -CLEAR).sum())


def main():
    quick = harness.arguments(__doc__).quick
    cases = itertools.chain(known.shipped(), [] if quick else known.labelled().get("real", []))
    small = (c for c in cases if c.X.size <= MOST_ENTRIES and max(c.X.shape) <= MOST_SLICES)
    with warnings.catch_warnings(action="ignore"):  # missed counts are counted below
        results = pd.DataFrame(map(measure, itertools.islice(small, 1 if quick else None)))
    columns = ["score", "on tensors", f"wins by {CLEAR}", "losses"]
    title = f"{len(results)} labellings, {(results['order'] > 2).sum()} of them of tensors"
    rows = [
        (*comparison(results, name, "the automatic fit"), float(ratios.median()))
        for name in ("the automatic fit", "eBIC")
        for ratios in [results[f"{name}: count"] / results["classes"]]
    ]
    harness.table(f"Not told: {title}", ["", *columns, "median count / classes"], rows)
    rows = []
    rival = "the automatic fit, told"
    for name in rival, "consensus weights", "default weights", "k-means", "Ward":
        search = ["", "", ""]
        if f"{name}: met" in results:
            search = [f"{results[f'{name}: {what}'].mean():.0%}" for what in ("met", "proved")]
            search.append(results[f"{name}: solves"].mean())
        rows.append((*comparison(results, name, rival), *search))
    harness.table("Told", ["", *columns, "all counts met", "proved", "solves"], rows)
    for name, other in ("eBIC", "the automatic fit"), ("consensus weights", rival):
        ranked = results.iloc[np.argsort(results[name] - results[other])]
        ends = pd.concat([ranked[:4], ranked[4:][-4:]])[["name", name, other]]
        harness.table(f"The worst and the best of {name}", ends.columns, ends.to_numpy().tolist())


if __name__ == "__main__":
    main()
