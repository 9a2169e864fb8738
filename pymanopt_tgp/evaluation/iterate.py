"""A point of a run, with what has been computed there."""

import math
from collections.abc import Callable

from pymanopt_tgp.geometry.bounds import HeldEntries
from pymanopt_tgp.support.arrays import Point, Vector


class Iterate:
    """A point with its cost, and with its gradient once `Objective.differentiate` has run.

    Attributes:
        finish: Computes the user's gradient. None once that is done.
        serial: Which cost evaluation of the run this was, counted from 1.
        gradient_norm: In the run's units. `users_gradient_norm` is in the manifold's own metric.
        cost_noise: A smaller change of the cost means nothing. Likewise `gradient_noise`.
        rounding_scale: The length at this point that rounding errors are relative to.
        euclidean_gradient: None unless the objective has been asked to keep it.
        held: The entries that the gradient presses against their bounds. None without a box.
    """

    gradient: Vector
    gradient_norm = math.nan
    users_gradient_norm = math.nan
    euclidean_gradient: Vector | None = None
    held: HeldEntries | None = None
    rounding_scale = 0.0
    cost_noise = 0.0
    gradient_noise = 0.0

    def __init__(
        self, point: Point, cost: float, finish: Callable[[], Vector] | None, serial: int
    ) -> None:
        self.point = point
        self.cost = cost
        self.finish = finish
        self.serial = serial

    def without_held(self, vector: Vector) -> Vector:
        """The vector, with zeros for the entries that are held at a bound here."""
        return vector if self.held is None else self.held.zeroed(vector)
