"""A cache of what was computed for a point, such as its Cholesky factor, freed with the point."""

import weakref
from typing import Any

import numpy as np


class PointCache:
    """A cache keyed by the identity of arrays, which are never edited once they are points."""

    def __init__(self) -> None:
        self._entries: dict[int, tuple[weakref.ref, Any]] = {}

    def get(self, array: np.ndarray) -> Any:
        entry = self._entries.get(id(array))
        return None if entry is None else entry[1]

    def put(self, array: np.ndarray, value: Any) -> Any:
        key = id(array)
        table = weakref.ref(self)  # A cycle of references would delay freeing large factors.

        def forget(_: weakref.ref) -> None:
            if (alive := table()) is not None:
                alive._entries.pop(key, None)

        self._entries[key] = weakref.ref(array, forget), value
        return value
