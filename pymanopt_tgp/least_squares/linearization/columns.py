"""How each part's function sees the coordinates, and how to change just one of them.

A plain function is called once for each coordinate. A function of `Terms` is called once for each
coordinate that one term sees, since all its terms can change at the same time. The blocks that a
term sees are its "slots", such as the two ends of an edge.

Both kinds have the attribute `indices`, of shape (K, T), with the coordinate of each of K columns
in each of T terms. A plain function is one term.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymanopt_tgp.geometry.bases import real_entries
from pymanopt_tgp.least_squares.linearization.coordinates import Coordinates
from pymanopt_tgp.least_squares.residuals.parts import Definition, Part
from pymanopt_tgp.least_squares.residuals.selection import Pick, all_picks
from pymanopt_tgp.support.arrays import Point, flatten, unflatten

# All unknowns of a term are coupled, so their block of J'J is full. This many make it 800 MB.
_MOST_IN_A_TERM = 10_000
# The index of a column of a part, and the arguments for it. None if the step led to no point.
Variant = tuple[int, Sequence[Any] | None]


class FunctionColumns:
    """The columns of a plain function: one for each coordinate."""

    def __init__(self, part: Part, definition: Definition, at: Coordinates) -> None:
        self.part = part
        self.indices = np.arange(at.count)[:, None]
        self._definition = definition
        self._point = at.point

    def moved(
        self, at: Coordinates, arguments: Sequence[Any], steps: np.ndarray, is_due: np.ndarray
    ) -> Iterator[Variant]:
        """For each column that `is_due`, the arguments after the step in its coordinate alone."""
        is_product = at.geometry.factors[0] is not at.geometry
        for factor, (basis, span) in enumerate(zip(at.bases, at.spans, strict=True)):
            for axis in range(basis.dimension):
                blocks = is_due[span][axis :: basis.dimension].nonzero()[0].tolist()
                shifted = at.shifted(factor, axis, steps) if blocks else None
                for block in blocks:
                    column = span.start + block * basis.dimension + axis
                    if shifted is None:
                        yield column, None
                        continue
                    point = _with_block(basis.point, shifted, basis.entries, block)
                    if is_product:
                        point = [*at.point[:factor], point, *at.point[factor + 1 :]]
                    yield column, self._definition.arguments(point)

    def directions(self, embedding: Any, arguments: Sequence[Any]) -> Iterator[Variant]:
        """For each column, the rate at which the arguments change with its coordinate."""
        picks = all_picks(self._point, self._definition.arguments)
        by_column = embedding.tocsc()
        for column in range(by_column.shape[1]):
            span = slice(*by_column.indptr[column : column + 2])
            rates = np.zeros(by_column.shape[0])
            rates[by_column.indices[span]] = by_column.data[span]
            yield column, [np.asarray(pick.take(rates)) for pick in picks]


def _with_block(point: Point, other: Point, entries: np.ndarray, block: int) -> Point:
    """A factor's point, with one block taken from another point."""
    if len(entries) == 1:
        return other
    if entries.shape[1] == 1:  # A block is one real entry.
        changed = point.copy()
        changed.ravel()[block] = other.item(block)
        return changed
    flat = flatten(point).copy()
    flat[entries[block]] = flatten(other)[entries[block]]
    return unflatten(flat, point)


class _Slot(NamedTuple):
    """One block of each term.

    Attributes:
        start: The index of its first column.
        dimension: The number of its columns.
        places: For the index of each argument that shows some of it, which entries of a row do,
            and what they pick.
    """

    start: int
    dimension: int
    places: dict[int, tuple[list[int], Pick]]


class TermsColumns:
    """The columns of `Terms`: one for each coordinate of each slot."""

    def __init__(self, part: Part, picks: list[Pick], at: Coordinates) -> None:
        self.part = part
        self._slots: list[_Slot] = []
        firsts, dimensions = at.blocks()
        terms = len(picks[0].numbers)
        indices = [np.empty((0, terms), np.intp)]
        count = 0
        for numbers, places in _grouped_by_block(picks, firsts):
            first = firsts[numbers]
            dimension = dimensions[numbers]
            slot = _Slot(count, int(dimension.max()), places)
            self._slots.append(slot)
            count += slot.dimension
            if count > _MOST_IN_A_TERM:
                raise ValueError(
                    f"Each term of {part.name} sees over {_MOST_IN_A_TERM:,} unknowns, which makes "
                    "J'J too large. Split the terms, or use TGP_LBFGS with autodiff"
                )
            # A block with fewer coordinates than others in its slot does not move in the rest.
            indices.append(first + np.minimum(np.arange(slot.dimension)[:, None], dimension - 1))
        self.indices = np.concatenate(indices).clip(0, at.count - 1)
        self._axes = np.concatenate(
            [np.tile(np.arange(each.dimension), len(each.entries)) for each in at.bases]
        )

    def moved(
        self, at: Coordinates, arguments: Sequence[Any], steps: np.ndarray, is_due: np.ndarray
    ) -> Iterator[Variant]:
        def entries(axis: int) -> np.ndarray | None:
            parts = [
                at.shifted(factor, axis, steps) if axis < basis.dimension else basis.point
                for factor, basis in enumerate(at.bases)
            ]
            return None if any(part is None for part in parts) else real_entries(parts)

        return self._variants(arguments, entries, is_due)

    def directions(self, embedding: Any, arguments: Sequence[Any]) -> Iterator[Variant]:
        zeros = [np.zeros_like(argument) for argument in arguments]
        is_due = np.ones(len(self.indices), bool)
        return self._variants(zeros, lambda axis: embedding @ (1.0 * (self._axes == axis)), is_due)

    def _variants(
        self,
        arguments: Sequence[np.ndarray],
        entries_for: Callable[[int], np.ndarray | None],
        is_due: np.ndarray,
    ) -> Iterator[Variant]:
        """The arguments, with one slot at a time taken from the entries for each axis."""
        for axis in range(max((slot.dimension for slot in self._slots), default=0)):
            slots = [s for s in self._slots if axis < s.dimension and is_due[s.start + axis]]
            entries = entries_for(axis) if slots else None
            for slot in slots:
                changed = None if entries is None else _with_slot(arguments, slot, entries)
                yield slot.start + axis, changed


def _grouped_by_block(
    picks: list[Pick], block_of: np.ndarray
) -> Iterator[tuple[np.ndarray, dict[int, tuple[list[int], Pick]]]]:
    """The slots: the entries of a row that lie in the same block, for every term.

    Yields the number of one such entry in each term, and the slot's `places`.
    """
    rows = {
        argument: pick.numbers.reshape(len(pick.numbers), -1)
        for argument, pick in enumerate(picks)
        if pick.numbers.size
    }
    slots: dict[bytes, dict[int, list[int]]] = {}
    for argument, numbers in rows.items():
        for entry, blocks in enumerate(block_of.take(numbers.T)):
            slots.setdefault(blocks.tobytes(), {}).setdefault(argument, []).append(entry)
    for slot in slots.values():
        places = {
            argument: (entries, Pick(rows[argument].take(entries, 1), picks[argument].dtype))
            for argument, entries in slot.items()
        }
        _, pick = next(iter(places.values()))
        yield pick.numbers[:, 0], places


def _with_slot(arguments: Sequence[np.ndarray], slot: _Slot, entries: np.ndarray) -> list:
    changed = list(arguments)
    for index, (places, pick) in slot.places.items():
        argument = arguments[index]
        values = pick.take(entries)
        if values.size == argument.size:
            changed[index] = values.reshape(argument.shape)
        else:
            changed[index] = argument.copy()
            changed[index].reshape(len(argument), -1)[:, places] = values
    return changed


def columns_of(
    part: Part, definition: Definition, at: Coordinates
) -> FunctionColumns | TermsColumns:
    if part.picks:
        return TermsColumns(part, part.picks, at)
    return FunctionColumns(part, definition, at)
