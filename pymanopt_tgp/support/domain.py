"""Tells the errors of a user's function apart: a point outside its domain, or a faulty program."""

import numpy as np

# These are never taken to mean a point outside the domain.
PROGRAMMING_ERRORS = (NameError, AttributeError, TypeError, LookupError, ImportError)
# By name, so that neither PyTorch nor all of scipy is imported. scipy's LinAlgError is numpy's.
_CLASSES = {"_LinAlgError", "LinAlgError", "LinAlgWarning", "ArpackError"}
# Where a library raises a plain ValueError or RuntimeError, only its message tells.
_MESSAGES = (
    "math domain error",  # math, up to Python 3.13
    "expected a positive input",  # math.log, from Python 3.14
    "expected a nonnegative input",  # math.sqrt, likewise
    "expected a number in range",  # math.acos, likewise
    "must not contain infs or NaNs",  # scipy.linalg
    "exactly singular",  # scipy.sparse.linalg
    "positive semidefinite",  # scipy.stats
    "positive definite",  # scipy.stats
    "to satisfy the constraint",  # torch.distributions
    "to be within the support",  # torch.distributions
    "should be between 0 and 1",  # torch's binary cross entropy
)


def is_domain_error(error: BaseException) -> bool:
    """Whether this is an error of arithmetic or linear algebra, and no mistake in the program."""
    if isinstance(error, ArithmeticError | np.linalg.LinAlgError):
        return True
    if any(kind.__name__ in _CLASSES for kind in type(error).__mro__):
        return True
    is_plain = isinstance(error, ValueError | RuntimeError)
    return is_plain and any(message in str(error) for message in _MESSAGES)
