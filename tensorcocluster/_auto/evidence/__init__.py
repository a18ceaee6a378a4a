"""Whether the clusters are real: a test for valleys between them, refits, and a verdict."""
