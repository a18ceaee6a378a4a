"""Keeping results in files."""

from .save_and_load import load, save
