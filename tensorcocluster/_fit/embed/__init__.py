"""Embed: a few principal coordinates for each slice. The way in is `embed`."""

from .completion import pair_products, ridge_solutions
from .embedding import ModeEmbedding, TensorEmbedding, above_rounding, embed, far_reach, shortened
from .standard import require_room_to_fit, standard_tensor, tensor_in_units

__all__ = [
    "ModeEmbedding",
    "TensorEmbedding",
    "above_rounding",
    "embed",
    "far_reach",
    "pair_products",
    "require_room_to_fit",
    "ridge_solutions",
    "shortened",
    "standard_tensor",
    "tensor_in_units",
]
