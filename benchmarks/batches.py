"""Real labelled data with a known batch: the fit without it, after centring it, and told of it."""

import os
import warnings
from pathlib import Path

import harness
import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import tensorcocluster as tcc


def scores(file):
    with np.load(file) as arrays:
        X, truth, batches = arrays["X"].astype(float), arrays["labels"], arrays["batch"].astype(str)
        X = np.moveaxis(X, int(arrays["mode"]), 0)
    rows = pd.DataFrame(X.reshape(len(X), -1))
    centred = (rows - rows.groupby(batches).transform("mean")).to_numpy().reshape(X.shape)

    def fitted(values, covariates=None):
        model, seconds = harness.timed(
            lambda: tcc.ConvexCoClustering().fit(values, covariates=covariates)
        )
        return adjusted_rand_score(truth[truth >= 0], model.labels_[truth >= 0]), seconds

    (plain, without), (adjusted, with_them) = fitted(X), fitted(X, batches)
    return file.stem, len(set(batches)), plain, fitted(centred)[0], adjusted, with_them / without


if __name__ == "__main__":
    quick = harness.arguments(__doc__).quick
    if not (folder := os.environ.get("TENSORCOCLUSTER_DATA")):
        print("Skipped: TENSORCOCLUSTER_DATA is not set.")
        raise SystemExit
    files = sorted(Path(folder, "batches").glob("*.npz"))[: 1 if quick else None]
    with warnings.catch_warnings(action="ignore"):
        columns = "data", "batches", "plain", "centred", "`covariates`", "time, over plain"
        rows = harness.table("Batches", columns, map(scores, files))
    harness.table("Means", columns[2:], [np.mean([row[2:] for row in rows], axis=0).tolist()])
