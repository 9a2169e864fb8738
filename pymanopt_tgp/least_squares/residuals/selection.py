"""Finds out which entries of the point a function such as `select` or `of` picks.

The function is called on arrays that hold the number of each entry in `real_entries(point)`. A
complex entry has the number of its real part, and its imaginary part follows. A second call, on
random values, shows whether the function did anything but index.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymanopt_tgp.geometry.bases import real_entries, with_real_entries
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Point

# Turns a point of the run into the arguments of the user's functions.
ToArguments = Callable[[Point], Sequence[Any]]


class Pick(NamedTuple):
    """One array that a function returned: the number of each of its entries, and its type."""

    numbers: np.ndarray
    dtype: np.dtype

    def take(self, entries: np.ndarray) -> np.ndarray:
        """That array, for a point with these real entries."""
        values = entries.take(self.numbers)
        if self.dtype.kind == "c":
            values = values + 1j * entries.take(self.numbers + 1)
        return values.astype(self.dtype, copy=False)

    def real_numbers(self) -> np.ndarray:
        """The numbers of its real entries, flattened."""
        numbers = self.numbers.ravel()
        return (
            np.column_stack([numbers, numbers + 1]).ravel() if self.dtype.kind == "c" else numbers
        )


def picks(function: Callable, name: str, point: Point, to_arguments: ToArguments) -> list[Pick]:
    """What the function picks. An error calls it `name`."""
    size = real_entries(point).size
    if not size:
        raise ValueError(f"{name} needs points that consist of arrays")
    sample = with_real_entries(point, np.random.default_rng(0).standard_normal(size))
    entries = real_entries(sample)
    values = _returned(function, name, to_arguments(sample))
    numbers = _returned(function, name, to_arguments(_numbered(point)))
    found = []
    for index, (value, number) in enumerate(zip(values, numbers, strict=True)):
        pick = Pick(number.real.astype(np.intp, order="C"), value.dtype)
        last = size - 2 if value.dtype.kind == "c" else size - 1
        is_in_range = ((pick.numbers >= 0) & (pick.numbers <= last)).all()
        if not (is_in_range and np.array_equal(pick.take(entries), value)):
            raise ValueError(
                f"{name} must only index its arguments, but the array that it returns at position "
                f"{index} is computed from them, or holds other data"
            )
        found.append(pick)
    return found


def all_picks(point: Point, to_arguments: ToArguments) -> list[Pick]:
    """A pick for each of the user's arguments."""
    given = arrays.leaves(list(to_arguments(point)))
    numbers = arrays.leaves(list(to_arguments(_numbered(point))))
    return [Pick(number, value.dtype) for number, value in zip(numbers, given, strict=True)]


def _numbered(point: Point) -> Point:
    end = 0

    def number(leaf: np.ndarray) -> np.ndarray:
        nonlocal end
        if not arrays.is_numeric(leaf):
            return leaf
        stride = 2 if leaf.dtype.kind == "c" else 1
        start, end = end, end + stride * leaf.size
        return np.arange(start, end, stride).reshape(leaf.shape)

    return arrays.map_leaves(number, point)


def _returned(function: Callable, name: str, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
    with np.errstate(all="ignore"):
        returned = function(*arguments)
    parts = [
        np.asarray(each)
        for each in (returned if isinstance(returned, tuple | list) else [returned])
    ]
    if not parts or any(part.dtype.kind not in "biufc" for part in parts):
        raise ValueError(f"{name} must return an array or a tuple of arrays, got {returned!r}")
    return parts
