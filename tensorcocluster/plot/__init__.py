"""Pictures of results, and a web page to explore one. They need the "plot" extra.

Examples
--------
>>> import tensorcocluster as tcc
>>> from matplotlib.figure import Figure
>>> ax = tcc.plot.path(tcc.solve_path([0.0, 1.0, 5.0]), ax=Figure().subplots())
>>> ax.get_xlabel()
'λ'
"""

from ._blocks import blocks
from ._convergence import convergence
from ._dendrogram import dendrogram
from ._heatmap import heatmap
from ._path import path
from ._profiles import profiles
from ._report import report

__all__ = ["blocks", "convergence", "dendrogram", "heatmap", "path", "profiles", "report"]
