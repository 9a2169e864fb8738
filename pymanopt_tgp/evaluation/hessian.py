"""Products with the Riemannian Hessian: the user's, else autodiff's, else by finite differences.

    Hess f(x)[v] = P(H v) + W(v, G)

G and H are the Euclidean gradient and Hessian, P projects onto the tangent space, and W is the
Weingarten map. By differences, H v is (G(x + t v) - G(x)) / t.

The user's and autodiff's products are compared with differences, at the 1st, 4th, 16th, ...
iterate, since autodiff can silently drop the terms that it cannot differentiate twice.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from pymanopt.manifolds import Product as ProductManifold

from pymanopt_tgp.evaluation.backends.base import HessianProduct
from pymanopt_tgp.evaluation.hessian_check import DifferenceCheck
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.support import arrays, bridge, checks
from pymanopt_tgp.support.arrays import Vector
from pymanopt_tgp.support.domain import PROGRAMMING_ERRORS, is_domain_error
from pymanopt_tgp.support.status import Halt

Source = Callable[[Objective, Iterate], HessianProduct]


class ProbeFailed(Exception):
    """The cost or the gradient cannot be evaluated at a point near the iterate."""


def difference_step(objective: Objective, iterate: Iterate) -> float:
    """The length that balances the rounding of a forward difference against its truncation."""
    scale = objective.geometry.difference_scale(iterate.point)
    resolution = objective.eps * max(iterate.rounding_scale, scale) * objective.geometry.condition
    if objective.noise.curvature:
        resolution = max(resolution, objective.noise.gradient / objective.noise.curvature)
    return 4 * math.sqrt(resolution) * math.sqrt(scale)


def probed_gradient(objective: Objective, point: Vector, with_cost: bool = True) -> Vector:
    """The raw gradient at a point that may lie off the manifold; else `ProbeFailed`.

    pymanopt never passes such a point, so a function that refuses it is not at fault.
    """
    try:
        return _gradient_at(objective, point, with_cost)
    except (Halt, ProbeFailed, *PROGRAMMING_ERRORS):
        raise
    except Exception as error:
        if all(factor.has_linear_factor for factor in objective.geometry.factors):
            raise  # No probe leaves a linear space.
        raise ProbeFailed from error


def _gradient_at(objective: Objective, point: Vector, with_cost: bool = True) -> Vector:
    gradient = objective.raw_gradient(point, with_cost)
    if gradient is None:
        raise ProbeFailed
    return gradient


@dataclass
class _Record:
    """What one run has found out about one source of products."""

    serial: int = 0  # Of the iterate at which it was first used, where that matters.
    iterates: int = 0  # At how many it was used.
    next_check: float = 1
    is_rejected: bool = False


class Hessians:
    """The products at each iterate of a run, from the first source in the list that works.

    Args:
        objective: The objective.
        sources: Those to try. The last is used as it is.
        may_fail: Whether the user's own Hessian is passed over if it is wrong or raises, as suits
            a method that can do without. That gives a warning, and a typo is still raised.
    """

    def __init__(self, objective: Objective, sources: Sequence[Source], may_fail: bool) -> None:
        self._objective, self._sources, self._may_fail = objective, list(sources), may_fail

    def __call__(self, iterate: Iterate) -> HessianProduct:
        chosen: HessianProduct | None = None

        def product(vector: Vector) -> Vector:
            nonlocal chosen
            while True:
                source, has_fallback = self._sources[0], len(self._sources) > 1
                is_checked = has_fallback and source not in DIFFERENCES
                try:
                    if chosen is None and is_checked:
                        chosen, image = self._first_product(source, iterate, vector)
                    else:
                        chosen = chosen or source(self._objective, iterate)
                        image = chosen(vector)
                    if is_checked and not arrays.is_finite(image):
                        raise FloatingPointError("it is not finite")
                    return image
                except (Halt, ProbeFailed, UserWarning):
                    raise
                except Exception as error:
                    if not (has_fallback and self._passes_over(source, error)):
                        raise
                    chosen, self._sources = None, self._sources[1:]

        return product

    def _record(self, source: Source) -> _Record:
        return self._objective.hessian_records.setdefault(source, _Record())

    def _first_product(
        self, source: Source, iterate: Iterate, vector: Vector
    ) -> tuple[HessianProduct, Vector]:
        """The source's product at this iterate and its value, compared with differences if due."""
        objective, record = self._objective, self._record(source)
        found = bridge.given_hessian(objective.problem) if source is given else None
        if record.is_rejected or not (found if source is given else objective.backend.has_hessian):
            raise NotImplementedError
        record.iterates += 1
        check = None
        if record.iterates >= record.next_check:
            # Near a minimum, a vector made of gradients is largely rounding error, and not tangent.
            vector = objective.geometry.tangent(iterate.point, vector)
            if objective.geometry.norm(iterate.point, vector):
                record.next_check *= 4
                check = _begin_check(objective, iterate, vector, not (found and found[1]))
        product = source(objective, iterate)
        image, evaluations = product(vector), objective.cost_evaluations
        if check and arrays.is_finite(image) and (error := check.error(image)):
            record.next_check = math.inf  # One warning is enough.
            if source is given:
                checks.warn(
                    "The problem's Hessian disagrees with differences of its gradient, by "
                    f"{error:.0%}. Correct it or leave it out, unless it is meant to approximate"
                )
            if source is not given or self._may_fail:
                raise FloatingPointError(f"it disagrees with them by {error:.0%}")
        if objective.cost_evaluations > evaluations:
            product = source(objective, iterate)  # The check has overwritten work that it may use.
        return product, image

    def _passes_over(self, source: Source, error: Exception) -> bool:
        """Whether the next source takes over after this error. If so, a verbose run says why."""
        if isinstance(error, NotImplementedError) and not error.args:
            return True  # There is no such Hessian, or no formula for it on this manifold.
        if not (isinstance(error, NotImplementedError) or is_domain_error(error)):
            if source is given and self._may_fail and not isinstance(error, PROGRAMMING_ERRORS):
                checks.warn(f"The problem's Hessian is not used, since it raised {error!r}")
            # Autodiff raises all kinds of errors where an operation has no second derivative.
            elif source is not by_autodiff or isinstance(error, NameError):
                return False
        if source not in DIFFERENCES:
            self._record(source).is_rejected = True
            if self._objective.is_verbose:
                name = "The problem's Hessian" if source is given else "The Hessian from autodiff"
                reason = str(error).partition("\n")[0] or type(error).__name__
                print(f"{name} is set aside, and differences of gradients stand in: {reason}")
        return True


def _begin_check(
    objective: Objective, iterate: Iterate, vector: Vector, is_euclidean: bool
) -> DifferenceCheck:
    rule = None
    if is_euclidean and objective.geometry.is_plain and not objective.is_riemannian:
        objective.keep_euclidean_gradient()
        iterate.euclidean_gradient = _euclidean_gradient(objective, iterate)
        rule = objective.geometry.hessian(iterate.point, iterate.euclidean_gradient)
    norm = objective.geometry.norm(iterate.point, vector)
    tau = _multiple(difference_step(objective, iterate), norm)
    return DifferenceCheck(objective, iterate, vector, tau, rule)


def given(objective: Objective, iterate: Iterate) -> HessianProduct:
    """The user's Euclidean or Riemannian Hessian."""
    geometry, point = objective.geometry, iterate.point
    found = bridge.given_hessian(objective.problem)
    if found is None:
        raise NotImplementedError
    function, is_riemannian = found
    if iterate.serial != objective.cost_evaluations:
        _gradient_at(objective, point)  # The user's Hessian may reuse the work of these calls.

    def riemannian(vector: Vector) -> Vector:
        native = function(point, arrays.copied(geometry.to_native(point, vector)))
        return geometry.from_native(point, native, "The Riemannian Hessian")

    if is_riemannian:
        return _counted(objective, riemannian)
    # pymanopt embeds the vector itself, except on a product.
    convert = (
        geometry.embed if isinstance(geometry.manifold, ProductManifold) else geometry.to_native
    )
    rule = geometry.hessian(point, _euclidean_gradient(objective, iterate))

    def euclidean(vector: Vector) -> Vector:
        returned = function(point, arrays.copied(convert(point, vector)))
        return rule(vector, geometry.read_gradient(point, returned, "The Euclidean Hessian"))

    return _counted(objective, euclidean)


def by_autodiff(objective: Objective, iterate: Iterate) -> HessianProduct:
    """The second derivative of the cost, from its backend."""
    geometry, point = objective.geometry, iterate.point
    if not objective.backend.has_hessian:
        raise NotImplementedError
    rule = geometry.hessian(point, _euclidean_gradient(objective, iterate))
    objective.count_evaluation()
    traced = objective.backend.hessian(point)

    def product(vector: Vector) -> Vector:
        return rule(vector, geometry.read_gradient(point, traced(geometry.embed(point, vector))))

    return _counted(objective, product)


def by_ambient_differences(objective: Objective, iterate: Iterate) -> HessianProduct:
    """Differences of Euclidean gradients. So short a tangent step needs no retraction."""
    geometry, point = objective.geometry, iterate.point
    if objective.is_riemannian or not geometry.has_nearest_point:
        raise NotImplementedError
    # G is kept from the next iterate on. If `explore` has kept it all along, that changes no step.
    objective.keep_euclidean_gradient()
    first = objective.hessian_records.setdefault(by_ambient_differences, _Record(iterate.serial))
    if (G := iterate.euclidean_gradient) is None or iterate.serial == first.serial:
        return by_differences(objective, iterate)
    rule, length = geometry.hessian(point, G), difference_step(objective, iterate)

    def product(vector: Vector) -> Vector:
        tau = _multiple(length, geometry.norm(point, vector))
        moved = geometry.embed(point, vector) * tau + point
        moved = list(map(np.asarray, moved)) if isinstance(point, list) else np.asarray(moved)
        return rule(vector, (_gradient_at(objective, moved) - G) * (1 / tau))

    return product


def by_differences(objective: Objective, iterate: Iterate) -> HessianProduct:
    """Differences of Riemannian gradients, with a retraction and a transport, on any manifold."""
    geometry, point = objective.geometry, iterate.point
    length = difference_step(objective, iterate)

    def product(vector: Vector) -> Vector:
        tau = _multiple(length, geometry.norm(point, vector))
        moved = geometry.move(point, vector, -tau)
        gradient = _gradient_at(objective, moved)
        if not objective.is_riemannian:
            gradient = geometry.gradient(moved, gradient)
        change = geometry.transport(moved, point, gradient) - iterate.gradient
        return geometry.tangent(point, change) * (1 / tau)

    return product


DIFFERENCES = (by_ambient_differences, by_differences)


def _multiple(length: float, norm: float) -> float:
    """The factor that gives this length to a vector of this norm, unless it underflows."""
    if not (norm and length / norm > 0):
        raise ProbeFailed
    return length / norm


def _euclidean_gradient(objective: Objective, iterate: Iterate) -> Vector:
    if iterate.euclidean_gradient is not None:
        return iterate.euclidean_gradient
    if not objective.is_riemannian:
        objective.keep_euclidean_gradient()
        return arrays.copied(_gradient_at(objective, iterate.point))
    returned = objective.problem.euclidean_gradient(iterate.point)  # Autodiff's, if there is one.
    return objective.geometry.read_gradient(iterate.point, returned)


def _counted(objective: Objective, product: HessianProduct) -> HessianProduct:
    def counted(vector: Vector) -> Vector:
        objective.check_time()
        objective.hessian_evaluations += 1
        return product(vector)

    return counted
