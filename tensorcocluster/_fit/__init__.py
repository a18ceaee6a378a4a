"""From data to clusters. `pipeline` runs the stages: normalise, embed, choose and refine."""

import sys

from .._clustering import grow
from .._clustering.grow import hierarchy, tree

# Released pickles name these modules by their former places.
for _module in hierarchy, tree:
    _name = _module.__name__.rpartition(".")[2]
    sys.modules[f"{__name__}.{_name}"] = sys.modules[f"{__name__}.grow.{_name}"] = _module
sys.modules[f"{__name__}.grow"] = grow
