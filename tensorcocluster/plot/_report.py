"""One web page to explore a fitted model."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._saving.replacing import replacing
from ._annotations import read_annotations
from ._page import page
from ._subject import read_subject

if TYPE_CHECKING:
    from .._auto.estimator import ConvexCoClustering


def _read_file(file: object) -> Path:
    if not isinstance(file, str | os.PathLike):
        raise TypeError(f'file must be a path, not {file!r}. Pass one such as "report.html".')
    target = Path(file)
    if target.is_dir():
        raise IsADirectoryError(f"file is the folder {str(target)!r}. Add a name for the page.")
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"file lies in {str(target.parent)!r}, and there is no such folder. Create it first."
        )
    return target


def report(
    model: "ConvexCoClustering", file: str | os.PathLike[str], *, annotations: Any = None
) -> Path:
    """Write one web page to explore the data, the clusters and their evidence.

    The page works offline. It has a slider for each mode's number of clusters, each cluster's
    members with a search box, and the labels as a CSV file. Its pictures show a sample of a tensor
    with over 500,000 entries, or of a mode with over 2,000 slices. It calls `evidence` for each
    mode.

    Parameters
    ----------
    model : ConvexCoClustering
        A fitted model.
    file : str or path-like
        Where to write. An existing file is replaced.
    annotations : dict, optional
        As for `heatmap`, and in the same colours, but for any mode. They are bars beside the
        pictures, and go into the page slice by slice. The table of clusters has each cluster's
        shares of each category, or the median and the quartiles of numbers, over all its slices.

    Returns
    -------
    pathlib.Path
        The file.

    Examples
    --------
    >>> import tempfile
    >>> import tensorcocluster as tcc
    >>> X, _ = tcc.datasets.make_checkerbox((12, 10, 8), 2, random_state=0)
    >>> model = tcc.ConvexCoClustering().fit(X)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     tcc.plot.report(model, f"{folder}/report.html").name
    'report.html'
    """
    subject, target = read_subject(model, "model"), _read_file(file)
    known = read_annotations(annotations, subject.solution, range(len(subject.shape)))
    text = page(subject, known)
    with replacing(target) as stream:
        stream.write(text.encode())
    return target
