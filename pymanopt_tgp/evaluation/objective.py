"""The cost function of one run, with what the run has found out about its noise."""

import contextlib
import math
from typing import Any

import numpy as np

from pymanopt_tgp.evaluation.batches import MOST_DRAWS, BatchTest
from pymanopt_tgp.evaluation.evaluator import Evaluator, Noise
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.noise import estimate_noise, rounding_of_point
from pymanopt_tgp.evaluation.start import feasible_start
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Point, map_leaves
from pymanopt_tgp.support.status import Halt, Status


class Objective(Evaluator):
    """An evaluator that can also estimate the noise of the cost, and detect mini-batches.

    Attributes:
        batches: The test for mini-batches. It exists once `first_iterate` has run.
        repeats_calls: Whether `repeat_calls` has been called.
    """

    batches: BatchTest
    repeats_calls = False

    def first_iterate(self, given: Any) -> Iterate:
        """The user's start point, checked and on the manifold, with its cost and gradient."""
        point = feasible_start(self.geometry, given)
        iterate = self._start_at(point)
        is_narrower_than_data = self.gradient_eps < arrays.epsilon(point)
        if is_narrower_than_data and self.cost_evaluations < self.max_evaluations:
            # numpy would promote the point at the first step; doing so now keeps it feasible.
            wide = map_leaves(lambda leaf: leaf.astype(np.result_type(leaf, float)), point)
            self.eps = self.gradient_eps
            iterate = self._start_at(feasible_start(self.geometry, wide))
        self.batches = BatchTest(self, iterate)
        return iterate

    def _start_at(self, point: Point) -> Iterate:
        iterate = self.evaluate(point)
        if iterate.cost == math.inf:
            raise ValueError("The cost is not finite at the initial point")
        try:
            return self.differentiate(iterate)
        except Halt:
            raise ValueError("The gradient is not finite at the initial point") from None

    def repeat_calls(self) -> None:
        """From now on, call the cost at each point until its value stops changing."""
        self.repeats_calls = True
        self.forget_noise()

    def forget_noise(self) -> None:
        """Drop the estimate, because the run has shown that it does not hold any more."""
        self.noise = Noise()

    def _evaluate_cost(self, point: Point | None) -> Iterate:
        iterate = super()._evaluate_cost(point)
        for _ in range(MOST_DRAWS if self.repeats_calls else 0):
            earlier, iterate = iterate.cost, super()._evaluate_cost(point)
            if not abs(iterate.cost - earlier) > 4 * self.eps * abs(earlier):
                break
        return iterate

    def try_differentiate(self, iterate: Iterate) -> bool:
        """Add the gradient to an iterate. False if it is not finite."""
        try:
            self.differentiate(iterate)
        except Halt as halt:
            if halt.status is not Status.NON_FINITE:
                raise
            return False
        return True

    def measure_rounding(self, iterate: Iterate) -> None:
        """Set the gradient's noise to what the rounding of a point with a large offset causes."""
        if not self.noise.cost:  # A full estimate includes this.
            self.noise = Noise(gradient=rounding_of_point(self, iterate))

    def measure_noise(self, iterate: Iterate) -> bool:
        """Estimate the noise near an iterate, and raise its noise levels and later ones to that.

        Returns:
            Whether the iterate's `cost_noise` has risen.
        """
        if self.noise.serial == iterate.serial or not iterate.gradient_norm:
            return False
        found, before = Noise(), iterate.cost_noise
        self.noise = Noise()
        with contextlib.suppress(Halt):  # The user's limit on evaluations.
            noise = estimate_noise(self, iterate)
            # The scatter of mini-batches is not noise to be tolerated: it has a status of its own.
            is_large = noise.cost > 1e3 * before
            found = Noise() if is_large and self.batches.varies_between_calls() else noise
        self.noise = found._replace(serial=iterate.serial)
        iterate.cost_noise = max(before, found.cost)
        iterate.gradient_noise = max(iterate.gradient_noise, found.gradient)
        return iterate.cost_noise > before
