"""The Hessian of a point whose nodes each have few neighbours."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from pymanopt_tgp.evaluation.hessian import ProbeFailed
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.geometry.base import PlainGeometry
from pymanopt_tgp.geometry.product import ProductGeometry
from pymanopt_tgp.scalings.given import Scale
from pymanopt_tgp.scalings.measured import definite, graphs, pattern
from pymanopt_tgp.scalings.measured.nodes import FreeRows, Nodes
from pymanopt_tgp.scalings.measured.prices import PROBE, Prices
from pymanopt_tgp.scalings.measured.probes import Probes, as_parts
from pymanopt_tgp.support.arrays import Blocks, Point, Vector, flatten, unflatten
from pymanopt_tgp.support.sparse import definite_factor

# Limits that keep memory linear in the point: on the entries of a row of the Hessian, which a hub
# exceeds, and on those of a row of its factor on average, which a random graph exceeds.
_LONGEST_ROW = 600
_MEAN_FACTOR_ROW = 200
# Small matrices may fill in altogether.
_FREE_FACTOR_ENTRIES = 5e5
# The steps that the search for the pattern takes, beside its probes.
_BOOKKEEPING = 20.0


class SparseHessian:
    """Learns the structure stage by stage, so that `price` gets ever more accurate.

    Attributes:
        price: What the next measurement will take, in steps. Infinite if there can be none.
        surcharge: What each use of it takes.
        spent: What all stages have taken so far.
        is_proven: Whether the pattern is known, so that only values and factor are left.
    """

    def __init__(
        self, objective: Objective, geometry: PlainGeometry, nodes: Nodes, current: Iterate
    ) -> None:
        self._objective, self._geometry, self._nodes = objective, geometry, nodes
        self._prices = Prices(len(nodes.of_entry))
        self._random = np.random.default_rng(0)
        self._rung = 0
        self.is_proven = False
        self.surcharge = 0.0
        before = objective.cost_evaluations
        probes = Probes(objective, nodes, current, self._random)
        self._seen = pattern.sample(probes.changed_nodes, nodes.count, self._random)
        self._slot = nodes.slot
        self._is_separable = 4 * self._seen.degree < nodes.count and self._columns_are_apart(probes)
        if self._is_separable:
            self._slot = np.zeros_like(nodes.slot)
        moves = len(nodes.of_move)
        # The Hessian is this many separate matrices, each with blocks of this width.
        self._width = 1 if self._is_separable else moves / nodes.count
        self._copies = moves / nodes.count / self._width
        most_entries = max(_MEAN_FACTOR_ROW * moves, _FREE_FACTOR_ENTRIES)
        self._most_blocks = most_entries / (self._copies * self._width**2)
        self.spent = PROBE * (objective.cost_evaluations - before)
        self._guess_price()

    def _columns_are_apart(self, probes: Probes) -> bool:
        """Whether each column of a matrix feels only itself, so that one probe serves them all."""
        [factor, *others] = self._nodes.factors
        if others or not isinstance(factor, FreeRows) or factor.entries.shape[1] == 1:
            return False
        for bit in range(int(self._nodes.slot.max()).bit_length()):
            is_moved = (self._nodes.slot >> bit) % 2 == 1
            if probes.changed_entries(is_moved)[factor.entries.ravel()][~is_moved].any():
                return False
        return True

    def _guess_price(self) -> None:
        count, row = self._nodes.count, self._seen.degree * (self._slot.max() + 1)
        self.price = math.inf
        if 4 * self._seen.degree < count and row <= _LONGEST_ROW:
            probes = pattern.probes_needed(count, self._seen) + 1.5 * row
            self.price = PROBE * probes + _BOOKKEEPING

    def plan(self, current: Iterate) -> None:
        """Find the pattern, and price its values and its factor."""
        nodes, before = self._nodes, self._objective.cost_evaluations
        probes = Probes(self._objective, nodes, current, self._random)
        if self._seen.stencil is None and self._fills_in(probes):
            self.spent += PROBE * (self._objective.cost_evaluations - before)
            self.price = math.inf
            return
        found = pattern.find_pattern(probes.changed_nodes, nodes.count, self._seen, self._random)
        self.spent += PROBE * (self._objective.cost_evaluations - before) + _BOOKKEEPING
        if found is None:
            degree, stencil = self._seen
            self._seen = pattern.Sample(3 * degree if stencil is None else degree, None)
            self._guess_price()
            return
        self.price, self.is_proven = math.inf, True
        width, copies = self._width, self._copies
        if np.diff(found.indptr).max() * width > _LONGEST_ROW:
            return
        fill = graphs.estimate_fill(found, self._most_blocks)
        if fill is None:
            return
        self._index(found)
        entries = copies * width**2 * fill.entries
        self._factor_price = self._prices.sparse_factor(entries, copies * width**3 * fill.products)
        self.price = PROBE * (self._probe.max() + 2) + 1.5 * self._factor_price
        self.surcharge = self._prices.sparse_solve(entries)

    def _fills_in(self, probes: Probes) -> bool:
        """A cheap look for a front so wide that its own dense block would be too much."""
        fronts = pattern.growing_fronts(probes.changed_nodes, self._nodes.count, self._random)
        return any(front * front / 2 > self._most_blocks for front in fronts)

    def _index(self, found: Any) -> None:
        """Which probe measures each move's column, and the pattern of the moves."""
        nodes = self._nodes
        keys = graphs.colour(found)[nodes.of_move] * (self._slot.max() + 1) + self._slot
        self._probe = np.unique(keys, return_inverse=True)[1]
        moves = len(nodes.of_move)
        if self._is_separable:
            columns = scipy.sparse.identity(moves // nodes.count, bool)
            self._pattern = scipy.sparse.kron(found, columns, "csr")
        else:
            self._pattern = found[nodes.of_move][:, nodes.of_move].sorted_indices()

    def measure(self, current: Iterate) -> Scale:
        probes = Probes(self._objective, self._nodes, current, self._random)
        self.spent += PROBE * (self._probe.max() + 2)
        ladder = definite.Ladder(self._values(probes), self._nodes, probes)
        return self._inverse(self._lowest_definite(ladder), probes.basis)

    def _lowest_definite(self, ladder: definite.Ladder) -> Any:
        """Climb in growing strides, then step back while that is cheaper than new values."""
        failed, rung, stride = -1, self._rung, 1
        while (factor := self._factor(ladder, rung)) is None:
            if rung == definite.RUNGS - 1:
                raise ProbeFailed
            stride += not ladder.has_only_frames
            failed, rung = rung, min(rung + stride, definite.RUNGS - 1)
        if 0 <= failed < rung - 1 and 2 * self._factor_price < PROBE * self._probe.max():
            lower = (failed + rung) // 2
            if (better := self._factor(ladder, lower)) is not None:
                factor, rung = better, lower
        self._rung = max(rung - 3, 0)  # Nearer to the minimum, less will do.
        return factor

    def _factor(self, ladder: definite.Ladder, rung: int) -> Any:
        self._objective.check_time()
        self.spent += self._factor_price
        return definite_factor(ladder.matrix(rung))

    def _values(self, probes: Probes) -> Any:
        sums = np.array([probes.product(self._probe == p) for p in range(self._probe.max() + 1)])
        columns, starts = self._pattern.indices, self._pattern.indptr
        rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        halves = sums[self._probe[columns], rows] / 2
        half = scipy.sparse.csr_array((halves, columns, starts), shape=self._pattern.shape)
        return half + half.T  # The sum drops exact zeros, such as those of false pairs.

    def _inverse(self, factor: Any, basis: Any) -> Scale:
        geometry, spread = self._geometry, basis.T
        charts = [each.chart for each in self._nodes.factors]

        def scale(point: Point, vector: Vector) -> Vector:
            pairs = zip(charts, as_parts(geometry, geometry.tangent(point, vector)), strict=True)
            parts = [chart.users_gradient(part) for chart, part in pairs]
            solved = unflatten(spread @ factor.solve(basis @ flatten(parts)), parts)
            parts = Blocks([chart.vector(part) for chart, part in zip(charts, solved, strict=True)])
            return geometry.tangent(
                point, parts if isinstance(geometry, ProductGeometry) else parts[0]
            )

        return scale
