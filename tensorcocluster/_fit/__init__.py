"""From data to clusters. `pipeline` runs the stages: embed, grow, choose and refine."""

import sys

from .grow import hierarchy, tree

# Released pickles name these modules by their former places.
sys.modules[f"{__name__}.hierarchy"], sys.modules[f"{__name__}.tree"] = hierarchy, tree
