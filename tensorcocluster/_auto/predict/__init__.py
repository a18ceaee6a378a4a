"""Assign new slices to the fitted clusters, and measure how sure each slice's label is."""
