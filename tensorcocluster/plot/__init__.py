"""Pictures of results, and a web page to explore one. They need the "plot" extra."""

from ._convergence import convergence
from ._dendrogram import dendrogram
from ._heatmap import heatmap
from ._path import path
from ._report import report

__all__ = ["convergence", "dendrogram", "heatmap", "path", "report"]
