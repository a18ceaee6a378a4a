"""Engines hold the arrays and make the passes over them."""

from .choice import ENGINES, default_engine, engine_class

__all__ = ["ENGINES", "default_engine", "engine_class"]
