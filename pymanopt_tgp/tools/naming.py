"""Names the unknowns that a finding of `diagnose` is about."""

import numpy as np

from pymanopt_tgp.geometry.base import Geometry

# A finding about a direction names the unknowns that it moves most: at most this many, each of
# which moves by at least this share of the largest move.
_MOST_NAMES = 4
_LEAST_SHARE = 0.2


class Unknowns:
    """A value for each unknown, by which a report picks the unknowns that it names.

    Each entry of a linear factor is an unknown. Any other factor, such as a rotation, is one.

    Args:
        geometry: That of the manifold.
        values: For each factor a positive number, or an array with one for each of its entries.
    """

    def __init__(self, geometry: Geometry, values: list) -> None:
        self._is_product = len(geometry.factors) > 1
        self._shapes = [np.shape(value) for value in values]
        self._values = np.concatenate([np.ravel(value) for value in values])

    @property
    def spread(self) -> float:
        """The largest value over the smallest."""
        return float(self._values.max() / self._values.min())

    def smallest(self) -> str:
        return self._name(int(self._values.argmin()))

    def largest(self) -> str:
        return self._name(int(self._values.argmax()))

    def largest_few(self) -> str:
        order = np.argsort(-self._values)[:_MOST_NAMES]
        chosen = order[self._values[order] >= _LEAST_SHARE * self._values[order[0]]]
        *others, last = (self._name(position) for position in sorted(chosen.tolist()))
        return f"{', '.join(others)} and {last}" if others else last

    def _name(self, position: int) -> str:
        """The name of the unknown at this position among the values of all factors."""
        factor = 0
        while position >= np.prod(self._shapes[factor]):
            position -= int(np.prod(self._shapes[factor]))
            factor += 1
        shape = self._shapes[factor]
        if not shape:
            return f"factor {factor}"
        entry = f"entry {[int(index) for index in np.unravel_index(position, shape)]}"
        return f"{entry} of factor {factor}" if self._is_product else entry
