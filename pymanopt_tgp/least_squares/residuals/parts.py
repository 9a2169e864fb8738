"""The residual functions of a problem, and their values at a point: checked, real and flat.

A problem has one or more "parts": plain functions and `Terms`. The residuals of a part form a
matrix, and the loss acts on the squared norm of each row. For `Terms` a row is a term. For a plain
function it is one entry, whose real and imaginary parts are two columns if it is complex.

The masked entries of a masked array are left out: they count as residuals of zero.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from pymanopt_tgp.geometry.bases import real_entries
from pymanopt_tgp.least_squares.residuals.libraries import Library
from pymanopt_tgp.least_squares.residuals.losses import Loss
from pymanopt_tgp.least_squares.residuals.selection import Pick, picks
from pymanopt_tgp.support import arrays, bridge
from pymanopt_tgp.support.arrays import Point
from pymanopt_tgp.support.returned import to_array


class Source(NamedTuple):
    """One part as the user gave it. A plain function has no `select`. Errors call it `name`."""

    name: str
    function: Callable
    select: Callable | None
    library: Library
    loss: Loss


@dataclass(frozen=True)
class Definition:
    """What `least_squares_problem` keeps on its problem, as the attribute `tgp_residuals`.

    Attributes:
        manifold: The user's manifold.
        sources: The parts.
        jacobian: The user's, if any.
        is_list: Whether the user gave the parts as a list.
        to_users: Converts a point of the run to the user's, if the run has stacked its factors.
        meter: Counts and times the calls, within `compare`.
    """

    manifold: Manifold
    sources: tuple[Source, ...]
    jacobian: Callable | None
    is_list: bool
    to_users: Callable[[Point], Point] | None = None
    meter: Any = None

    def arguments(self, point: Point) -> Sequence[Any]:
        """The arguments of the user's functions at a point of the run."""
        return bridge.to_arguments(self.manifold, self.to_users(point) if self.to_users else point)


class Part:
    """One part, for points with given shapes and types.

    Attributes:
        picks: For `Terms`, the arrays that its function takes. None for a plain function.
        shape: The shape of the function's values. It and the rest are set by the first call.
        eps: The machine epsilon of those values.
        size: The number of its real residuals.
        width: The number of them in a row.
        is_masked: For each of them, whether it is masked.
    """

    def __init__(self, source: Source, definition: Definition, point: Point, jit: bool) -> None:
        self.name = source.name
        self.loss = source.loss
        self.library = source.library
        self.function = source.library.for_numpy(source.function, jit)
        self.picks: list[Pick] | None = None
        self.shape: tuple[int, ...] | None = None
        if source.select:
            self.picks = picks(source.select, f"select of {self.name}", point, definition.arguments)
            self._check_rows(self.picks)

    def _check_rows(self, found: list[Pick]) -> None:
        shapes = [pick.numbers.shape for pick in found]
        if () in shapes or len({shape[0] for shape in shapes}) > 1:
            raise ValueError(
                f"select of {self.name} must give arrays with one row for each term, but their "
                f"shapes are {shapes}. Repeat a block that all terms share by np.broadcast_to"
            )

    def __call__(self, arguments: Sequence[Any]) -> np.ndarray:
        """The real residuals, flat. The array may be the user's own buffer."""
        returned = self.function(*copies_of(arguments))
        if self.shape is None:
            self._note_form(self._as_array(returned))
        return self.read(returned)

    def _note_form(self, values: np.ndarray) -> None:
        rows = len(self.picks[0].numbers) if self.picks else values.size
        if self.picks and values.shape[:1] != (rows,):
            raise ValueError(
                f"The function of {self.name} must return one row for each of the {rows} terms "
                f"that select gives, but returned shape {values.shape}"
            )
        self._dtype = np.dtype(complex if values.dtype.kind == "c" else float)
        self.eps = arrays.epsilon_of(values.dtype)
        self._reals_per_entry = self._dtype.itemsize // 8
        self.size = values.size * self._reals_per_entry
        self.width = self.size // rows if self.size else 1
        self.shape = values.shape
        self._given_dtype = values.dtype if values.dtype.kind in "fc" else self._dtype
        self._has_mask = isinstance(values, np.ma.MaskedArray)
        self.is_masked = self._flat_mask(values)

    def read(self, returned: Any) -> np.ndarray:
        """Residuals or their derivatives, as a flat real array in double precision."""
        values = self._as_array(returned)
        if values.dtype.kind == "c" and self._dtype.kind != "c":
            raise ValueError(f"The values of {self.name} were real at first, and now complex")
        if values.shape != self.shape:
            raise ValueError(
                f"The values of {self.name} changed shape, from {self.shape} to {values.shape}"
            )
        flat = np.asarray(values, self._dtype).ravel().view(float)
        if self._has_mask or isinstance(values, np.ma.MaskedArray):
            return self._without_masked(flat, self._flat_mask(values))
        return flat

    def _flat_mask(self, values: np.ndarray) -> np.ndarray:
        return np.ma.getmaskarray(values).ravel().repeat(self._reals_per_entry)

    def _without_masked(self, flat: np.ndarray, is_masked: np.ndarray) -> np.ndarray:
        """Zeros for the masked entries of the first call, and NaN for any further ones.

        numpy masks results such as x / 0. To leave those out would reward leaving the domain.
        """
        if (self.is_masked & ~is_masked).any():
            raise ValueError(
                f"The mask of {self.name} changed: an entry that was masked at the start no longer "
                "is. The mask may depend only on the data, so start where the model is finite"
            )
        return np.where(self.is_masked, 0.0, np.where(is_masked, np.nan, flat))

    def as_returned(self, flat: np.ndarray) -> np.ndarray:
        """The inverse of `read`: a new array with the function's own shape, type and mask."""
        values = flat.view(self._dtype).reshape(self.shape or ()).astype(self._given_dtype)
        if not self._has_mask:
            return values
        return np.ma.array(values, mask=self.is_masked[:: self._reals_per_entry], copy=True)

    def _as_array(self, returned: Any) -> np.ndarray:
        try:
            values = _with_masks(returned) if _holds_mask(returned) else to_array(returned)
        except ValueError:
            raise ValueError(
                f"{self.name} must return one array, but its parts differ in shape. Concatenate "
                "them, or give a list of functions"
            ) from None
        if values.dtype.kind not in "biufc":
            raise ValueError(f"{self.name} must return an array of numbers, got {returned!r}")
        return values

    def require_finite(self, values: np.ndarray, where: str) -> None:
        """Raise an error that names the first entry that is not finite, if there is one."""
        given = values.view(self._dtype).reshape(self.shape or ())
        is_bad = ~np.isfinite(given)
        if is_bad.any():
            index = np.argwhere(is_bad)[0].tolist()
            raise ValueError(
                f"The values of {self.name} are not finite at {where}: entry {index} is "
                f"{given[tuple(index)]} ({is_bad.sum()} of {is_bad.size} entries are not finite)"
            )

    def squares(self, values: np.ndarray) -> np.ndarray:
        """The squared norm of each row."""
        rows = values.reshape(-1, self.width)
        return np.einsum("ij,ij->i", rows, rows)


def copies_of(arguments: Sequence[Any]) -> list:
    """What a user's function is called with, since it may edit its arguments."""
    return [each.copy() if type(each) is np.ndarray else arrays.copied(each) for each in arguments]


def _holds_mask(returned: Any) -> bool:
    if isinstance(returned, list | tuple):
        return any(map(_holds_mask, returned))
    return isinstance(returned, np.ma.MaskedArray)


def _with_masks(returned: Any) -> np.ndarray:
    """One masked array from nested lists of them. `np.asarray` would drop their masks."""
    if isinstance(returned, list | tuple):
        return np.ma.stack([_with_masks(each) for each in returned])
    return np.ma.asarray(returned)


class Values:
    """The residuals at one point.

    Attributes:
        point: The point.
        by_part: The residuals of each part.
        arguments: What each part's function was called with.
        flat: All residuals.
        costs: Each residual's share of the cost. It is not finite if the residual is not.
        cost: Their sum.
    """

    def __init__(
        self,
        parts: list[Part],
        point: Point,
        arguments: list[Sequence[Any]],
        by_part: list[np.ndarray],
    ) -> None:
        self._parts = parts
        self.point = point
        self.arguments = arguments
        self.by_part = by_part
        self.flat = by_part[0] if len(by_part) == 1 else np.concatenate(by_part)
        self._is_plain = all(part.loss.is_linear for part in parts)
        if self._is_plain:
            self.costs = self.flat * self.flat
            self.costs *= 0.5
            self.cost = float(self.flat.dot(self.flat)) / 2
        else:
            shares = self._by_row(lambda part, squares: part.loss.costs(squares) / part.width)
            self.costs = np.where(np.isfinite(self.flat), shares, np.inf)
            self.cost = float(self.costs.sum())

    def _by_row(self, of_squares: Callable[[Part, np.ndarray], np.ndarray]) -> np.ndarray:
        """A function of the squared norm of each row, repeated for each residual in the row."""
        pairs = zip(self._parts, self.by_part, strict=True)
        return np.concatenate(
            [of_squares(part, part.squares(values)).repeat(part.width) for part, values in pairs]
        )

    def weights(self) -> np.ndarray | None:
        """sqrt(rho') for each residual, or None if all are 1."""
        if self._is_plain:
            return None
        return self._by_row(lambda part, squares: np.sqrt(part.loss.slopes(squares)))

    def as_returned(self) -> list[np.ndarray]:
        """The residuals of each part, in the form in which its function returned them."""
        return list(map(Part.as_returned, self._parts, self.by_part))


class Residuals:
    """All parts of a problem, for points with the shapes and types of the given one."""

    def __init__(self, definition: Definition, point: Point, jit: bool = False) -> None:
        self.definition = definition
        self.parts = [Part(source, definition, point, jit) for source in definition.sources]
        self._has_terms = any(part.picks for part in self.parts)

    def __call__(self, point: Point) -> Values:
        entries = real_entries(point) if self._has_terms else np.empty(0)
        arguments: list[Sequence[Any]] = []
        by_part = []
        for part in self.parts:
            if part.picks:
                arguments.append([pick.take(entries) for pick in part.picks])
            else:
                arguments.append(self.definition.arguments(point))
            by_part.append(part(arguments[-1]).copy())
        return Values(self.parts, point, arguments, by_part)

    @property
    def eps(self) -> float:
        """The machine epsilon of the least precise part. It is known after the first call."""
        return max(part.eps for part in self.parts)

    def is_observed(self) -> np.ndarray:
        """For each real residual, whether it is not masked. It is known after the first call."""
        return ~np.concatenate([part.is_masked for part in self.parts])

    def require_finite(self, values: Values, where: str) -> None:
        """Raise an error unless there are residuals, and all are finite."""
        if not values.flat.size:
            raise ValueError("The problem has no residuals: its functions returned empty arrays")
        if not self.is_observed().any():
            raise ValueError("The problem has no residuals: all of them are masked")
        for part, each in zip(self.parts, values.by_part, strict=True):
            part.require_finite(each, where)
