from ._solve import solve
