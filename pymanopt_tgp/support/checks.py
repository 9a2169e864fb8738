"""Checks of options and arrays, with errors that name the argument."""

import math
import numbers
import sys
import warnings
from typing import Any

import numpy as np
from pymanopt import Problem

from pymanopt_tgp.support.returned import to_array


def warn(message: str) -> None:
    """Issue a warning that points at the user's line, however deep in this package it arises."""
    frame = sys._getframe()
    depth = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("pymanopt_tgp."):
        frame = frame.f_back
        depth += 1
    warnings.warn(message, stacklevel=depth)


def number(name: str, value: Any, interval: str = "(-inf, inf)") -> float:
    """Return `value` as a float, if it lies in an interval written like "[0, 1)"."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    low, high = map(float, interval[1:-1].split(","))
    real = float(value)
    above = real >= low if interval[0] == "[" else real > low
    below = real <= high if interval[-1] == "]" else real < high
    if not (above and below):
        raise ValueError(f"{name} must lie in {interval}, got {value!r}")
    return real


def count(name: str, value: Any, minimum: int = 0) -> int:
    """Return `value` as an int. Whole floats such as 1e5 pass."""
    if not number(name, value, f"[{minimum}, inf)").is_integer():
        raise ValueError(f"{name} must be a whole number, got {value!r}")
    return int(value)


def limit(name: str, value: Any, minimum: int = 0) -> float:
    """Return a count, or infinity for None and inf."""
    return math.inf if value is None or value == math.inf else count(name, value, minimum)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def optional_function(name: str, value: Any) -> Any:
    if value is not None and not callable(value):
        raise TypeError(f"{name} must be a function or None, got {value!r}")
    return value


def problem(value: Any) -> None:
    if not isinstance(value, Problem):
        raise TypeError(f"problem must be a pymanopt Problem, got {type(value).__name__}")


def array(name: str, value: Any, *, real: bool = False) -> np.ndarray:
    """Return a finite, C-ordered, floating-point copy of `value`.

    Single precision is kept; every other type becomes double precision.
    """
    try:
        given = to_array(value)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error
    if given.dtype.kind not in "biufc":
        raise ValueError(f"{name} must be an array of numbers, got {type(value).__name__}")
    is_complex = given.dtype.kind == "c"
    if real and is_complex:
        raise ValueError(f"{name} is complex, but must be real")
    if not np.isfinite(given).all():
        raise ValueError(f"{name} is not finite: it holds NaN or infinity")
    if given.dtype in (np.float32, np.complex64):
        return np.array(given, order="C")
    return np.array(given, complex if is_complex else float, order="C")


def square(name: str, value: Any) -> np.ndarray:
    """Return a checked copy of a number or a square matrix."""
    matrix = array(name, value)
    if matrix.ndim != 0 and (matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]):
        raise ValueError(f"{name} must be a number or a square matrix, got shape {matrix.shape}")
    return matrix


def symmetric(name: str, value: Any) -> np.ndarray:
    """Return a checked copy of a number or a symmetric (Hermitian) matrix."""
    matrix = square(name, value)
    tolerance = np.sqrt(np.finfo(matrix.dtype).eps) * np.abs(matrix).max(initial=0)
    if np.abs(matrix - matrix.conj().T).max(initial=0) > tolerance:
        raise ValueError(f"{name} must be symmetric")
    return matrix
