"""The scaling that the user gave, as an option or as the problem's preconditioner."""

from collections.abc import Callable

from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.step.scalings import Scaling
from pymanopt_tgp.support import bridge
from pymanopt_tgp.support.arrays import Point, Vector, copied

Preconditioner = Callable[[Point, Vector], Vector]


def bind_scaling(hook: Callable | None, objective: Objective) -> Preconditioner | None:
    """Make a scaling act on the run's vectors. Users write theirs in pymanopt's coordinates."""
    geometry = objective.geometry
    hook = hook or bridge.preconditioner_of(objective.problem)
    if hook is None:
        return None
    if isinstance(hook, Scaling):
        hook.check_geometry(geometry)
        if geometry.is_ambient:
            return hook

    def scale(point: Point, vector: Vector) -> Vector:
        native = copied(geometry.to_native(point, vector))  # The hook may edit it.
        return geometry.from_native(point, hook(point, native), "The scaling's result")

    return scale
