"""The proved layer: the convex problem of the paper, and solutions with a certified duality gap.

`problem` states it. `solvers` are the paper's algorithms, `engines` make their passes over the
data, and `solve` is the one loop that runs and certifies them. `path` repeats that for many λ.
Nothing here imports `_auto`.
"""
