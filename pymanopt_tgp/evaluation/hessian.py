"""Products with the Riemannian Hessian: the user's, else autodiff's, else by differences."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from pymanopt.manifolds import Product as ProductManifold

from pymanopt_tgp.evaluation.backends.base import Product
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.support import arrays, bridge
from pymanopt_tgp.support.arrays import Vector
from pymanopt_tgp.support.status import Halt

Source = Callable[[Objective, Iterate], Product]


class ProbeFailed(Exception):
    """The cost or the gradient is not to be had at a point beside the iterate."""


def difference_step(objective: Objective, iterate: Iterate) -> float:
    """The length that balances the rounding of a forward difference against its truncation."""
    extent = objective.geometry.difference_scale(iterate.point)
    blur = objective.eps * max(iterate.rounding_scale, extent)
    if objective.noise.curvature:
        blur = max(blur, objective.noise.gradient / objective.noise.curvature)
    return 4 * math.sqrt(blur * extent)


def probed_gradient(objective: Objective, point: Vector) -> Vector:
    """The raw gradient at a point that the run could do without, so no error there may end it."""
    try:
        gradient = objective.raw_gradient(point)
    except Halt:
        raise
    except Exception as error:
        raise ProbeFailed from error
    if gradient is None:
        raise ProbeFailed
    return gradient


class Hessians:
    """The products at each iterate of a run, from the first source in the list that works.

    Args:
        objective: The objective.
        sources: Those to try.
        may_fail: Whether an error in the user's own Hessian only passes it over.
    """

    def __init__(self, objective: Objective, sources: Sequence[Source], may_fail: bool) -> None:
        self._objective, self._sources, self._may_fail = objective, list(sources), may_fail

    def __call__(self, iterate: Iterate) -> Product:
        chosen: Product | None = None

        def product(vector: Vector) -> Vector:
            nonlocal chosen
            while True:
                source = self._sources[0]
                try:
                    chosen = chosen or source(self._objective, iterate)
                    return chosen(vector)
                except (Halt, ProbeFailed):
                    raise
                except Exception as error:
                    # Autodiff may lack a second derivative, and a manifold a formula.
                    is_users = source is given and not isinstance(error, NotImplementedError)
                    if len(self._sources) == 1 or (is_users and not self._may_fail):
                        raise
                    chosen, self._sources = None, self._sources[1:]

        return product


def given(objective: Objective, iterate: Iterate) -> Product:
    geometry, point = objective.geometry, iterate.point
    found = bridge.given_hessian(objective.problem)
    if found is None:
        raise NotImplementedError
    function, is_riemannian = found
    if iterate.serial != objective.cost_evaluations:
        probed_gradient(objective, point)  # The user's Hessian may reuse the work of these calls.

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


def by_autodiff(objective: Objective, iterate: Iterate) -> Product:
    geometry, point = objective.geometry, iterate.point
    if not objective.backend.has_hessian:
        raise NotImplementedError
    rule = geometry.hessian(point, _euclidean_gradient(objective, iterate))
    objective.count_evaluation()
    traced = objective.backend.hessian(point)

    def product(vector: Vector) -> Vector:
        return rule(vector, geometry.read_gradient(point, traced(geometry.embed(point, vector))))

    return _counted(objective, product)


def by_ambient_differences(objective: Objective, iterate: Iterate) -> Product:
    """A tangent step this short stays on the manifold to rounding, so it is not projected."""
    geometry, point = objective.geometry, iterate.point
    if objective.is_riemannian or not geometry.has_projection:
        raise NotImplementedError
    G = iterate.euclidean_gradient
    if G is None:
        objective.keep_euclidean_gradient()  # From the next iterate on.
        return by_differences(objective, iterate)
    rule, length = geometry.hessian(point, G), difference_step(objective, iterate)

    def product(vector: Vector) -> Vector:
        tau = length / geometry.norm(point, vector)
        moved = geometry.embed(point, vector) * tau + point
        moved = list(map(np.asarray, moved)) if isinstance(point, list) else np.asarray(moved)
        return rule(vector, (probed_gradient(objective, moved) - G) * (1 / tau))

    return product


def by_differences(objective: Objective, iterate: Iterate) -> Product:
    """Each product costs one cost and one gradient, on any manifold."""
    geometry, point = objective.geometry, iterate.point
    length = difference_step(objective, iterate)

    def product(vector: Vector) -> Vector:
        tau = length / geometry.norm(point, vector)
        moved = geometry.move(point, vector, -tau)
        gradient = probed_gradient(objective, moved)
        if not objective.is_riemannian:
            gradient = geometry.gradient(moved, gradient)
        change = geometry.transport(moved, point, gradient) - iterate.gradient
        return geometry.tangent(point, change) * (1 / tau)

    return product


DIFFERENCES = (by_ambient_differences, by_differences)


def _euclidean_gradient(objective: Objective, iterate: Iterate) -> Vector:
    if iterate.euclidean_gradient is not None:
        return iterate.euclidean_gradient
    if not objective.is_riemannian:
        objective.keep_euclidean_gradient()
        return arrays.copied(probed_gradient(objective, iterate.point))
    returned = objective.problem.euclidean_gradient(iterate.point)  # Autodiff's, if there is one.
    return objective.geometry.read_gradient(iterate.point, returned)


def _counted(objective: Objective, product: Product) -> Product:
    def counted(vector: Vector) -> Vector:
        objective.check_time()
        objective.hessian_evaluations += 1
        return product(vector)

    return counted
