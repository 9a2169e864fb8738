"""A sparse Hessian by finite differences, factorized as a preconditioner.

This is Curtis, Powell and Reid's method: nodes with no neighbour in common move together, so that
one gradient gives all their columns. Unlike there, the pattern is not given, and `pattern` finds
it. The matrix is shifted until it is positive definite, and gets a sparse Cholesky factor.

The first estimate leaves out the manifold's curvature term if the rest is positive definite. If
the cost is a sum of squares of residuals that are linear in the point's entries, that gives the
Gauss-Newton matrix, which is the better model far from the minimum.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from pymanopt_tgp.curvature.measured import graphs, pattern, shifts
from pymanopt_tgp.curvature.measured.nodes import FreeRows, Nodes, TangentBlocks, factors_of
from pymanopt_tgp.curvature.measured.probes import Probes
from pymanopt_tgp.curvature.measured.work import in_steps
from pymanopt_tgp.evaluation.differences import ProbeFailed
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.geometry.base import PlainGeometry
from pymanopt_tgp.step.given_scaling import Preconditioner
from pymanopt_tgp.support import sparse
from pymanopt_tgp.support.arrays import Point, Vector, flatten, unflatten

# The limit that keeps memory linear in the point, on any row of the Hessian and on the mean row of
# its factor. A node coupled to very many others exceeds the first, and a random graph the second.
_MOST_ROW_ENTRIES = 400
# The work of one difference of gradients, and of the graph algorithms, in steps of the run.
_PROBE, _OVERHEAD = 0.5, 20.0


class SparseHessian:
    """Estimates in three stages: a sample of the couplings, the pattern, and the values.

    Attributes:
        work: What the next estimate will take, in steps. Each stage makes it more accurate.
        advance: The next stage. Only the last returns a preconditioner, and it can be repeated.
    """

    def __init__(self, objective: Objective, geometry: PlainGeometry, current: Iterate) -> None:
        self._objective, self._geometry = objective, geometry
        self._level = 0
        self._is_first = True
        self._latest_probes: Probes | None = None
        self.work = 2 * _OVERHEAD  # At best, as on a chain.
        self.memory = 200.0 * flatten(current.gradient).size
        self.advance: Callable[[Iterate], Preconditioner | None] = self._sample

    def _probes(self, current: Iterate) -> Probes:
        probes = self._latest_probes
        if probes is None or probes.iterate is not current:
            probes = self._latest_probes = Probes(
                self._objective, self._nodes, current, self._random
            )
        return probes

    def _sample(self, current: Iterate) -> None:
        parts = self._geometry.split(current.point)
        factors = factors_of(self._geometry.factors, parts)
        if not factors:
            raise ProbeFailed
        nodes = self._nodes = Nodes(factors, parts)
        self._random = np.random.default_rng(0)
        probes = self._probes(current)
        self._seen = pattern.sample(probes.changed_nodes, nodes.count, self._random)
        self._is_separable = 4 * self._seen.degree < nodes.count and self._columns_are_apart(probes)
        # Moves in different slots of a node need different probes.
        self._slot = np.zeros_like(nodes.slot) if self._is_separable else nodes.slot
        self.advance = self._find_pattern
        self._guess_work()

    def _columns_are_apart(self, probes: Probes) -> bool:
        """Whether the columns of a matrix are not coupled, so that one probe serves them all."""
        [factor, *others] = self._nodes.factors
        if others or not isinstance(factor, FreeRows) or factor.entries.shape[1] == 1:
            return False
        column = np.empty_like(self._nodes.slot)
        column[factor.entries.ravel()] = self._nodes.slot
        for bit in range(int(column.max()).bit_length()):
            is_moved = (column >> bit) % 2 == 1
            if probes.changed_entries(is_moved)[~is_moved].any():
                return False
        return True

    def _guess_work(self) -> None:
        count, row = self._nodes.count, self._seen.degree * (self._slot.max() + 1)
        self.work = math.inf
        if 4 * self._seen.degree < count and row <= _MOST_ROW_ENTRIES:
            self.work = _PROBE * (pattern.probes_needed(count, self._seen) + 1.5 * row) + _OVERHEAD

    def _find_pattern(self, current: Iterate) -> None:
        nodes, moves = self._nodes, len(self._nodes.of_move)
        # The Hessian is `copies` separate matrices, each with blocks of this width.
        width = 1 if self._is_separable else moves / nodes.count
        copies, most_degree = moves / nodes.count / width, _MOST_ROW_ENTRIES / width
        test = self._probes(current).changed_nodes
        most_blocks = most_degree * nodes.count
        if self._seen.stencil is None:
            # A breadth-first level becomes a dense block of the factor, so none may be huge.
            layer = pattern.widest_layer(test, nodes.count, self._random)
            if layer * layer / 2 > most_blocks:
                raise ProbeFailed
        found = pattern.find_pattern(test, nodes.count, self._seen, self._random, most_degree)
        if found is None:
            degree, stencil = self._seen
            self._seen = pattern.Sample(3 * degree if stencil is None else degree, None)
            return self._guess_work()
        is_sparse = np.diff(found.indptr).max() <= most_degree
        per_product = in_steps(copies * width**3, len(nodes.of_entry))
        negligible = _OVERHEAD / 2 / per_product
        fill = graphs.estimate_fill(found, most_blocks, negligible) if is_sparse else None
        if fill is None:
            raise ProbeFailed
        self.memory += copies * width**2 * (55 * found.nnz + 24 * fill.entries)
        self._lay_out(found)
        self.work = _PROBE * (self._probe.max() + 2) + per_product * fill.products + _OVERHEAD
        self.advance = self._estimate

    def _lay_out(self, found: Any) -> None:
        """The probe that gives each move's column, the pattern of the moves, and their order."""
        nodes = self._nodes
        keys = graphs.colour(found)[nodes.of_move] * (self._slot.max() + 1) + self._slot
        self._probe = np.unique(keys, return_inverse=True)[1]
        if self._is_separable:
            columns = scipy.sparse.identity(len(nodes.of_move) // nodes.count, bool)
            self._pattern = scipy.sparse.kron(found, columns, "csr")
        else:
            self._pattern = sparse.permuted(found, nodes.of_move).sorted_indices()
        place = np.argsort(sparse.fill_reducing_order(found))
        # Separate matrices go one after the other. Interleaved, they would have no supernodes.
        self._order = np.lexsort((place[nodes.of_move], nodes.slot * self._is_separable))

    def _estimate(self, current: Iterate) -> Preconditioner:
        probes, self._latest_probes = self._probes(current), None
        nodes, starts, columns = self._nodes, self._pattern.indptr, self._pattern.indices
        rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))

        def assembled(product: Callable, probe: np.ndarray) -> np.ndarray:
            """The entries of the pattern, each the mean of its two differences."""
            sums = np.array([product(probe == p) for p in range(probe.max() + 1)])
            return (sums[probe[columns], rows] + sums[probe[rows], columns]) / 2

        def shifted(values: np.ndarray) -> shifts.ShiftedHessians:
            hessian = scipy.sparse.csr_array((values, columns, starts), shape=self._pattern.shape)
            return shifts.ShiftedHessians(hessian, nodes, probes)

        values, factor = assembled(probes.product, self._probe), None
        if current.held:  # A held entry keeps its diagonal, for when it is freed.
            is_held = probes.basis @ current.held.flags(current.gradient) != 0
            values *= (rows == columns) | ~(is_held[rows] | is_held[columns])
        if any(isinstance(each, TangentBlocks) for each in nodes.factors):
            if self._is_first:
                factor = self._factor(shifted(values).matrix(0))
            if factor is None:
                is_within_node = nodes.of_move[rows] == nodes.of_move[columns]
                values += assembled(probes.curvature_term, nodes.slot) * is_within_node
        self._is_first = False
        factor = factor or self._least_shifted(shifted(values))
        factor.drop_copies()
        return self._inverse(factor, probes.basis[self._order])

    def _least_shifted(self, hessians: shifts.ShiftedHessians) -> Any:
        """The first factor that exists, as the level of the shift grows in ever longer strides."""
        level, stride = self._level, 1
        while (factor := self._factor(hessians.matrix(level))) is None:
            if level == shifts.LEVELS - 1:
                raise ProbeFailed
            stride += not hessians.has_only_frames
            level = min(level + stride, shifts.LEVELS - 1)
        self._level = max(level - 3, 0)  # Nearer to the minimum, less will do.
        return factor

    def _factor(self, matrix: Any) -> Any:
        self._objective.check_time()
        return sparse.definite_factor(sparse.permuted(matrix, self._order))

    def _inverse(self, factor: Any, basis: Any) -> Preconditioner:
        geometry, factors, transposed = self._geometry, self._nodes.factors, basis.T

        def scale(point: Point, vector: Vector) -> Vector:
            points = geometry.split(point)
            groups = zip(factors, points, geometry.split(vector), strict=True)
            parts = [each.before_solve(X, part) for each, X, part in groups]
            solved = unflatten(transposed @ factor.solve(basis @ flatten(parts)), parts)
            groups = zip(factors, points, solved, strict=True)
            return geometry.join([each.after_solve(X, part) for each, X, part in groups])

        return scale
