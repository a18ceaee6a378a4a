"""What people use in place of the automatic fit, each on the slices of one mode."""

import numpy as np
import scipy.sparse as sp
import tensorly as tl
from sklearn.cluster import HDBSCAN, AgglomerativeClustering, KMeans, SpectralClustering
from sklearn.decomposition import PCA
from sklearn.metrics import silhouette_score
from sklearn.mixture import GaussianMixture
from sklearn.neighbors import kneighbors_graph
from sknetwork.clustering import Leiden

SEARCHED = (2, 3, 4, 5, 6, 8, 10, 13, 16, 20, 26, 32, 40)


def slices(X, mode):
    """Unfold, and fill a missing entry with its column's mean."""
    rows = tl.unfold(np.asarray(X, float), mode)
    counts = np.maximum(np.sum(~np.isnan(rows), axis=0), 1)
    return np.where(np.isnan(rows), np.nansum(rows, axis=0) / counts, rows)


def components(rows, most):
    return PCA(min(most, *rows.shape), random_state=0).fit_transform(rows)


def kmeans(rows, k):
    return KMeans(k, n_init=10, random_state=0).fit_predict(rows)


def leiden(rows, resolution):
    linked = kneighbors_graph(components(rows, 30), min(15, len(rows) - 1))
    model = Leiden(resolution, modularity="newman", random_state=0)
    return model.fit_predict(sp.csr_matrix(linked.maximum(linked.T)))


def _searched(rows):
    return [k for k in SEARCHED if k <= len(rows) / 3]


def mixture_by_bic(rows):
    rows = components(rows, 10)
    models = [GaussianMixture(k, random_state=0).fit(rows) for k in _searched(rows)]
    return min(models, key=lambda model: model.bic(rows)).predict(rows)


def kmeans_by_silhouette(rows):
    rows = components(rows, 30)
    found = [KMeans(k, n_init=3, random_state=0).fit_predict(rows) for k in _searched(rows)]
    return max(
        found, key=lambda each: silhouette_score(rows, each, sample_size=2000, random_state=0)
    )


TOLD = {
    "k-means": kmeans,
    "Ward": lambda rows, k: AgglomerativeClustering(k).fit_predict(rows),
    "spectral": lambda rows, k: SpectralClustering(
        k, affinity="nearest_neighbors", random_state=0
    ).fit_predict(rows),
    "mixture": lambda rows, k: GaussianMixture(k, random_state=0).fit_predict(components(rows, 10)),
}
NOT_TOLD = {
    "Leiden 1": lambda rows: leiden(rows, 1.0),
    "Leiden ½": lambda rows: leiden(rows, 0.5),
    "HDBSCAN": lambda rows: HDBSCAN(copy=True).fit_predict(components(rows, 30)),
    "mixture, BIC": mixture_by_bic,
    "k-means, silhouette": kmeans_by_silhouette,
}
