"""The proof that a solution's clusters are those of the exact optimum.

`check.py` decides whether some centroids and duals are a proof, and trusts nothing else. `run.py`
looks for such a pair, by heuristics. `prove.py` is the way in, and `scope.py` says when to refuse.

A proof rests on `check.py`, `pulls.py` and `close_pairs.py`, and on the centring, the equal slices
and the case λ = 0 in `prove.py`. Nothing in `run.py` can make one false.
"""
