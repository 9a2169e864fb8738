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
from pymanopt_tgp.curvature.measured.assembly import assembled, decoupled
from pymanopt_tgp.curvature.measured.nodes import (
    FrameRows,
    FreeRows,
    Nodes,
    TangentBlocks,
    factors_of,
)
from pymanopt_tgp.curvature.measured.probes import Probes
from pymanopt_tgp.curvature.measured.work import PRODUCTS_PER_SOLVED_ENTRY, in_steps
from pymanopt_tgp.evaluation.differences import ProbeFailed
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.geometry.base import PlainGeometry
from pymanopt_tgp.step.given_scaling import Preconditioner
from pymanopt_tgp.support import sparse
from pymanopt_tgp.support.arrays import Point, Vector, flatten, unflatten

# The most entries in any row of the Hessian, and in the mean row of its factor. This keeps time and
# memory linear in the size of the point. It rules out a node that is coupled to very many others,
# and a random graph, whose factor is nearly dense.
_MOST_ROW_ENTRIES = 400
# The work of one difference of gradients, and that of the graph algorithms, in steps of the run.
_PROBE = 0.5
_OVERHEAD = 20.0
# The peak memory of each stage in bytes, rounded up from measurements on chains, grids and poses.
_BYTES_PER_ENTRY = 200  # Of the point: the index arrays of `Nodes`, and the vectors of `Probes`.
_BYTES_PER_BASIS_ENTRY = 50  # Of the bases of the nodes' tangent spaces.
_BYTES_PER_COUPLING = 150  # Of two nodes, while the graph is found, coloured and ordered.
_BYTES_PER_TEST = 3  # For each node and each group test.
_BYTES_PER_HESSIAN_ENTRY = 45  # With its shifted and permuted copies.


class SparseHessian:
    """Estimates in stages: the nodes, a sample of their couplings, the pattern, and the values.

    Attributes:
        work: What the next estimate will take, in steps. Each stage makes it more accurate.
        memory: The bytes that the next stage will take at its peak.
        solve_work: What a solve with the factor adds to a step, once the pattern is known.
        couples_columns: Whether the point has a tall frame whose columns the cost couples.
        advance: The next stage. Only the last returns a preconditioner, and it can be repeated.
    """

    def __init__(self, objective: Objective, geometry: PlainGeometry, current: Iterate) -> None:
        self._objective, self._geometry = objective, geometry
        self._level = 0
        self._is_first = True
        self._latest_probes: Probes | None = None
        self.work = 2 * _OVERHEAD  # The least that it can take, as on a chain.
        self._memory_of_probes = _BYTES_PER_ENTRY * flatten(current.gradient).size
        self.memory: float = self._memory_of_probes
        self.solve_work = 0.0
        self.couples_columns = False
        self.advance: Callable[[Iterate], Preconditioner | None] = self._split

    def _probes(self, current: Iterate) -> Probes:
        probes = self._latest_probes
        if probes is None or probes.iterate is not current:
            probes = self._latest_probes = Probes(
                self._objective, self._nodes, current, self._random
            )
        return probes

    def _split(self, current: Iterate) -> None:
        self._factors = factors_of(self._geometry.factors, self._geometry.split(current.point))
        if not self._factors:
            raise ProbeFailed
        basis_entries = sum(factor.basis_entries for factor in self._factors)
        self._memory_of_probes += _BYTES_PER_BASIS_ENTRY * basis_entries
        self.memory = self._memory_of_probes
        self.advance = self._sample

    def _sample(self, current: Iterate) -> None:
        nodes = self._nodes = Nodes(self._factors, self._geometry.split(current.point))
        self._random = np.random.default_rng(0)
        probes = self._probes(current)
        self._seen = pattern.sample(probes.changed_nodes, nodes.count, self._random)
        self._is_separable = 4 * self._seen.degree < nodes.count and self._columns_are_apart(probes)
        # Moves in different slots of a node need different probes.
        self._slot = np.zeros_like(nodes.slot) if self._is_separable else nodes.slot
        self.couples_columns = not self._is_separable and any(
            isinstance(factor, FrameRows) and factor.entries.shape[1] > 1
            for factor in nodes.factors
        )
        self.advance = self._find_pattern
        self._predict_from_sample()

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

    def _predict_from_sample(self) -> None:
        count = self._nodes.count
        degree = self._seen.degree
        row = degree * (self._slot.max() + 1)
        self.work = math.inf
        if 4 * degree < count and row <= _MOST_ROW_ENTRIES:
            tests = pattern.probes_needed(count, self._seen)
            self.work = _PROBE * (tests + 1.5 * row) + _OVERHEAD
            per_node = _BYTES_PER_COUPLING * degree + _BYTES_PER_TEST * tests
            self.memory = self._memory_of_probes + count * per_node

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
            return self._predict_from_sample()
        is_sparse = np.diff(found.indptr).max() <= most_degree
        per_product = in_steps(copies * width**3, len(nodes.of_entry))
        negligible = _OVERHEAD / 2 / per_product
        fill = graphs.estimate_fill(found, most_blocks, negligible) if is_sparse else None
        if fill is None:
            raise ProbeFailed
        self._lay_out(found)
        self.work = _PROBE * (self._probe.max() + 2) + per_product * fill.products + _OVERHEAD
        # A block is counted in full, since its zeros show only when the values are measured.
        per_block = copies * width**2
        self.memory = self._memory_of_probes + per_block * (
            _BYTES_PER_HESSIAN_ENTRY * found.nnz + sparse.peak_bytes_per_entry() * fill.entries
        )
        solve_products = PRODUCTS_PER_SOLVED_ENTRY * per_block * fill.entries
        self.solve_work = in_steps(solve_products, len(nodes.of_entry))
        self.advance = self._estimate

    def _lay_out(self, found: Any) -> None:
        """The probe that gives each move's column, and the order of the moves in the factor."""
        nodes = self._nodes
        keys = graphs.colour(found)[nodes.of_move] * (self._slot.max() + 1) + self._slot
        self._probe = np.unique(keys, return_inverse=True)[1]
        self._graph = found
        place = np.argsort(sparse.fill_reducing_order(found))
        # If the columns of the point are not coupled, each has a matrix of its own. These go one
        # after the other, since interleaved they would give the factor no supernodes.
        self._order = np.lexsort((place[nodes.of_move], nodes.slot * self._is_separable))

    def _estimate(self, current: Iterate) -> Preconditioner:
        probes, self._latest_probes = self._probes(current), None
        nodes = self._nodes
        hessian = assembled(probes.product, self._probe, self._graph, nodes, self._is_separable)
        if current.held:  # An entry on a bound keeps its diagonal, so that it can move once free.
            hessian = decoupled(hessian, probes.basis @ current.held.flags(current.gradient) != 0)
        factor = None
        if any(isinstance(each, TangentBlocks) for each in nodes.factors):
            if self._is_first:
                factor = self._factor(shifts.ShiftedHessians(hessian, nodes, probes), level=0)
            if factor is None:
                no_couplings = scipy.sparse.identity(nodes.count, bool, "csr")
                hessian += assembled(probes.curvature_term, nodes.slot, no_couplings, nodes)
        self._is_first = False
        factor = factor or self._least_shifted(shifts.ShiftedHessians(hessian, nodes, probes))
        factor.drop_copies()
        return self._inverse(factor, probes.basis[self._order])

    def _least_shifted(self, hessians: shifts.ShiftedHessians) -> Any:
        """The first factor that exists, as the level of the shift grows in ever longer strides."""
        level, stride = self._level, 1
        while (factor := self._factor(hessians, level)) is None:
            if level == shifts.LEVELS - 1:
                raise ProbeFailed
            stride += not hessians.has_only_frames
            level = min(level + stride, shifts.LEVELS - 1)
        # The next estimate is made nearer to the minimum, where a smaller shift may be enough.
        self._level = max(level - 3, 0)
        return factor

    def _factor(self, hessians: shifts.ShiftedHessians, level: int) -> Any:
        self._objective.check_time()
        return sparse.definite_factor(sparse.permuted(hessians.matrix(level), self._order))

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
