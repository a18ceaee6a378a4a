"""Make the pictures of the README and the docs: python docs/images/make_images.py"""

import io
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import xarray as xr
from PIL import Image
from tensorly.datasets import load_covid19_serology

import tensorcocluster as tcc


def save(figure, name):
    """Write a PNG with a palette, which is a fraction of the size."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    picture = Image.open(buffer).convert("RGB").quantize(dither=Image.Dither.NONE)
    picture.save(Path(__file__).with_name(name), optimize=True)


def main():
    serology, dims = load_covid19_serology(), ("sample", "antigen", "receptor")
    X = xr.DataArray(serology.tensor, dict(zip(dims[1:], serology.ticks[1:], strict=True)), dims)
    model = tcc.ConvexCoClustering().fit(X)
    status = pd.Series(serology.ticks[0], name="status")
    save(tcc.plot.heatmap(model, annotations={"sample": status}), "heatmap.png")

    model.evidence("sample")
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(14, 4), width_ratios=(1, 1), layout="constrained"
    )
    tcc.plot.dendrogram(model, "sample", ax=left)
    tcc.plot.path(model, ax=right)
    save(figure, "tree_and_path.png")


if __name__ == "__main__":
    main()
