"""Engines hold the arrays and make the passes over them."""

from .choice import ENGINES, make_engine

__all__ = ["ENGINES", "make_engine"]
