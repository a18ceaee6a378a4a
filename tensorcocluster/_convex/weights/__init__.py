"""Graphs of similar slices."""

from .fusion_weights import as_matrices, fusion_weights
