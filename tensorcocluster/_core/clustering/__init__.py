"""Plain clustering of points: centres, trees, the ensemble, and tests of what clusters leave."""
