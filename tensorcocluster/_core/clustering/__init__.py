"""Clustering of points: centres, trees, the ensemble, and tests of the clusters' residuals."""
