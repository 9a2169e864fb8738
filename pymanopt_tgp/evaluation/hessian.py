"""Products with the Riemannian Hessian: the user's, else autodiff's, else by differences."""

import math

from pymanopt.manifolds import Product as ProductManifold

from pymanopt_tgp.evaluation.backends.base import Product
from pymanopt_tgp.evaluation.objective import Iterate, Objective
from pymanopt_tgp.geometry.base import PlainGeometry
from pymanopt_tgp.support import arrays, bridge
from pymanopt_tgp.support.arrays import Vector
from pymanopt_tgp.support.status import Halt


class ProbeFailed(Exception):
    """The cost or the gradient is not to be had at a point beside the iterate."""


def difference_step(objective: Objective, iterate: Iterate) -> float:
    """The length that balances the rounding of a forward difference against its truncation."""
    extent = objective.geometry.extent(iterate.point)
    blur = objective.eps * max(iterate.magnitude, extent)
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


def by_differences(objective: Objective, iterate: Iterate) -> Product:
    """Each product costs one cost and one gradient, at a point of the manifold."""
    geometry, point = objective.geometry, iterate.point
    length = difference_step(objective, iterate)

    def product(vector: Vector) -> Vector:
        tau = length / geometry.norm(point, vector)
        moved = geometry.move(point, vector, -tau)
        gradient = probed_gradient(objective, moved)
        if not objective.is_riemannian:
            gradient = geometry.gradient(moved, gradient)
        change = geometry.transport(moved, point, gradient) - iterate.gradient
        if isinstance(geometry, PlainGeometry):
            change = geometry.tangent(point, change)
        return change * (1 / tau)

    return product


class BestHessian:
    """The best source of products that works, found out at the first product of a run."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._given = bridge.given_hessian(objective.problem)
        self._is_exact = True
        if not objective.is_riemannian:
            objective.keep_euclidean_gradient()

    def __call__(self, iterate: Iterate) -> Product:
        chosen: Product | None = None

        def product(vector: Vector) -> Vector:
            nonlocal chosen
            if chosen is None and self._is_exact:
                # Autodiff may lack a second derivative, and a manifold the means to convert one.
                lacking = NotImplementedError if self._given else Exception
                try:
                    chosen = self._exact(iterate)
                    return chosen(vector)
                except Halt:
                    raise
                except lacking:
                    chosen, self._is_exact = None, False
            chosen = chosen or by_differences(self._objective, iterate)
            return chosen(vector)

        return product

    def _exact(self, iterate: Iterate) -> Product:
        objective, point = self._objective, iterate.point
        geometry = objective.geometry
        if self._given and iterate.serial != objective.cost_evaluations:
            objective.raw_gradient(point)  # The user's Hessian may reuse the work of these calls.
        if self._given and self._given[1]:
            function = self._given[0]

            def riemannian(vector: Vector) -> Vector:
                native = function(point, arrays.copied(geometry.to_native(point, vector)))
                return geometry.from_native(point, native, "The Riemannian Hessian")

            return self._counted(riemannian)
        rule = geometry.hessian(point, self._euclidean_gradient(iterate))
        euclidean = self._euclidean(iterate)
        return self._counted(
            lambda vector: rule(vector, geometry.read_gradient(point, euclidean(vector)))
        )

    def _euclidean_gradient(self, iterate: Iterate) -> Vector:
        objective = self._objective
        if iterate.euclidean_gradient is not None:
            return iterate.euclidean_gradient
        returned = objective.problem.euclidean_gradient(iterate.point)
        objective.gradient_evaluations += 1
        return objective.geometry.read_gradient(iterate.point, returned)

    def _euclidean(self, iterate: Iterate) -> Product:
        objective, point = self._objective, iterate.point
        geometry = objective.geometry
        if self._given:
            # pymanopt embeds the vector itself, except on a product.
            function = self._given[0]
            is_product = isinstance(geometry.manifold, ProductManifold)
            convert = geometry.embed if is_product else geometry.to_native
            return lambda vector: function(point, arrays.copied(convert(point, vector)))
        if not objective.backend.has_hessian:
            raise NotImplementedError
        objective.count_evaluation()
        objective.gradient_evaluations += 1
        product = objective.backend.hessian(point)
        return lambda vector: product(geometry.embed(point, vector))

    def _counted(self, product: Product) -> Product:
        def counted(vector: Vector) -> Vector:
            self._objective.check_time()
            self._objective.hessian_evaluations += 1
            return product(vector)

        return counted
