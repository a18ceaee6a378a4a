"""Connected regions, beside scikit-learn's Ward with connectivity."""

import harness
import numpy as np
from sklearn.cluster import AgglomerativeClustering
from sklearn.feature_extraction.image import grid_to_graph
from sklearn.metrics import adjusted_rand_score
from tensorly.datasets import load_indian_pines

import tensorcocluster as tcc

BANDS = 10


def patches(side, rng):
    """Three squares in a background. Two have equal values."""
    regions, (a, b, c, d) = np.zeros((side, side), int), side * np.array([1, 4, 6, 9]) // 10
    regions[a:b, a:b], regions[c:d, c:d], regions[a:b, c:d] = 1, 2, 3
    return regions.ravel(), rng.normal(size=(3, BANDS))[[0, 1, 1, 2]]


def cells(side, rng):
    """The twelve cells of a Voronoi diagram."""
    places = np.indices((side, side)).reshape(2, -1, 1)
    regions = ((places - side * rng.random((2, 1, 12))) ** 2).sum(axis=0).argmin(axis=1)
    return regions, rng.normal(size=(12, BANDS))


def fit(X, count=None, **options):
    return tcc.ConvexCoClustering(count, progress=False, **options).fit(X)


def compared(X, truth, graph):
    """Pixels with the label −1 are clustered, and not scored."""
    count, is_known = len(set(truth) - {-1}), truth >= 0
    free, seconds = harness.timed(lambda: fit(X, connectivity={0: graph}))
    ward = AgglomerativeClustering(count, connectivity=graph)
    theirs = harness.timed(lambda: ward.fit(X))[1]
    found = free, fit(X, count, connectivity={0: graph}), ward, fit(X)
    scores = [adjusted_rand_score(truth[is_known], each.labels_[is_known]) for each in found]
    return [free.n_clusters_[0], *scores, seconds, theirs]


def planted_rows(sides, seeds):
    for make in patches, cells:
        for side, noise in sides:
            results = []
            for rng in map(np.random.default_rng, range(seeds)):
                regions, means = make(side, rng)
                X = means[regions] + rng.normal(0, noise, (side * side, BANDS))
                results.append(compared(X, regions, grid_to_graph(side, side)))
            yield f"{make.__name__}, {side}², noise {noise}", *np.mean(results, axis=0)


def pines_row():
    pines = load_indian_pines()
    cube, classes = np.asarray(pines.tensor, float), np.asarray(pines.ticks[0]).astype(int)
    X, graph = cube.reshape(-1, cube.shape[2]), grid_to_graph(*cube.shape[:2])
    return "Indian Pines, 145² × 200", *compared(X, classes.ravel() - 1, graph)


def long_rows(side):
    rng, n = np.random.default_rng(0), side * side
    (regions, means), runs = cells(side, rng), np.arange(n) * 12 // n
    for name, truth, options in [
        ("ordered", runs, {"ordered": 0}),
        ("on a grid", regions, {"connectivity": {0: grid_to_graph(side, side)}}),
    ]:
        X = means[truth] + rng.normal(size=(n, BANDS))
        model, seconds = harness.timed(lambda X=X, options=options: fit(X, **options))
        free = harness.timed(lambda X=X: fit(X))[1]
        yield name, adjusted_rand_score(truth, model.labels_), seconds, free, seconds / free


def main():
    quick = harness.arguments(__doc__).quick
    list(long_rows(60))
    columns = ["data", "clusters", "ours, not told", "ours, told", "Ward, told", "ours, no graph"]
    rows = planted_rows([(20, 1)], 1) if quick else planted_rows([(20, 1), (40, 2), (100, 3)], 3)
    rows = [*rows, *([] if quick else [pines_row()])]
    harness.table("Regions", [*columns, "ours, s", "Ward, s"], rows)
    side = 60 if quick else 1000
    columns = ["mode", "score", "fit, s", "free, s", "ratio"]
    harness.table(f"{side * side:,} × {BANDS}", columns, long_rows(side))


if __name__ == "__main__":
    main()
