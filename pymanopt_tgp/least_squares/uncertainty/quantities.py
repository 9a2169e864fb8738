"""The quantities whose covariance is wanted, and their derivative E along the coordinates.

They are entries of the point, whose derivative is known, or the values of any smooth function `of`,
which is differenced along the same axes as the cost.
"""

import abc
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from pymanopt_tgp.geometry.bases import real_entries
from pymanopt_tgp.least_squares.algebra.components import MOST_DENSE_UNKNOWNS
from pymanopt_tgp.least_squares.linearization.coordinates import Coordinates
from pymanopt_tgp.least_squares.residuals.libraries import library_of
from pymanopt_tgp.least_squares.residuals.selection import Pick, ToArguments, picks
from pymanopt_tgp.least_squares.uncertainty.axes import FIRST_STEP, Axes, beyond_domain
from pymanopt_tgp.least_squares.uncertainty.inverses import UNRELIABLE, Rates
from pymanopt_tgp.least_squares.uncertainty.slopes import Lines, slopes_along
from pymanopt_tgp.support import arrays, bridge, checks
from pymanopt_tgp.support.arrays import Point
from pymanopt_tgp.support.returned import to_array

# The relative errors of a row of E: for entries of the point, and from differences.
_EXACT = 1e-14
_DIFFERENCED = 1e-6
# A quantity such as 1 / x can be far from linear over an error bar. Long steps then give wrong
# slopes, with estimated errors from about 0.15 upwards. Only smaller errors overrule a short step.
_CONVINCING = 0.1


class Quantities(abc.ABC):
    """Some arrays, whose real entries are flattened one array after the other, or row by row.

    Attributes:
        count: The number of those entries.
        size: The number of them in one block of the result.
    """

    def __init__(self, values: list[np.ndarray], by_row: bool) -> None:
        self._shapes = [each.shape for each in values]
        widths = [2 if each.dtype.kind == "c" else 1 for each in values]
        sizes = [each.size * width for each, width in zip(values, widths, strict=True)]
        self.count = self.size = sum(sizes)
        self._order = np.arange(self.count)
        pieces = np.split(self._order, np.cumsum(sizes)[:-1])
        self._places = [
            piece.reshape(*shape, width)
            for piece, shape, width in zip(pieces, self._shapes, widths, strict=True)
        ]
        if not by_row:
            return
        if () in self._shapes or len({shape[0] for shape in self._shapes}) > 1 or not self.count:
            raise ValueError(
                "by_row needs arrays with the same number of rows, but their shapes are "
                f"{self._shapes}. Choose such arrays with of="
            )
        rows = np.hstack([piece.reshape(self._shapes[0][0], -1) for piece in pieces])
        self._order = rows.ravel()
        self.size = rows.shape[1]

    @abc.abstractmethod
    def rates(self, at: Coordinates, all_axes: list[Axes]) -> Rates:
        """E."""

    @abc.abstractmethod
    def names(self, flags: np.ndarray) -> list[str]:
        """What a message calls the quantities whose flag is set. Only without `by_row`."""


class Entries(Quantities):
    """Entries of the point.

    Args:
        wanted: The arrays of them.
        by_row: Whether each row is a block.
        arguments: All arguments of the user's function, by their names.
    """

    def __init__(self, wanted: list[Pick], by_row: bool, arguments: dict[str, Pick]) -> None:
        super().__init__([np.empty(each.numbers.shape, each.dtype) for each in wanted], by_row)
        self._numbers = np.concatenate([each.real_numbers() for each in wanted])[self._order]
        self._arguments = arguments

    def rates(self, at: Coordinates, all_axes: list[Axes]) -> Rates:
        return Rates(at.embedding()[self._numbers], self.size, _EXACT)

    def names(self, flags: np.ndarray) -> list[str]:
        numbers = self._numbers[flags]
        found = []
        for name, pick in self._arguments.items():
            is_listed = np.isin(pick.numbers, numbers)
            if pick.dtype.kind == "c":
                is_listed |= np.isin(pick.numbers + 1, numbers)
            found += [f"{name}{entry or ''}" for entry in np.argwhere(is_listed).tolist()]
        return found


class Derived(Quantities):
    """The values of a function of the point, which are `values` at the point itself."""

    def __init__(
        self, function: Callable[[Point], list[np.ndarray]], values: list[np.ndarray], by_row: bool
    ) -> None:
        super().__init__(values, by_row)
        self._function = function
        self._is_complex = [each.dtype.kind == "c" for each in values]
        self._eps = max(arrays.epsilon_of(each.dtype) for each in values)
        self._values = self._flat(values)
        if not np.isfinite(self._values).all() and not by_row:
            listed = ", ".join(self.names(~np.isfinite(self._values))[:3])
            raise ValueError(f"The values of `of` are not finite at the point, such as {listed}")

    def _flat(self, values: list[np.ndarray]) -> np.ndarray:
        pairs = zip(values, self._is_complex, strict=True)
        wide = [each.astype(complex) if is_complex else each.real for each, is_complex in pairs]
        return real_entries(wide).astype(float)[self._order]

    def _change(self, at: Coordinates, step: np.ndarray) -> np.ndarray:
        """Over a step. It is NaN outside the function's domain."""
        point = at.moved(step)
        values = None if point is None else beyond_domain(self._function, point)
        if values is None:
            return np.full(self.count, np.nan)
        if (shapes := [each.shape for each in values]) != self._shapes:
            raise ValueError(f"The values of `of` changed shape, from {self._shapes} to {shapes}")
        return np.where(np.isfinite(self._values), self._flat(values) - self._values, 0.0)

    def rates(self, at: Coordinates, all_axes: list[Axes]) -> Rates:
        spreads = self._rough_deviations(at, all_axes)
        rounding = self._eps * np.linalg.norm(np.nan_to_num(self._values / spreads)[None], axis=1)
        pieces = []
        squared_error = 0.0
        for axes in all_axes:
            for member, directions in enumerate(_directions(at, axes)):
                slopes = np.zeros((len(directions), self.count))
                for k, direction in enumerate(directions):
                    steps = axes.steps.at(np.s_[member, k : k + 1])
                    if not (steps.ahead or steps.behind):
                        continue

                    def changes(t: np.ndarray, direction: np.ndarray = direction) -> np.ndarray:
                        return (self._change(at, t * direction) / spreads)[None]

                    lines = Lines(changes, rounding, np.ones(1), most_overruling_error=_CONVINCING)
                    found = slopes_along(lines, steps)
                    if found.errors[0] == np.inf:
                        raise ValueError("The values of `of` are not finite next to the point")
                    slopes[k] = found.values[0] * spreads
                    squared_error += (found.errors[0] * steps.first[0] / FIRST_STEP) ** 2
                rates = axes.scales[member, :, None] * (axes.vectors[member].T @ slopes)
                pieces.append(scipy.sparse.csr_array(rates))
        if squared_error > UNRELIABLE**2 * self.count:
            checks.warn(
                "The covariance is unreliable, since the function `of` is noisy, or not smooth at "
                "the point"
            )
        order = np.argsort(np.concatenate([axes.columns.ravel() for axes in all_axes]))
        matrix = scipy.sparse.csr_array(scipy.sparse.vstack(pieces))[order].T.tocsr()
        return Rates(matrix, self.size, _DIFFERENCED)

    def _rough_deviations(self, at: Coordinates, all_axes: list[Axes]) -> np.ndarray:
        """For each quantity, a unit in which it can be compared with the others."""
        squares = np.zeros(self.count)
        for axes in all_axes:
            first, _, ahead, behind = axes.steps
            steps = np.where(ahead >= behind, np.minimum(first, ahead), -np.minimum(first, behind))
            for lengths, directions in zip(steps, _directions(at, axes), strict=True):
                for step in lengths[:, None] * directions:
                    squares += np.nan_to_num(self._change(at, step), posinf=0, neginf=0) ** 2
        spreads = np.fmax(np.sqrt(squares) / FIRST_STEP, np.sqrt(self._eps) * np.abs(self._values))
        return np.where(spreads > 0, spreads, 1.0)

    def is_missing(self) -> np.ndarray:
        """For each quantity, whether it is not finite at the point."""
        return ~np.isfinite(self._values)

    def names(self, flags: np.ndarray) -> list[str]:
        found = []
        for index, places in enumerate(self._places):
            name = f"of(...)[{index}]" if len(self._places) > 1 else "of(...)"
            entries = np.argwhere(flags[places].any(axis=-1)).tolist()
            found += [f"{name}{entry or ''}" for entry in entries]
        return found


def _directions(at: Coordinates, axes: Axes) -> Any:
    """For each component in turn, its axes as rows with an entry for every coordinate."""
    for columns, directions in zip(axes.columns, axes.directions(), strict=True):
        rows = np.zeros((len(columns), at.count))
        rows[:, columns] = directions
        yield rows


def quantities_of(
    of: Callable,
    point: Point,
    to_arguments: ToArguments,
    unknowns: int,
    by_row: bool,
    arguments: dict[str, Pick],
) -> Quantities:
    """What `of` returns: entries if it only indexes, and otherwise derived quantities."""
    compatible = library_of(of).for_numpy(bridge.undecorated(of), jit=False)

    def function(at: Point) -> list[np.ndarray]:
        returned = compatible(*arrays.copied(list(to_arguments(at))))
        several = returned if isinstance(returned, tuple | list) else [returned]
        values = [np.array(to_array(each)) for each in several]
        if not values or any(each.dtype.kind not in "biufc" for each in values):
            raise ValueError(f"of must return an array or a tuple of arrays, got {returned!r}")
        return values

    values = function(point)
    wanted = _indexed(of, point, to_arguments, values)
    if wanted:
        return Entries(wanted, by_row, arguments)
    if unknowns > MOST_DENSE_UNKNOWNS:
        raise ValueError(
            f"of must only index its arguments if there are over {MOST_DENSE_UNKNOWNS:,} unknowns, "
            f"and this problem has {unknowns:,}. Pick the entries that you need, and multiply "
            "their covariance by your function's Jacobian on both sides"
        )
    return Derived(function, values, by_row)


def _indexed(
    of: Callable, point: Point, to_arguments: ToArguments, values: list[np.ndarray]
) -> list[Pick] | None:
    """The entries that `of` picks, or None if it computes its values.

    `picks` calls it on arbitrary numbers, on which a model might never end. So the values at the
    point are looked at first.
    """
    entries = real_entries(point)
    if not all(np.isin(each.real, entries).all() for each in values):
        return None
    found = beyond_domain(picks, of, "of", point, to_arguments)
    if found and all(map(np.array_equal, (pick.take(entries) for pick in found), values)):
        return found
    return None
