"""Make the manual's pictures, and what the README prints: python docs/images/make_images.py"""

import contextlib
import io
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image
from scipy.cluster import hierarchy
from sklearn.datasets import load_wine

import tensorcocluster as tcc
from tensorcocluster._auto.choose import choose
from tensorcocluster._auto.embed import embed
from tensorcocluster._auto.normalize import normalized
from tensorcocluster._input.data import read_data

DOCS = Path(__file__).parents[1]
# A block of code, and the block of what it prints if one follows.
EXAMPLE = re.compile(r"(```python\n(.*?)```\n)(\n```text\n.*?```\n)?", re.DOTALL)


def save(figure, name):
    """Write a PNG with a palette, which is a fraction of the size."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    picture = Image.open(buffer).convert("RGB").quantize(dither=Image.Dither.NONE)
    picture.save(Path(__file__).with_name(name), optimize=True)


def fusion():
    X, truth = tcc.datasets.make_checkerbox((24, 18), (3, 3), noise=0.4, random_state=4)
    order = np.ix_(*map(np.argsort, truth))
    figure, axes = plt.subplots(1, 4, figsize=(10, 3), layout="constrained")
    axes[0].set(xlabel="mode 1", ylabel="mode 0: each row is a slice")
    for ax, lam in zip(axes, (0, 0.12, 0.25, 0.5), strict=True):
        solution = tcc.solve(X, lam)
        ax.imshow(solution.centroids[order], cmap="RdBu_r", vmin=-2.5, vmax=2.5, aspect="auto")
        counts = " × ".join(map(str, solution.n_clusters))
        ax.set(title=f"λ = {lam}: {counts} clusters" if lam else "the data", xticks=[], yticks=[])
    save(figure, "fusion.png")


def stages():
    """The stages are private, and are called here only to draw them."""
    rng = np.random.default_rng(0)
    X = (rng.permutation(60)[:, None] + rng.permutation(45)) % 3 + 1.5 * rng.normal(size=(60, 45))
    model, rows = (
        tcc.ConvexCoClustering().fit(X),
        embed(normalized(read_data(X), []), [0], {}).embeddings[0],
    )
    choice, (x, y) = choose(rows)[1], rows.coordinates[:, :2].T
    means = X @ np.eye(model.n_clusters_[1])[model.mode_labels_[1]]
    refined = np.linalg.svd(means - means.mean(axis=0), full_matrices=False)[0][:, :2].T
    figure, axes = plt.subplots(2, 3, figsize=(10, 6), layout="constrained")
    data, described, grown, chosen, again, result = axes.flat
    data.imshow(X, cmap="RdBu_r", aspect="auto")
    described.scatter(x, y, c="0.4")
    hierarchy.dendrogram(model.linkage(), ax=grown, no_labels=True, link_color_func=lambda _: "0.4")
    heights = model.linkage()[:, 2]
    grown.set(ylim=(heights.min() / 2, heights.max() * 2), yscale="log")
    grown.minorticks_off()
    chosen.scatter(x, y, c=choice.labels, cmap="tab10", vmax=9)
    again.scatter(*refined, c=model.labels_, cmap="tab10", vmax=9)
    order = np.ix_(*map(np.argsort, model.mode_labels_))
    result.imshow(model.centroids_[order], cmap="RdBu_r", aspect="auto")
    titles = [
        "the data", "embed: coordinates for the rows", "grow: their tree", "choose: a partition",
        "refine: by the columns' clusters", "the result: the block means",
    ]  # fmt: skip
    for ax, title in zip(axes.flat, titles, strict=True):
        ax.set(title=title, xticks=[], yticks=[])
    save(figure, "stages.png")


def run_examples(page):
    """Run a page's code. What it prints goes into the page."""
    names = {}

    def run(match):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(match[2], names)
        text = re.sub(r" +$", "", printed.getvalue(), flags=re.MULTILINE)
        return match[1] + (f"\n```text\n{text}```\n" if match[3] else "")

    page.write_text(EXAMPLE.sub(run, page.read_text("utf-8")), "utf-8")


def tree_and_path():
    model = tcc.ConvexCoClustering().fit(load_wine().data)
    model.evidence()
    figure, (left, right) = plt.subplots(1, 2, figsize=(13, 4), layout="constrained")
    tcc.plot.dendrogram(model, ax=left)
    tcc.plot.path(tcc.solve_path(tcc.normalize(load_wine().data, "auto")), ax=right)
    save(figure, "tree_and_path.png")


def main():
    fusion()
    stages()
    tree_and_path()
    run_examples(DOCS.parent / "README.md")


if __name__ == "__main__":
    main()
