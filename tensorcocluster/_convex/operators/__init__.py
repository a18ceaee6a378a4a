"""The paper's building blocks, on arguments that have been checked.

`tensorcocluster.operators` checks a caller's arguments and then calls these. The TensorLy engine
and ADMM call them directly.
"""
