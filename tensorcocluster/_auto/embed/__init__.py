"""The embedding stage: a few principal coordinates for each slice. `embed` runs it."""

from .completion import completed, pair_products, ridge_solutions
from .discrete import single_moves, steps_between_values
from .embedding import (
    ModeEmbedding,
    TensorEmbedding,
    above_rounding,
    embed,
    with_signal_between,
    with_smooth_signal,
)
from .twins import find_twins
