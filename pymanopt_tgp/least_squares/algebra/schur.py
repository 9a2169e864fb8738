"""Eliminates many small nodes, no two of which are coupled, such as the points of a bundle.

With those nodes first, the matrix is [[V, W], [W', A]], and V is block diagonal. If V = L L' and
Z = L^-1 W, the other nodes are left with the Schur complement A - Z'Z. A "link" is a block of W.
Blocks are padded with zeros to one width on each side, so that each step treats them all at once.
"""

from collections.abc import Iterator

import numpy as np

from pymanopt_tgp.least_squares.algebra.matrices import Solve, block_matrix
from pymanopt_tgp.least_squares.algebra.nodes import Graph, Places, ranges, starts_of
from pymanopt_tgp.support.arrays import CACHED_ENTRIES

# Elimination pays if it removes this share of the coordinates. It removes about half of a chain.
_WORTHWHILE = 0.65


def nodes_to_eliminate(graph: Graph) -> np.ndarray | None:
    """Flags for uncoupled nodes with few neighbours, or None if they are too few."""
    count = len(graph.widths)
    degrees = np.bincount(graph.rows)
    ranks = degrees + np.random.default_rng(0).random(count)
    firsts = starts_of(degrees)
    is_chosen = np.zeros(count, bool)
    for _ in range(2):  # A node is chosen if it has the lowest rank among its open neighbours.
        is_chosen |= (ranks < np.inf) & (ranks <= np.minimum.reduceat(ranks[graph.columns], firsts))
        ranks[graph.rows[is_chosen[graph.columns]]] = np.inf
    return is_chosen if graph.widths[is_chosen].sum() >= _WORTHWHILE * len(graph.node) else None


class SchurMatrix:
    """The layout of the whole matrix: A, then V, then W, then room for what is not needed.

    Attributes:
        size: The length of the flat array of entries.
        places: Where the block of each of the graph's pairs is stored.
        matrix: The layout of A.
    """

    def __init__(self, graph: Graph, is_eliminated: np.ndarray) -> None:
        is_kept = ~is_eliminated
        # The index of each node among those of its kind.
        index = np.where(is_kept, np.cumsum(is_kept), np.cumsum(is_eliminated)) - 1
        kept_widths = graph.widths[is_kept]
        widths = graph.widths[is_eliminated]
        rows = index[graph.rows]
        columns = index[graph.columns]
        in_V = is_eliminated[graph.rows] & is_eliminated[graph.columns]
        in_W = is_eliminated[graph.rows] & is_kept[graph.columns]
        in_A = is_kept[graph.rows] & is_kept[graph.columns]
        self._owners = rows[in_W]
        targets = columns[in_W]
        e = int(widths.max())
        k = int(kept_widths.max(initial=1))
        self._V_shape = len(widths), e, e
        self._W_shape = len(targets), e, k
        self._is_padding = np.arange(e) >= widths[:, None]

        kept = len(kept_widths)
        self._products = _LinkProducts(self._owners, targets, kept, e * k)
        first, second = self._products.nodes
        keys = [rows[in_A] * kept + columns[in_A], first * kept + second, second * kept + first]
        pairs, inverse = np.unique(np.concatenate(keys), return_inverse=True)
        self.matrix = block_matrix(kept_widths, *np.divmod(pairs, kept or 1))
        own, upper, lower = np.split(inverse, np.cumsum([*map(len, keys)])[:-1])

        self._V = slice(self.matrix.size, self.matrix.size + len(widths) * e * e)
        self._W = slice(self._V.stop, self._V.stop + len(targets) * e * k)
        unused = self._W.stop
        self.size = unused + max(e, k)
        starts = np.full(len(rows), unused)
        strides = np.zeros(len(rows), np.intp)
        starts[in_A], strides[in_A] = (each[own] for each in self.matrix.places)
        starts[in_V] = self._V.start + rows[in_V] * e * e
        strides[in_V] = e
        starts[in_W] = self._W.start + np.arange(len(targets)) * e * k
        strides[in_W] = k
        self.places = Places(starts, strides)

        is_real = np.arange(k) < kept_widths[:, None]
        is_entry = is_real[first][:, :, None] & is_real[second][:, None, :]
        is_mirrored = is_entry & (first != second)[:, None, None]
        self._upper = np.where(is_entry, self._block_positions(upper, k), unused)
        self._lower = np.where(is_mirrored, self._block_positions(lower, k).swapaxes(1, 2), unused)

        # A vector is laid out as the kept coordinates, a zero for padding, and the eliminated ones.
        self._kept_size = int(kept_widths.sum())
        kept_rows = np.where(is_real, self.matrix.firsts[:, None] + np.arange(k), self._kept_size)
        self._link_rows = kept_rows[targets]
        self._owner_rows = self._owners[:, None] * e + np.arange(e)
        firsts = self._kept_size + 1 + index * e
        firsts[is_kept] = self.matrix.firsts
        self._rows = firsts[graph.node] + graph.offset

    def _block_positions(self, pairs: np.ndarray, width: int) -> np.ndarray:
        starts, strides = (each[pairs, None, None] for each in self.matrix.places)
        return starts + strides * np.arange(width)[:, None] + np.arange(width)

    def factor(self, entries: np.ndarray) -> Solve | None:
        """It overwrites the entries. None if the Schur complement is not positive definite."""
        V = entries[self._V].reshape(self._V_shape)
        np.einsum("pii->pi", V)[self._is_padding] = 1.0
        roots = _inverse_cholesky(V)
        Z = np.zeros((self._W_shape[0] + 1, *self._W_shape[1:]))
        np.matmul(roots[self._owners], entries[self._W].reshape(self._W_shape), out=Z[:-1])
        products = self._products(Z)
        entries[self._upper] -= products
        entries[self._lower] -= products
        solve = self.matrix.factor(entries[: self.matrix.size])
        if solve is None:
            return None
        return lambda right: self._solve(roots, Z[:-1], solve, right)

    def _solve(
        self, roots: np.ndarray, Z: np.ndarray, solve: Solve, right: np.ndarray
    ) -> np.ndarray:
        vector = np.zeros(self._kept_size + 1 + self._is_padding.size)
        vector[self._rows] = right
        kept, eliminated = np.split(vector, [self._kept_size + 1])
        y = np.einsum("pij,pj->pi", roots, eliminated.reshape(self._is_padding.shape))
        shares = np.einsum("qij,qi->qj", Z, y[self._owners])
        kept -= np.bincount(self._link_rows.ravel(), shares.ravel(), len(kept))
        kept[:-1] = solve(kept[:-1])
        shares = np.einsum("qij,qj->qi", Z, kept.take(self._link_rows))
        y -= np.bincount(self._owner_rows.ravel(), shares.ravel(), y.size).reshape(y.shape)
        eliminated[:] = np.einsum("pji,pj->pi", roots, y).ravel()
        return vector.take(self._rows)


class _LinkProducts:
    """The blocks of Z'Z on and above the diagonal.

    A block is the sum of Z_u' Z_v over pairs of links with one owner. That is one matrix product of
    the stacked Z_u with the stacked Z_v. Sums of about the same length are padded to a common one.

    Attributes:
        nodes: The two kept nodes of each block.
    """

    def __init__(self, owners: np.ndarray, targets: np.ndarray, kept: int, link_size: int) -> None:
        links = np.arange(len(owners))
        later = np.cumsum(np.bincount(owners))[owners] - links
        u = np.repeat(links, later)
        v = ranges(links, later)
        keys = targets[u] * kept + targets[v]
        order = np.argsort(keys, kind="stable")
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        self.nodes = np.divmod(keys[order[firsts]], kept or 1)
        lengths = np.diff(firsts, append=len(keys))
        u, v = (np.append(each[order], len(links)) for each in (u, v))  # The last link is zero.
        self._batches = []
        for blocks in _alike(lengths, CACHED_ENTRIES // 2 // link_size):
            ranks = np.arange(lengths[blocks].max())
            pairs = np.where(ranks < lengths[blocks, None], firsts[blocks, None] + ranks, -1)
            self._batches.append((blocks, u[pairs], v[pairs]))

    def __call__(self, Z: np.ndarray) -> np.ndarray:
        width = Z.shape[2]
        products = np.empty((len(self.nodes[0]), width, width))
        for blocks, u, v in self._batches:
            left, right = (Z.take(each, 0).reshape(len(blocks), -1, width) for each in (u, v))
            products[blocks] = left.swapaxes(1, 2) @ right
        return products


def _alike(lengths: np.ndarray, most: int) -> Iterator[np.ndarray]:
    """Batches of indices whose lengths are within a factor 1.3, and sum to about `most` or less."""
    classes = (np.log(lengths) / np.log(1.3)).astype(int)
    for each in np.unique(classes):
        members = np.flatnonzero(classes == each)
        yield from np.array_split(members, min(lengths[members].sum() // most + 1, len(members)))


def _inverse_cholesky(blocks: np.ndarray) -> np.ndarray:
    """L^-1 for each block L L'. A pivot is kept above rounding, so that no block fails."""
    rest = blocks.transpose(1, 2, 0).copy()
    floors = np.finfo(float).eps * np.einsum("iip->ip", rest)
    inverse = np.zeros_like(rest)
    for j in range(len(rest)):
        scale = np.maximum(rest[j, j], floors[j]) ** -0.5
        column = rest[j + 1 :, j] * scale
        rest[j + 1 :, j + 1 :] -= column[:, None] * column
        inverse[j, j] = 1.0
        inverse[j, : j + 1] *= scale
        inverse[j + 1 :, : j + 1] -= column[:, None] * inverse[j, : j + 1]
    return np.ascontiguousarray(inverse.transpose(2, 0, 1))
