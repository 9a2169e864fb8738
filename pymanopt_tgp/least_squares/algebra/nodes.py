"""The graph of J'J. Its nodes are groups of coordinates that the same terms see, such as a pose.

Orders, patterns and eliminations are found on this graph, which is far smaller than the matrix.
"""

import functools
from typing import NamedTuple

import numpy as np

from pymanopt_tgp.least_squares.linearization.jacobians import Group

# A node has at most this many coordinates.
_WIDEST = 16


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The concatenation of arange(start, start + length) for each pair."""
    ends = np.cumsum(lengths)
    return np.arange(ends[-1] if len(ends) else 0) + np.repeat(starts - ends + lengths, lengths)


def starts_of(lengths: np.ndarray) -> np.ndarray:
    """Where each of these runs starts, if they follow each other."""
    return np.cumsum(lengths) - lengths


class Places(NamedTuple):
    """Where blocks are stored: entry (i, j) of a block lies at start + i stride + j."""

    starts: np.ndarray
    strides: np.ndarray


class _Pairs(NamedTuple):
    """The two nodes of each pair, the index of each node's own pair, and those of the terms."""

    rows: np.ndarray
    columns: np.ndarray
    own: np.ndarray
    of_terms: list[np.ndarray]


class Graph:
    """The nodes, and the pairs of them that some term sees. Each node is paired with itself.

    Attributes:
        node: The node of each coordinate.
        offset: The rank of each coordinate within its node.
        widths: The number of coordinates of each node.
        term_nodes: For each group, the nodes that its terms see, with a column for each term.
    """

    def __init__(self, groups: list[Group], size: int) -> None:
        self._term_columns = [group.columns for group in groups]
        self.node, self.offset = _nodes(groups, size)
        self.widths = np.bincount(self.node)
        distinct = [_distinct_rows(self.node.take(group.columns)) for group in groups]
        self.term_nodes = [nodes for nodes, _ in distinct]
        self._slots = [slots for _, slots in distinct]

    @functools.cached_property
    def _pairs(self) -> _Pairs:
        """They can take far more memory than J, and small components do without them."""
        count = len(self.widths)
        keys = [np.arange(count) * (count + 1)]
        keys += [(each.T[:, :, None] * count + each.T[:, None]).ravel() for each in self.term_nodes]
        pairs, inverse = np.unique(np.concatenate(keys), return_inverse=True)
        own, *of_terms = np.split(inverse, np.cumsum([*map(len, keys)])[:-1])
        return _Pairs(pairs // count, pairs % count, own, of_terms)

    @property
    def rows(self) -> np.ndarray:
        """The first node of each pair. Pairs are listed in both orders, and sorted."""
        return self._pairs.rows

    @property
    def columns(self) -> np.ndarray:
        """The second node of each pair."""
        return self._pairs.columns

    def fits(self, groups: list[Group]) -> bool:
        """Whether these groups have this graph's pattern. That of a user's Jacobian may change."""
        pairs = zip(groups, self._term_columns, strict=False)
        is_same = all(new.columns is old or np.array_equal(new.columns, old) for new, old in pairs)
        return is_same and len(groups) == len(self._term_columns)

    def diagonal_positions(self, places: Places) -> np.ndarray:
        """The positions of the diagonal of J'J, if the pairs' blocks are stored at these places."""
        pairs = self._pairs.own[self.node]
        return places.starts[pairs] + self.offset * (places.strides[pairs] + 1)

    def term_positions(self, places: Places, group: int, terms: slice) -> np.ndarray:
        """The positions of the products J_t' J_t of some terms of a group, of shape (T, K, K)."""
        columns = self._term_columns[group]
        slots = self._slots[group]
        offsets = self.offset.take(columns.T[terms])
        pairs = self._pairs.of_terms[group].reshape(columns.shape[1], slots.max() + 1, -1)[terms]
        pairs = pairs.take(slots, 1)
        firsts = places.starts.take(pairs) + offsets[:, :, None] * places.strides.take(pairs)
        positions = firsts.take(slots, 2)
        positions += offsets[:, None, :]
        return positions


def _nodes(groups: list[Group], size: int) -> tuple[np.ndarray, np.ndarray]:
    """The node and the offset of each coordinate.

    Each term gets a random integer, so that the sum over a coordinate's terms tells their set. Only
    the largest group that sees the coordinate counts, or a prior on a position would split a pose.
    """
    random = np.random.default_rng(0)
    sums = -1.0 - np.arange(size)
    for group in sorted(groups, key=lambda group: group.columns.shape[1]):
        count, terms = group.columns.shape
        tags = np.tile(random.integers(1, 2**32, terms).astype(float), count)
        own = np.bincount(group.columns.ravel(), tags, size)
        sums = np.where(own > 0, own, sums)
    order = np.argsort(sums, kind="stable")
    firsts = np.flatnonzero(np.diff(sums[order], prepend=-np.inf))
    ranks = ranges(np.zeros_like(firsts), np.diff(firsts, append=size)) % _WIDEST
    # Nodes keep the order of their first coordinates, in which neighbours tend to be close.
    numbers = np.argsort(np.argsort(order[ranks == 0]))
    node, offset = np.empty((2, size), np.intp)
    node[order] = numbers[np.cumsum(ranks == 0) - 1]
    offset[order] = ranks
    return node, offset


def _distinct_rows(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows, and for each row which of them it is."""
    known: dict[bytes, int] = {}
    which = np.array([known.setdefault(row.tobytes(), len(known)) for row in array])
    return array[np.unique(which, return_index=True)[1]], which
