"""`explore`: a local search for lower minima, by steps with large normal components.

It is a form of basin hopping that accepts only lower points, with moves chosen by the Lagrange
multipliers. The point is written as a sum of normal vectors X_i, such as one for each unit column,
which are called its parts. With the Euclidean gradient G, the multiplier of a part is <X_i, G>. The
parts with the largest do least to lower the cost, and are called the weakest. With W their sum and
P the nearest point of the manifold, the trials are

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
from pymanopt_tgp.optimizers.loop import Descent, Minimize
from pymanopt_tgp.optimizers.progress import Progress
from pymanopt_tgp.optimizers.stopping import Stopping
from pymanopt_tgp.support import arrays, seeding
from pymanopt_tgp.support.arrays import Point, Vector
from pymanopt_tgp.support.status import Halt, Status

# Each round replaces this share of the parts, in this many ways, and follows the lowest trial.
_REPLACED_SHARE = 0.2
_TRIALS_PER_ROUND = 5
# The length of Z, as a share of the manifold's size.
_NUDGE = 0.1
# A trial is given up when its last two steps gained less than this share of what it has to gain.
_HOPELESS = 0.1
AT_A_MINIMUM = (Status.CONVERGED, Status.PRECISION_LIMIT, Status.MIN_STEP_SIZE)


class Explorer:
    """One run's exploration.

    Args:
        objective: The objective.
        new_descent: Makes a descent with no history, to follow a trial downhill.
        seed: Fixes the random draws. Without it, the global generator does.
    """

    def __init__(
        self, objective: Objective, new_descent: Callable[[], Descent], seed: int | None
    ) -> None:
        self._geometry = require_projection(objective.geometry, "explore=True")
        self._objective, self._new_descent = objective, new_descent
        self._random = np.random.default_rng(seeding.draw_seed() if seed is None else seed)
        self._budget: float | None = None
        self._evaluation_limit = 0.0
        # A user's Riemannian gradient may be there because autodiff fails on the cost.
        if not objective.is_riemannian:
            objective.keep_euclidean_gradient()

    def minimize(
        self, inner: Minimize, descent: Descent, progress: Progress, stopping: Stopping
    ) -> Status:
        """Descend to a minimum with `inner`, and again after each jump to a lower point."""
        self._stopping = stopping

        def may_go_on() -> bool:
            return not stopping.limit_or_callback(progress)

        while (status := inner(descent, progress, stopping)) in AT_A_MINIMUM:
            jump = self._jump(progress.current, may_go_on)
            if jump is None:
                break
            landing, descent = jump
            progress.record_jump(landing)
            stopping.resume_at(landing)
        return status

    def _jump(
        self, minimum: Iterate, may_go_on: Callable[[], bool]
    ) -> tuple[Iterate, Descent] | None:
        """A point below `minimum` and the descent that goes on from it, if one is found."""
        objective = self._objective
        if self._budget is None:
            # A start at a minimum says nothing of what a descent costs, so there is a floor.
            floor = 12 + 3 * math.sqrt(self._geometry.manifold.dim)
            self._budget = max(objective.cost_evaluations, floor)
        if not may_go_on():
            return None
        self._evaluation_limit = objective.cost_evaluations + self._budget
        # Further descent in this basin could gain about as much as this margin.
        goal = minimum.cost - minimum.cost_noise - minimum.gradient_norm
        with contextlib.suppress(Halt):  # The user's limit on evaluations.
            for trial in self._trials(minimum, goal):
                if found := self._follow(trial, goal, may_go_on):
                    self._budget = self._evaluation_limit - objective.cost_evaluations
                    return found
                if not may_go_on():
                    break
        self._budget = self._evaluation_limit - objective.cost_evaluations
        return None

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

        best, count = reflected(1), 2
        while best.cost < goal and count <= total and (more := reflected(count)).cost < best.cost:
            best, count = more, 2 * count
        # A reflection that keeps the cost is a symmetry. If no multiplier is positive, every
        # reflection raises the cost to first order.
        is_symmetry = best.cost - minimum.cost <= minimum.cost - goal
        if best.cost < goal or (multipliers.max() > 0 and not is_symmetry):
            yield best
        count = min(max(self._geometry.fewest_parts(X), round(_REPLACED_SHARE * total)), total)
        while self._has_budget(_TRIALS_PER_ROUND) and self._geometry.manifold.dim > 0:
            trials = (self._replaced(X, combine, ranks, count) for _ in range(_TRIALS_PER_ROUND))
            yield min(trials, key=lambda trial: trial.cost)

    def _replaced(self, X: Point, combine: Callable, ranks: np.ndarray, count: int) -> Iterate:
        """Replace `count` parts, drawn from among the weakest."""
        shuffled = ranks + 0.5 * count * self._random.gumbel(size=len(ranks))
        W = combine(1.0 * (shuffled <= np.sort(shuffled)[count - 1]))
        Z = self._geometry.tangent(X, self._gaussian(X))
        nudge = Z * (_NUDGE * self._geometry.manifold_scale(X) / arrays.norm(Z))
        return self._land(nudge - W + self._geometry.coordinates(X))

    def _gaussian(self, template: Point) -> Vector:
        return arrays.gaussian_like(template, self._random)

    def _land(self, ambient: Vector) -> Iterate:
        return self._objective.evaluate(self._geometry.nearest(ambient))

    def _follow(
        self, trial: Iterate, goal: float, may_go_on: Callable[[], bool]
    ) -> tuple[Iterate, Descent] | None:
        """Descend from a trial until it is below `goal`, or is not going to be."""
        if trial.cost == math.inf or not (trial.cost < goal or self._has_budget()):
            return None
        descent, costs = self._new_descent(), [math.inf, math.inf, trial.cost]
        try:
            self._objective.differentiate(trial)
            while trial.cost >= goal:
                gain = abs(costs[-3] - trial.cost)
                if gain < _HOPELESS * (trial.cost - goal):
                    return None
                if not (trial.gradient_norm and self._has_budget() and may_go_on()):
                    return None
                trial = descent.step(trial, self._stopping.target).end
                costs.append(trial.cost)
        except Halt:
            return None
        return trial, descent
