"""Engines hold the arrays and make the passes over them."""

from .choice import ENGINES, can_run, default_engine, engine_class
