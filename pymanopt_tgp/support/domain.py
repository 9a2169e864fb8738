"""Tells the errors of a user's function apart: a point outside its domain, or a faulty program."""

import numpy as np

# These are never taken to mean a point outside the domain.
PROGRAMMING_ERRORS = (NameError, AttributeError, TypeError, LookupError, ImportError)
# By name, so that neither PyTorch nor all of scipy is imported. scipy's LinAlgError is numpy's.
_CLASSES = {"_LinAlgError", "LinAlgError", "LinAlgWarning", "ArpackError"}
# Where a library raises a plain ValueError or RuntimeError, only its message tells.
_MESSAGES = (
    "math domain error",  # math and cmath. From Python 3.14, most of math has the next seven.
    "expected a positive input",  # log, log2 and log10
    "expected a nonnegative input",  # sqrt
    "expected a finite input",  # sin, cos and tan
    "expected a number in range",  # asin and acos
    "expected a number between",  # atanh
    "expected argument value",  # log1p and acosh
    "expected a noninteger or positive integer",  # gamma and lgamma
    "invalid operation in fma",  # math.fma
    "-inf + inf in fsum",  # math.fsum
    "cannot convert float NaN to integer",  # math.floor, ceil and trunc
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
