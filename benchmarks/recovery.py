"""How well the automatic fit finds known clusters, beside methods that are told the counts."""

import harness
import matplotlib.pyplot as plt
import numpy as np
import tensorly as tl
from sklearn import datasets
from sklearn.cluster import AgglomerativeClustering, KMeans, SpectralBiclustering
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale
from tensorly.decomposition import tucker

import tensorcocluster as tcc

PLANTED = [
    ((120, 100), (4, 3), (1, 2, 3, 4, 6)),
    ((40, 40, 40), (3, 4, 5), (2, 6, 8, 10, 12)),
    ((16, 14, 12, 12), (2, 3, 2, 2), (3, 6, 8, 10, 12)),
]


def kmeans(rows, k):
    return KMeans(k, n_init=10, random_state=0).fit_predict(rows)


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


def labelled_data():
    """Yield (name, tensor, labelled mode, labels)."""
    for name in ("iris", "wine", "breast_cancer"):
        X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
        yield name, X if name == "iris" else scale(X), 0, y
    digits = datasets.load_digits()
    yield "digits", digits.images, 0, digits.target
    pines = tl.datasets.load_indian_pines()
    spectra, crops = pines.tensor.reshape(-1, 200), pines.ticks[0].ravel()
    rng = np.random.default_rng(0)
    chosen = np.concatenate(
        [rng.choice(np.flatnonzero(crops == c), 120, replace=False) for c in (2, 6, 8, 14)]
    )
    yield "Indian Pines, four classes", spectra[chosen], 0, crops[chosen]
    for name, mode in (("lung", 1), ("tcga_breast", 0)):
        if found := harness.real_matrix(name):
            yield name, found[0].to_numpy(), mode, found[0].axes[mode].to_numpy()


def real(name, X, mode, truth):
    k, rows = len(set(truth)), tl.unfold(X, mode)
    model, seconds = harness.timed(lambda: tcc.ConvexCoClustering().fit(X), 0)
    told = tcc.ConvexCoClustering({mode: k}).fit(X)
    found = (
        model.mode_labels_[mode],
        told.mode_labels_[mode],
        kmeans(rows, k),
        AgglomerativeClustering(k).fit_predict(rows),
    )
    scores = [f"{adjusted_rand_score(truth, labels):.2f}" for labels in found]
    return name, harness.shape_name(X.shape), f"{model.n_clusters_[mode]} of {k}", *scores, seconds


def times(quick):
    for name, X, _, weights in harness.paper_problems(quick=True):
        path, seconds = harness.timed(
            lambda X=X, weights=weights: tcc.solve_path(X, weights=weights)
        )
        yield f"exact path of {name}, {len(path)} points", seconds
    for shape in [(12, 12, 12)] if quick else [(40, 40, 40), (200, 200, 200), (100_000, 20)]:
        X, _ = tcc.datasets.make_checkerbox(
            shape, 3, noise=6 if len(shape) == 3 else 1, random_state=0
        )
        model, seconds = harness.timed(lambda X=X: tcc.ConvexCoClustering().fit(X), 0)
        yield f"automatic fit of {harness.shape_name(shape)}, finding {model.n_clusters_}", seconds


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
    data = [next(labelled_data())] if options.quick else labelled_data()
    columns = [
        "data",
        "shape",
        "clusters found",
        "ours, not told",
        "ours, told",
        "k-means",
        "Ward",
        "fit, s",
    ]
    harness.table("Labelled data", columns, (real(*case) for case in data))
    harness.table("Times", ["job", "seconds"], times(options.quick))


if __name__ == "__main__":
    main()
