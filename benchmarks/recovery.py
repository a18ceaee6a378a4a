"""How well the automatic fit finds known clusters, beside peers, and what each rule is worth."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import harness
import kinds
import known
import matplotlib.pyplot as plt
import numpy as np
import peers
import rules
import tensorly as tl
from peers import kmeans
from sklearn.cluster import SpectralBiclustering
from sklearn.metrics import adjusted_rand_score
from tensorly.decomposition import tucker
from threadpoolctl import threadpool_limits

import tensorcocluster as tcc

PLANTED = [
    ((120, 100), (4, 3), (1, 2, 3, 4, 6)),
    ((40, 40, 40), (3, 4, 5), (2, 6, 8, 10, 12)),
    ((16, 14, 12, 12), (2, 3, 2, 2), (3, 6, 8, 10, 12)),
]
COLUMNS = ["data", "clusters", "ours, not told", *peers.NOT_TOLD, "ours, told", *peers.TOLD]


def on_unfoldings(X, counts):
    return [kmeans(tl.unfold(X, mode), k) for mode, k in enumerate(counts)]


def after_tucker(X, counts):
    ranks = [min(k, np.prod(counts) // k) for k in counts]
    core, factors = tucker(X, ranks, random_state=0)
    return [kmeans(factors[mode] @ tl.unfold(core, mode), k) for mode, k in enumerate(counts)]


def spectral_biclustering(X, counts):
    model = SpectralBiclustering(counts, method="log", random_state=0).fit(X)
    return model.row_labels_, model.column_labels_


METHODS = {
    "ours, not told": lambda X, counts: tcc.ConvexCoClustering().fit(X).mode_labels_,
    "ours, told": lambda X, counts: tcc.ConvexCoClustering(counts).fit(X).mode_labels_,
    "k-means on unfoldings": on_unfoldings,
    "Tucker, then k-means": after_tucker,
    "spectral biclustering": spectral_biclustering,
}


def planted(shape, counts, noises, seeds):
    methods = list(METHODS.values())[: None if len(shape) == 2 else -1]
    for noise in noises:
        cases = [
            tcc.datasets.make_checkerbox(shape, counts, noise=noise, random_state=s) for s in seeds
        ]
        yield (
            noise,
            *(
                round(
                    np.mean(
                        [
                            list(map(adjusted_rand_score, truth, method(X, counts)))
                            for X, truth in cases
                        ]
                    ),
                    2,
                )
                for method in methods
            ),
        )


def fitted(X, *counts, **options):
    with warnings.catch_warnings(action="ignore"):
        return tcc.ConvexCoClustering(*counts, **options).fit(X).mode_labels_


def ours(case, is_told=False):
    return fitted(case.X, {case.mode: classes(case)} if is_told else None)[case.mode]


def classes(case):
    return len(set(case.truth) - {-1})


def score(case, labels):
    return adjusted_rand_score(case.truth[case.truth != -1], labels[case.truth != -1])


def kept(X, mode, labels):
    """The share of the differences between a mode's clusters that the blocks of a matrix show."""
    rows, (own, other) = (
        np.moveaxis(X * 1.0, mode, 0),
        (np.eye(a.max() + 1)[a] for a in (labels[mode], labels[1 - mode])),
    )
    means = (own / np.sqrt(own.sum(axis=0))).T @ np.nan_to_num(rows - np.nanmean(rows, axis=0))
    means -= means.mean(axis=1, keepdims=True)
    return np.sum((means @ other) ** 2 / other.sum(axis=0)) / (np.sum(means**2) + 1e-300)


def beside_peers(case):
    """Return the count found, and the scores: ours and the peers' not told, and then told."""
    k, rows = classes(case), peers.slices(case.X, case.mode)
    with warnings.catch_warnings(action="ignore"):
        found = [ours(case), *(peer(rows) for peer in peers.NOT_TOLD.values())]
        found += [ours(case, True), *(peer(rows, k) for peer in peers.TOLD.values())]
    return f"{found[0].max() + 1} of {k}", [score(case, each) for each in found]


def raw_rows(cases):
    scores = []
    for case in (case for case in cases if case.raw is not None):
        found = [fitted(case.raw, normalize=None), fitted(case.raw), fitted(case.X)]
        scores.append([score(case, each[case.mode]) for each in found])
        yield case.name, *(f"{each:.2f}" for each in scores[-1])
    if scores:
        yield "**mean**", *(f"{each:.2f}" for each in np.mean(scores, axis=0))


def kind_score(kind, seeds, has_clusters=True, **options):
    draws = (kinds.drawn(kind, seed, has_clusters) for seed in seeds)
    return np.mean(
        [np.mean(list(map(adjusted_rand_score, truth, fitted(X, **options)))) for X, truth in draws]
    )


def kind_rows(names, seeds):
    for kind in names:
        scores = kind_score(kind, seeds, normalize=None), kind_score(kind, seeds)
        yield kind, *(f"{each:.2f}" for each in (*scores, kind_score(kind, seeds, False)))


def labelled_rows(cases, unlisted=()):
    """The `unlisted` cases count only in the means, so that no one designs for them."""

    def row(name, count, scores):
        return name, count, *(f"{score:.2f}" for score in scores)

    scores = {}
    for place, case in enumerate([*cases, *unlisted]):
        count, scores[case.name] = beside_peers(case)
        if place < len(cases):
            yield row(case.name, count, scores[case.name])
    groups = {
        "mean of those": [case.name for case in cases if unlisted],
        f"mean of {len(unlisted)} others": [case.name for case in unlisted],
        f"mean of all {len(scores)}": list(scores),
        "mean of the tensors": [case.name for case in (*cases, *unlisted) if case.X.ndim > 2],
    }
    for name, members in groups.items():
        if members:
            yield row(f"**{name}**", "", np.mean([scores[each] for each in members], axis=0))
    n_losses = sum(max(each[1 : 1 + len(peers.NOT_TOLD)]) > each[0] for each in scores.values())
    harness.report(
        f"\nOn {n_losses} of {len(scores)}, some peer that is not told the count is better."
    )


def recovered(case):
    """Score a generated case by its worst matched cluster, less for a wrong count."""
    labels = ours(case)
    table = np.zeros((case.truth.max() + 1, labels.max() + 1))
    np.add.at(table, (case.truth, labels), 1)
    jaccard = table / (table.sum(axis=0) + table.sum(axis=1)[:, None] - table)
    return jaccard.max(axis=1).min() * min(table.shape) / max(table.shape)


def with_rules_up_to(rule, groups, generated, spoilt):
    with threadpool_limits(1), rules.up_to(rule):
        scores = []
        if real := groups.get("real"):
            found = [(case, fitted(case.X)) for case in real]
            wide = [(c, own) for c, own in found if c.X.ndim == 2 and c.X.shape[1 - c.mode] >= 50]
            scores += [
                np.mean([score(case, own[case.mode]) for case, own in found]),
                np.mean([kept(case.X, case.mode, own) for case, own in wide] or 0),
                np.mean([score(case, ours(case)) for case in groups["shapes"]]),
            ]
        scores.append(np.mean([kind_score(kind, [0]) for kind in spoilt]))
        return [*scores, *(np.mean(list(map(recovered, known.generated(k)))) for k in generated)]


def worth_rows(names, *cases):
    """Each row has the scores of the fit with its rule and those above it."""
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        jobs = [pool.submit(with_rules_up_to, name, *cases) for name in names]
        for name, job in zip(names, jobs, strict=True):
            yield name, *(f"{score:.2f}" for score in job.result())


def steadiness(case):
    """Compare the fit with one after noise of 1% of a deviation, and one without 2% of slices."""
    X, mode, rng = case.X.astype(float), case.mode, np.random.default_rng(0)
    labels, n = ours(case), X.shape[mode]
    noisy = X + 0.01 * np.nanstd(X, axis=mode, keepdims=True) * rng.normal(size=X.shape)
    rest = np.sort(rng.permutation(n)[max(n // 50, 1) :])
    return (
        adjusted_rand_score(labels, fitted(noisy)[mode]),
        adjusted_rand_score(labels[rest], fitted(X.take(rest, mode))[mode]),
    )


def main():
    options = harness.arguments(__doc__)
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.8), sharey=True, layout="constrained")
    for ax, (shape, counts, noises) in zip(
        axes, PLANTED[: 1 if options.quick else None], strict=False
    ):
        title, names = (
            f"{harness.shape_name(shape)}, {counts} clusters",
            list(METHODS)[: 5 if len(shape) == 2 else 4],
        )
        found = planted(
            shape, counts, noises[: 1 if options.quick else None], range(1 if options.quick else 5)
        )
        rows = np.array(harness.table(title, ["noise", *names], found))
        ax.plot(rows[:, 0], rows[:, 1:], "o-", label=names)
        ax.set(title=title, xlabel="standard deviation of the noise")
    axes[0].set_ylabel("adjusted Rand index")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    harness.save(figure, options.figures, "recovery.png")
    groups = known.labelled()
    shipped = [next(known.shipped())] if options.quick else list(known.shipped())
    if options.quick:
        groups = {name: [min(cases, key=lambda c: c.X.size)] for name, cases in groups.items()}
    for name, cases in {"shipped": shipped, **groups}.items():
        harness.table(f"Labelled data: {name}", COLUMNS, labelled_rows(cases))
    columns = ["data", "raw, normalize=None", "raw", "prepared"]
    harness.table("Raw data", columns, raw_rows(groups.get("real", ())))
    spoilt, seeds = (kinds.KINDS[1:2], range(1)) if options.quick else (kinds.KINDS, range(10, 20))
    columns = ["kind", "normalize=None", "the default", "without clusters"]
    harness.table("Data as they come", columns, kind_rows(spoilt, seeds))
    generated = ["gaps"] if options.quick else list(known.KINDS)
    names = list(rules.RULES)[:: len(rules.RULES) - 1 if options.quick else 1]
    columns = ["added", *["real", "kept", "shapes"] * bool(groups), "as they come"]
    harness.table("Rules", [*columns, *generated], worth_rows(names, groups, generated, spoilt))
    if real := groups.get("real"):
        means = np.mean(list(map(steadiness, real)), axis=0).round(2)
        harness.table("Steadiness", ["after noise", "without some slices"], [means])


if __name__ == "__main__":
    main()
