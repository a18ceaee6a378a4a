"""The heuristic layer: the estimator, which goes from raw data to clusters without being told λ.

`pipeline` runs the stages `normalize`, `embed`, `choose` and `refine`. `solutions` ties their
clusters to the convex problem. `predict`, `evidence` and `summary` work from the fitted model.
"""
