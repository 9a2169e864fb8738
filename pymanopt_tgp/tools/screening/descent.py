"""L-BFGS on all rows of a batch at once: X+ = P(X - tau H), where tau is a vector.

A round makes one trial for each start. If that fails Armijo's test, the start stays where it is and
shortens its step for the next round, so no other waits for it. A start leaves the arrays when it is
at rest, is stuck or crawls. No test depends on the scale or the offset of the cost.
"""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np

from pymanopt_tgp.curvature.pairs import StackedPairs, default_memory
from pymanopt_tgp.curvature.quasi_newton import STRETCH
from pymanopt_tgp.geometry.lengths import GROWTH
from pymanopt_tgp.support.domain import is_domain_error
from pymanopt_tgp.tools.minima import distance_to_minimum
from pymanopt_tgp.tools.screening.costs import Costs
from pymanopt_tgp.tools.screening.rows import Rows
from pymanopt_tgp.tools.screening.weights import Weights

MOST_ROUNDS = 1000
# From 8 to 20 pairs, the time saved on evaluations about equals that spent on the pairs.
_MEMORY = 12
_SUFFICIENT_DECREASE = 1e-4
# How many machine epsilons a cost may rise by in an accepted step.
_ROUNDING = 16
# Lengths, as shares of the manifold's size. A start is at rest if its next step would be
# `_NEGLIGIBLE`. A longer one will not do in general: with a condition number of a million, steps
# are about that short even far from a minimum.
_FIRST_STEP = 0.3
_SHORT = 1e-4
_NEGLIGIBLE = 1e-7
# A `_SHORT` step will do if the slope, over the manifold's whole size, would close only this share
# of the gap to the lowest start. Minima far above the best need not be told apart as finely.
# With ten times the share, starts that pass near a saddle are taken to be at rest.
_SHARE_OF_GAP = 1e-3
# A `_SHORT` step will also do if this many such steps would close that gap. The start is then in
# the minimum of the lowest start, which alone goes on.
_STEPS_TO_LOWEST = 10
# A step that shrinks by more than this at once has not converged, but has left a singularity.
_FASTEST_DECLINE = 1e3
# A start may crawl once it has had this many times the rounds of the median start.
_PATIENCE = 4


class Descents(NamedTuple):
    """Where each start of a batch ended.

    Attributes:
        points: The rows.
        costs: The costs. That of a start that failed is infinite.
        is_at_rest: Whether the start has come to rest.
        errors: How far the cost of a start at rest may be above its minimum. Others get the least
            of these errors, so that a start that is stuck at a known minimum is no new group.
        exceptions: For the position of a start that failed by an exception, that exception.
    """

    points: np.ndarray
    costs: np.ndarray
    is_at_rest: np.ndarray
    errors: np.ndarray
    exceptions: dict[int, Exception]


@dataclasses.dataclass
class _Active:
    """The starts that still descend. Each array has a row for each.

    Attributes:
        position: Among the starts of the batch.
        X: The point.
        f: The cost.
        G: The Riemannian gradient.
        H: The direction.
        tau: The step size of the next trial.
        multiple: L-BFGS starts from this multiple of the diagonal matrix in `weights`.
        size: The manifold's size. On a linear space, the largest norm so far, but at most 1.
        last: The length of the last trial.
        has_pair: Whether that trial was accepted, and showed positive curvature.
    """

    position: np.ndarray
    X: np.ndarray
    f: np.ndarray
    G: np.ndarray
    H: np.ndarray
    tau: np.ndarray
    multiple: np.ndarray
    size: np.ndarray
    last: np.ndarray
    has_pair: np.ndarray


class Descent:
    """The descent of the rows X. It changes that array."""

    def __init__(self, rows: Rows, costs: Costs, X: np.ndarray) -> None:
        self._rows = rows
        self._costs = costs
        count = len(X)
        f, G = costs(X, np.full(count, math.inf))
        is_at_rest, errors = np.zeros(count, bool), np.zeros(count)
        self._found = Descents(X.copy(), f.copy(), is_at_rest, errors, dict(costs.errors))
        # Gradients are in this unit, so that their squares neither overflow nor underflow.
        slopes = np.abs(G[f < math.inf]).max(axis=1)
        self._unit = float(np.median(slopes[slopes > 0])) if slopes.any() else 1.0
        G = G / self._unit
        self._scale = rows.manifold_scale
        size = np.minimum(_norms(X), self._scale)
        size[size == 0] = self._scale
        multiple = _FIRST_STEP * size / _norms(G)
        H = G * multiple[:, None]
        tau, last, has_pair = np.ones(count), np.zeros(count), np.zeros(count, bool)
        self._active = _Active(np.arange(count), X, f, G, H, tau, multiple, size, last, has_pair)
        self._pairs = StackedPairs(count, rows.width, min(_MEMORY, default_memory(rows.width)))
        self._weights = Weights(rows.blocks())
        self._least_errors: list[float] = []
        self._lowest = math.inf  # The lowest cost of any start so far.

    def run(self) -> Descents:
        active = self._active
        patience = math.inf
        for rounds in itertools.count():
            self._lowest = min(self._lowest, active.f.min())
            is_at_rest, is_stuck = self._judge()
            leaves = is_at_rest | is_stuck | (rounds == MOST_ROUNDS)
            if rounds > patience:
                leaves |= self._crawls(MOST_ROUNDS - rounds)
            if leaves.any():
                self._retire(leaves, is_at_rest)
            if not len(active.X):
                break
            if 2 * len(active.X) <= np.count_nonzero(self._found.costs < math.inf):
                patience = min(patience, _PATIENCE * max(rounds, _MEMORY))
            self._step()
        # A last slope may be small by chance. So no error is below the one that is typical where
        # the next step is just negligible.
        least = np.median(self._least_errors or [0.0])
        return self._found._replace(errors=np.maximum(self._found.errors, least))

    def _shortest(self) -> np.ndarray:
        """The length of a negligible step."""
        eps = self._costs.eps
        shortest = max(_NEGLIGIBLE, math.sqrt(eps)) * self._active.size
        if self._rows.geometry.has_linear_factor:  # A distant point is rounded more coarsely.
            return np.maximum(shortest, eps ** (2 / 3) * _norms(self._active.X))
        return shortest

    def _judge(self) -> tuple[np.ndarray, np.ndarray]:
        """For each start, whether it is at rest, and whether it can take no further step."""
        active = self._active
        lengths = _norms(active.H)
        slopes = self._unit * _norms(active.G)
        shortest = self._shortest()
        is_short = lengths <= self._short(shortest)
        gaps = active.f - self._lowest
        is_level = slopes * active.size <= _SHARE_OF_GAP * gaps
        is_repeat = (gaps > 0) & (gaps <= _STEPS_TO_LOWEST * self._decreases())
        is_enough = (lengths <= shortest) | (is_short & (is_level | is_repeat))
        is_reliable = active.last <= np.maximum(_FASTEST_DECLINE * lengths, shortest)
        is_at_rest = active.has_pair & is_reliable & is_enough
        is_blocked = (active.tau < 1) & (active.last <= shortest)
        # So near a minimum, it is noise in the cost that refuses even a negligible step.
        is_at_rest |= is_blocked & is_short
        is_at_rest |= slopes == 0
        is_finite = active.f < math.inf
        return is_at_rest & is_finite, is_blocked | ~(is_finite & (lengths < math.inf))

    def _short(self, shortest: np.ndarray) -> np.ndarray:
        """The length of a short step."""
        return np.maximum(_SHORT * self._active.size, 10 * shortest)

    def _rounding_of_terms(self) -> np.ndarray:
        """Near a minimum, the rounding of a cost whose terms cancel, as in a sum of squared errors.

        The curvature times the square of the manifold's size stands for the size of those terms.
        """
        active = self._active
        return _ROUNDING * self._costs.eps * self._unit * active.size**2 / active.multiple

    def _decreases(self) -> np.ndarray:
        """By how much the next trial lowers the cost, to first order."""
        active = self._active
        return self._unit * active.tau * _dots(active.G, active.H)

    def _crawls(self, rounds: int) -> np.ndarray:
        """Whether so many rounds at its present rate leave a start above the lowest one."""
        return self._active.f - rounds * self._decreases() > self._lowest

    def _retire(self, leaves: np.ndarray, is_at_rest: np.ndarray) -> None:
        """Record where these starts ended, and fill their rows with the last ones that go on."""
        active = self._active
        found = self._found
        found.points[active.position[leaves]] = active.X[leaves]
        found.costs[active.position[leaves]] = active.f[leaves]
        if is_at_rest.any():
            resting = active.position[is_at_rest]
            found.is_at_rest[resting] = True
            shortest = self._shortest()
            distances = distance_to_minimum(np.fmax(_norms(active.H), shortest), active.size)
            found.errors[resting] = (self._unit * _norms(active.G) * distances)[is_at_rest]
            least = shortest / active.multiple * distance_to_minimum(shortest, active.size)
            self._least_errors += (self._unit * least[is_at_rest]).tolist()
        count = np.count_nonzero(~leaves)
        gaps = np.flatnonzero(leaves[:count])
        fillers = count + np.flatnonzero(~leaves[count:])

        def remaining(array: np.ndarray) -> np.ndarray:
            array[gaps] = array[fillers]
            return array[:count]

        vars(active).update({name: remaining(array) for name, array in vars(active).items()})
        self._pairs.select(remaining)

    def _step(self) -> None:
        """One trial for each start."""
        active = self._active
        lengths = _norms(active.H)
        longest = active.size
        if self._rows.geometry.has_linear_factor:
            longest = np.maximum(longest, GROWTH * active.last)
        shortest = self._shortest()
        # A much shorter step would be lost in rounding, and give no pair.
        steps = np.maximum(np.minimum(active.tau * lengths, longest), shortest / 10)
        tau = steps / lengths
        ambient = active.H * -tau[:, None]
        ambient += active.X
        X = self._rows.nearest(ambient)
        s = X - active.X
        predicted = -self._unit * _dots(active.G, s)
        has_no_point = np.isnan(predicted)  # Its bound below is NaN too, so the trial is rejected.
        X[has_no_point] = active.X[has_no_point]
        s[has_no_point] = 0
        bounds = active.f - _SUFFICIENT_DECREASE * np.maximum(predicted, 0)
        bounds += _ROUNDING * self._costs.eps * np.abs(active.f)
        bounds += np.where(steps <= self._short(shortest), self._rounding_of_terms(), 0)
        f, G = self._costs(X, bounds)
        G /= self._unit
        is_rejected = ~(f < bounds)
        # The minimum of the parabola through both costs, with the slope at the old point.
        contraction = np.fmin(np.fmax(predicted / (2 * (f - active.f + predicted)), 0.1), 0.5)
        for new, old in ((X, active.X), (f, active.f), (G, active.G)):
            new[is_rejected] = old[is_rejected]
        for index, error in self._costs.errors.items():
            if not is_domain_error(error):
                self._found.exceptions[int(active.position[index])] = error
                f[index] = math.inf
        active.tau = np.where(is_rejected, np.minimum(tau, 1) * contraction, 1.0)
        active.last = steps
        y = G - active.G
        active.X, active.f, active.G = X, f, G
        self._update_direction(s, y, np.where(is_rejected, 1, np.maximum(GROWTH * tau, 1)))

    def _update_direction(self, s: np.ndarray, y: np.ndarray, growth: np.ndarray) -> None:
        """Store the pairs of positive curvature. Without one, the multiple grows by `growth`."""
        active = self._active
        sy = _dots(s, y)
        active.has_pair = sy > 0
        self._pairs.advance(s, y, sy, active.G)
        W = self._weights.fit(s, y, sy)
        yWy = _dots(y, y if W is None else y * W)
        active.multiple = np.where(active.has_pair, STRETCH * sy / yWy, active.multiple * growth)
        multiples = active.multiple[:, None]
        active.H = self._pairs.multiply(multiples if W is None else multiples * W, active.G)
        self._rows.zero_held(active.X, active.G, active.H)
        if self._rows.geometry.has_linear_factor:
            active.size = np.clip(_norms(active.X), active.size, self._scale)


def _dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", a, b)


def _norms(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(_dots(rows, rows))
