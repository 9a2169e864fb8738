"""`explore`: a local search for lower minima, by steps with large normal components.

It is a form of basin hopping that accepts only lower points, with moves chosen by the Lagrange
multipliers. The point is written as a sum of normal vectors X_i, such as one for each unit column,
which are called its parts. With the Euclidean gradient G, the multiplier of a part is <X_i, G>. The
parts with the largest do least to lower the cost, and are called the weakest. If the problem gives
no G, they are drawn at random. With W their sum and P the nearest point, the trials are

    P(X - 2 W), which reflects those parts, and
    P(X - W + Z), which replaces them with parts of a small random tangent vector Z.

From a trial with a higher cost, a descent goes on for as long as it is likely to end lower. All
trials together may take as many cost evaluations as the run's first descent.
"""

import contextlib
import math
from collections.abc import Callable, Iterator

import numpy as np

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.geometry.registry import require_projection
from pymanopt_tgp.solver.escapes.base import Escape, Move, Pause
from pymanopt_tgp.step.descent import Descent
from pymanopt_tgp.support import arrays, seeding
from pymanopt_tgp.support.arrays import Point, Vector
from pymanopt_tgp.support.status import AT_A_MINIMUM, NoStep

# Each round replaces this share of the parts, in this many ways, and follows the lowest trial.
_REPLACED_SHARE = 0.2
_TRIALS_PER_ROUND = 5
# The length of Z, as a share of the manifold's size.
_NUDGE = 0.1
# A trial is given up when its last two steps gained less than this share of the amount by which its
# cost must still fall to beat the known minimum.
_HOPELESS = 0.1


class Explorer(Escape):
    """One run's exploration.

    Args:
        objective: The objective.
        new_descent: Makes a descent with no history, to follow a trial downhill.
        seed: Fixes the random draws. Without it, the global generator does.
    """

    is_optional = True

    def __init__(
        self, objective: Objective, new_descent: Callable[[], Descent], seed: int | None
    ) -> None:
        self._geometry = require_projection(objective.geometry, "explore=True")
        self._objective = objective
        self._new_descent = new_descent
        self._random = np.random.default_rng(seeding.draw_seed() if seed is None else seed)
        self._before_start = objective.cost_evaluations - 1
        self._budget: float | None = None

    def propose(self, current: Iterate, pause: Pause) -> Iterator[Move]:
        if pause.reason not in AT_A_MINIMUM:
            return
        objective = self._objective
        minimum = current
        if self._budget is None:
            # A run that starts at a minimum has taken almost no evaluations, so the budget has a
            # floor that grows with the dimension.
            floor = 12 + 3 * math.sqrt(self._geometry.manifold.dim)
            self._budget = max(objective.cost_evaluations - self._before_start, floor)
        self._evaluation_limit = objective.cost_evaluations + self._budget
        # Further descent in this basin could gain about the slope times the manifold's size.
        margin = minimum.gradient_norm * self._geometry.manifold_scale(minimum.point)
        goal = minimum.cost - minimum.cost_noise - margin
        followed = (
            self._follow(trial, goal, minimum.gradient_norm)
            for trial in self._trials(minimum, goal)
        )
        landing = next(filter(None, followed), None)
        self._budget = self._evaluation_limit - objective.cost_evaluations
        if landing:
            distance = arrays.norm(arrays.map_leaves(np.subtract, landing.point, minimum.point))
            yield Move(landing, distance, is_jump=True)

    def _has_budget(self, evaluations: int = 1) -> bool:
        return self._objective.cost_evaluations + evaluations <= self._evaluation_limit

    def _trials(self, minimum: Iterate, goal: float) -> Iterator[Iterate]:
        X, G = minimum.point, minimum.euclidean_gradient
        multipliers, combine = self._geometry.parts(X, self._gaussian(X) if G is None else G)
        total = len(multipliers)
        if total == 0:
            return
        ranks = np.argsort(np.argsort(-multipliers, kind="stable"))

        def reflected(count: int) -> Iterate:
            return self._land(combine(2.0 * (ranks < count)) * -1.0 + self._geometry.coordinates(X))

        best = reflected(1)
        count = 2
        while best.cost < goal and count <= total:
            more = reflected(count)
            if not more.cost < best.cost:
                break
            best = more
            count *= 2
        # A reflection that does not lower the cost is usually still worth a descent, with two
        # exceptions. If it keeps the cost, it is a symmetry of the problem. And if no multiplier is
        # positive, every reflection raises the cost to first order.
        is_symmetry = best.cost - minimum.cost <= minimum.cost - goal
        if best.cost < goal or (multipliers.max() > 0 and not is_symmetry):
            yield best
        count = min(max(self._geometry.fewest_parts(X), round(_REPLACED_SHARE * total)), total)
        while self._has_budget(_TRIALS_PER_ROUND) and self._geometry.manifold.dim > 0:
            trials = (
                self._replaced(minimum, combine, ranks, count) for _ in range(_TRIALS_PER_ROUND)
            )
            yield min(trials, key=lambda trial: trial.cost)

    def _replaced(self, at: Iterate, combine: Callable, ranks: np.ndarray, count: int) -> Iterate:
        """Replace `count` parts, drawn from among the weakest."""
        shuffled = ranks + 0.5 * count * self._random.gumbel(size=len(ranks))
        W = combine(1.0 * (shuffled <= np.sort(shuffled)[count - 1]))
        X = at.point
        Z = at.without_held(self._geometry.tangent(X, self._gaussian(X)))
        nudge = Z * (_NUDGE * self._geometry.manifold_scale(X) / arrays.norm(Z))
        return self._land(nudge - W + self._geometry.coordinates(X))

    def _gaussian(self, template: Point) -> Vector:
        return arrays.gaussian_like(template, self._random)

    def _land(self, ambient: Vector) -> Iterate:
        self._objective.check_time()
        return self._objective.evaluate(self._geometry.nearest(ambient))

    def _follow(self, trial: Iterate, goal: float, target: float) -> Iterate | None:
        """Descend from a trial until it is below `goal`, or is not going to be."""
        if not (trial.cost < goal or self._has_budget()):
            return None
        if not self._objective.differentiate(trial):
            return None
        descent = self._new_descent()
        costs = [math.inf, math.inf, trial.cost]
        with contextlib.suppress(NoStep):
            while trial.cost >= goal and trial.gradient_norm and self._has_budget():
                if abs(costs[-3] - trial.cost) < _HOPELESS * (trial.cost - goal):
                    break
                self._objective.check_time()
                trial = descent.step(trial, target).end
                costs.append(trial.cost)
        return trial if trial.cost < goal else None
