"""The warning that a result did not converge. Importing it imports scikit-learn, which is slow."""

from sklearn import exceptions


class ConvergenceWarning(exceptions.ConvergenceWarning):
    """A solve stopped before its duality gap reached `tol`, or before it proved its labels.

    It is a kind of scikit-learn's warning of the same name, so a filter for that one covers it.

    Examples
    --------
    >>> import warnings
    >>> import tensorcocluster as tcc
    >>> with warnings.catch_warnings(action="ignore", category=tcc.ConvergenceWarning):
    ...     tcc.solve([0.0, 1.0, 5.0], 9.0, max_iter=1).converged
    False
    """
