"""How far the values of one run can be trusted: their noise, and whether they are mini-batches."""

import functools

from pymanopt_tgp.evaluation.batches import BatchTest
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.noise import estimate_noise
from pymanopt_tgp.evaluation.objective import Noise, Objective


class Reliability:
    """Tests an objective by evaluating it, and tells it the noise that the tests find."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self._measured_serial = 0  # The `serial` of the iterate of the last measurement.

    @functools.cached_property
    def batches(self) -> BatchTest:
        """The tests for mini-batches. They need the objective's first iterate."""
        return BatchTest(self.objective)

    def measure_noise(self, iterate: Iterate) -> bool:
        """Estimate the noise near an iterate, and apply the estimate to it and to later iterates.

        Returns:
            Whether the iterate's `cost_noise` has risen.
        """
        if self._measured_serial == iterate.serial or not iterate.gradient_norm:
            return False
        self.forget_noise()
        before = iterate.cost_noise
        noise = estimate_noise(self.objective, iterate)
        # The scatter of mini-batches is not noise to be tolerated: it has a status of its own.
        if noise.cost > 1e3 * before and self.batches.test_calls():
            noise = Noise()
        self.objective.assume_noise(noise)
        self._measured_serial = iterate.serial
        iterate.cost_noise = max(before, noise.cost)
        iterate.gradient_noise = max(iterate.gradient_noise, noise.gradient)
        return iterate.cost_noise > before

    def forget_noise(self) -> None:
        """From now on, new iterates have only their rounding error for noise."""
        self.objective.assume_noise(Noise())
        self._measured_serial = 0
