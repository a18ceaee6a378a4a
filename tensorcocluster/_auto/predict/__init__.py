"""Where a slice belongs, and how surely: for the fitted slices, and for new ones."""
