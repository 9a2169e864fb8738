"""Many small blocks of the inverse of J'J, from the selected inverse of M = J'J + S.

For a standard normal z, the "probe" M^-1 S^(1/2) z moves a quantity by about the root of the part
of its variance that is due to the shift S. That is negligible unless J'J has "weak modes":

- A mode that the data still determine, such as the bending of a long chain, gets a correction.
- A free mode makes the quantities that it moves undetermined. It also fills the inverse with huge
  entries, whose rounding would spoil the others. So it is pinned by a prior on one coordinate,
  which changes no determined quantity.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from pymanopt_tgp.least_squares.algebra.nodes import Graph
from pymanopt_tgp.least_squares.algebra.normal import ordered_gram
from pymanopt_tgp.least_squares.algebra.spectra import SIGNIFICANT
from pymanopt_tgp.least_squares.linearization.jacobians import SparseJacobian
from pymanopt_tgp.least_squares.uncertainty.selected import SelectedInverse
from pymanopt_tgp.support import sparse

# The shifts to try, as shares of the diagonal of J'J.
SHIFTS = (1e-14, 1e-12, 1e-10)
NO_FACTOR = "J'J has no Cholesky factor, even with a shift"
_PROBES = 8
# The weak modes are looked for if the shift has this share in some variance.
_DISTORTED = 1e-4
# They are also looked for if a probe p has this p'S p, to which each free mode adds about 1.
_FREE = 0.01
_MOST_MODES = 24
_ITERATIONS = 3
# The rounding of the solves can give a free mode v, with v'M v = 1, a |J v| of up to this.
_LEAST_IMAGE = 1e-3
# A free mode leaves a pivot below this share of the diagonal. Only the last such pivots can be
# pinned, since they affect the most entries, and only if the modes have the given weight there.
_SMALL_PIVOT = 1e-6
_MOST_PINS = 16
_LEAST_WEIGHT = 1e-4
# A node is weak if its block, scaled to a unit diagonal, has an eigenvalue below this. One with
# more neighbours than these stays in its place, since it would fill the factor.
_WEAK_NODE = 1e-4
_FEW_NEIGHBOURS = 64


class Columns(NamedTuple):
    """J, with zeros in the columns that are not used.

    Attributes:
        jacobian: J.
        graph: Its graph.
        squares: The squared norm of each column.
        noise: The squared norm of the error in each column.
    """

    jacobian: SparseJacobian
    graph: Graph
    squares: np.ndarray
    noise: np.ndarray

    def shifts(self) -> list[np.ndarray]:
        """The diagonals of S to try, until J'J + S has a factor."""
        return [np.maximum(share * self.squares, self.noise) for share in SHIFTS]


class Factored:
    """The factor of M, with the diagonal `pins` added to J'J.

    Attributes:
        shift: The diagonal of S.
    """

    def __init__(self, columns: Columns, pins: np.ndarray) -> None:
        self._columns = columns
        self._pins = pins
        matrix, self._rows = _weak_nodes_first(*ordered_gram(*columns[:2]), columns.graph)
        self._order = np.argsort(self._rows)
        diagonal = matrix.diagonal() + (pins + (columns.squares == 0))[self._order]
        factorize = sparse.factorizer(matrix)
        for shift in columns.shifts():
            matrix.setdiag(diagonal + shift[self._order])
            factor = factorize(matrix)
            if factor and ((pivots := factor.pivots()) > 0).all():
                self.shift = shift
                self._factor = factor
                self._small_pivots = self._order[pivots < _SMALL_PIVOT * diagonal]
                return
        raise np.linalg.LinAlgError(NO_FACTOR)

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._factor.solve(right[self._order])[self._rows]

    def selected(self, indices: np.ndarray) -> np.ndarray:
        """M^-1 on each row of these coordinates: from the shape (n, k) to (n, k, k)."""
        graph = self._columns.graph
        nodes = graph.node[self._order][graph.offset[self._order] == 0]
        ranks = np.argsort(nodes)
        wanted = ranks[graph.node[indices]]
        pairs = np.stack(np.broadcast_arrays(wanted[:, :, None], wanted[:, None]))
        links = ranks[np.stack([graph.rows, graph.columns])]
        pairs = np.concatenate([links[:, links[0] < links[1]], pairs[:, pairs[0] < pairs[1]]], 1)
        inverse = SelectedInverse(self._factor.triangle(), graph.widths[nodes], pairs)
        rows = self._rows[indices]
        return inverse.entries(rows[:, :, None], rows[:, None])

    def weak_modes(self) -> tuple[np.ndarray, np.ndarray]:
        """The directions v that the shift affects most, with v'M v = 1, and their |J v|^2.

        They are Ritz vectors, after subspace iteration. |J v|^2 is set to 0 for the free ones.
        """
        roots = np.sqrt(self.shift)
        count = min(_MOST_MODES, int(np.count_nonzero(roots)))
        vectors = np.random.default_rng(1).standard_normal((count, len(roots))) * (roots > 0)
        for _ in range(_ITERATIONS):
            rights = np.linalg.qr(vectors.T)[0].T * roots
            solutions = np.array([*map(self.solve, rights)])
            vectors = solutions * roots
        values, rotation = np.linalg.eigh(solutions @ rights.T)
        is_kept = values >= min(_DISTORTED / 100, values[-1])
        basis = (rotation[:, is_kept] / np.sqrt(values[is_kept])).T @ solutions
        pinned = np.flatnonzero(self._pins)
        images = np.array([*map(self._columns.jacobian.times, basis)])
        images = np.hstack([images, basis[:, pinned] * np.sqrt(self._pins[pinned])])
        _, norms, rotation = np.linalg.svd(np.linalg.qr(images.T, mode="r"))
        modes = rotation[: len(norms)] @ basis
        errors = np.sqrt(modes**2 @ self._columns.noise)
        return modes, np.where(norms > np.maximum(SIGNIFICANT * errors, _LEAST_IMAGE), norms**2, 0)

    def pins_for(self, free_modes: np.ndarray) -> np.ndarray:
        """A diagonal that fixes some of these modes, each by one coordinate."""
        pins = np.zeros(len(self.shift))
        candidates = self._small_pivots[-_MOST_PINS:]
        if len(candidates) and len(free_modes):
            weights = (free_modes * np.sqrt(self.shift))[:, candidates]
            triangle, order = scipy.linalg.qr(weights, mode="r", pivoting=True)
            rank = np.count_nonzero(np.abs(triangle.diagonal()) > _LEAST_WEIGHT)
            chosen = candidates[order[:rank]]
            pins[chosen] = self._columns.squares[chosen]
        return pins


def _weak_nodes_first(matrix: Any, rows: np.ndarray, graph: Graph) -> tuple[Any, np.ndarray]:
    """J'J and each coordinate's row, with the nodes first whose own block is nearly singular.

    An example is a point at infinity in a bundle. Its huge variance then enters no other block.
    """
    order = np.argsort(rows)
    firsts = np.empty(len(graph.widths), np.intp)
    firsts[graph.node] = rows - graph.offset
    is_candidate = (np.bincount(graph.rows) <= _FEW_NEIGHBOURS) & (graph.widths > 1)
    is_weak = np.zeros(len(firsts), bool)
    for width in np.unique(graph.widths[is_candidate]):
        nodes = np.flatnonzero(is_candidate & (graph.widths == width))
        own = firsts[nodes, None] + np.arange(width)
        entries = matrix[own.repeat(width, axis=1).ravel(), np.tile(own, width).ravel()]
        blocks = np.asarray(entries).reshape(-1, width, width)
        diagonals = np.einsum("nii->ni", blocks)
        diagonals[diagonals == 0] = 1.0
        scales = np.sqrt(diagonals)
        least = np.linalg.eigvalsh(blocks / scales[:, :, None] / scales[:, None])[:, 0]
        is_weak[nodes] = least < _WEAK_NODE
    if not is_weak.any():
        return matrix, rows
    moved = np.argsort(~is_weak[graph.node[order]], kind="stable")
    return matrix[moved][:, moved].sorted_indices(), np.argsort(moved)[rows]


def inverse_blocks(
    columns: Columns, indices: np.ndarray, rates: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Factored]:
    """The blocks (n, k, k), the shift's share in the variance of each quantity, and the factor.

    Args:
        columns: J.
        indices: The coordinates of each block, (n, k).
        rates: The derivatives of each block's d quantities along those, (n, d, k).
    """
    factored = Factored(columns, np.zeros(len(columns.squares)))
    blocks = factored.selected(indices)
    normals = np.random.default_rng(0).standard_normal((_PROBES, len(factored.shift)))
    draws = np.sqrt(factored.shift) * normals
    probes = np.array([*map(factored.solve, draws)])
    shares = _shares(rates, blocks, probes.T[indices])
    has_free_mode = np.mean(probes**2 @ factored.shift) > _FREE
    if shares.max() <= _DISTORTED and not has_free_mode:
        return blocks, shares, factored
    modes, curvatures = factored.weak_modes()
    determined = modes[curvatures > 0]
    probes -= draws @ determined.T @ determined
    pins = factored.pins_for(modes[curvatures == 0])
    if pins.any():
        factored = Factored(columns, pins)
        blocks = factored.selected(indices)
        modes, curvatures = factored.weak_modes()
    shares = _shares(rates, blocks, probes.T[indices])
    on_blocks = modes.T[indices]
    gains = np.where(curvatures > 0, 1 / curvatures - 1, 0.0)
    return blocks + (on_blocks * gains) @ on_blocks.swapaxes(1, 2), shares, factored


def _shares(rates: np.ndarray, blocks: np.ndarray, probes: np.ndarray) -> np.ndarray:
    variances = np.einsum("ndk,ndk->nd", rates @ blocks, rates)
    from_shift = np.mean((rates @ probes) ** 2, axis=2)
    return np.where(from_shift > 0, from_shift / np.abs(variances), 0.0).ravel()
