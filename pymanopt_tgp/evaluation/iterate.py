"""A point with its cost and gradient, and the levels of noise in them."""

from collections.abc import Callable

from pymanopt_tgp.support.arrays import Point, Vector


class Iterate:
    """A point with its cost, and its gradient once `Evaluator.differentiate` has run.

    Attributes:
        cost_noise: A smaller change of the cost means nothing. Likewise `gradient_noise`.
        rounding_scale: The length at this point that rounding errors are relative to.
        finish: Computes the user's gradient. None once that is done.
        serial: Which cost evaluation of the run this was, counted from 1.
        euclidean_gradient: None unless the objective has been asked to keep it.
    """

    __slots__ = (
        "cost",
        "cost_noise",
        "euclidean_gradient",
        "finish",
        "gradient",
        "gradient_noise",
        "gradient_norm",
        "point",
        "rounding_scale",
        "serial",
    )
    gradient: Vector
    gradient_norm: float
    euclidean_gradient: Vector | None
    rounding_scale: float
    cost_noise: float
    gradient_noise: float

    def __init__(
        self, point: Point, cost: float, finish: Callable[[], Vector] | None, serial: int
    ) -> None:
        self.point = point
        self.cost = cost
        self.finish = finish
        self.serial = serial
