"""The cost and its derivatives as functions of the point, for optimizers that know no residuals.

They keep nothing from call to call but what depends on shapes alone, so threads can share them.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymanopt

from pymanopt_tgp.geometry.bases import with_real_entries
from pymanopt_tgp.geometry.bounds import bounds_of
from pymanopt_tgp.geometry.registry import geometry_of
from pymanopt_tgp.least_squares.linearization.coordinates import Coordinates
from pymanopt_tgp.least_squares.linearization.given import GivenJacobian
from pymanopt_tgp.least_squares.linearization.linearizer import Linearizer
from pymanopt_tgp.least_squares.linearization.model import Accuracy, Model
from pymanopt_tgp.least_squares.residuals.evaluator import Evaluator
from pymanopt_tgp.least_squares.residuals.libraries import Library
from pymanopt_tgp.least_squares.residuals.parts import Definition, Residuals
from pymanopt_tgp.least_squares.residuals.selection import Pick
from pymanopt_tgp.support import arrays, bridge
from pymanopt_tgp.support.arrays import Point, Vector


class PlainProblem(pymanopt.Problem):
    """A problem in numpy. Its gradient is Euclidean where that is known, and else Riemannian."""

    def __init__(self, definition: Definition) -> None:
        manifold = definition.manifold
        self._definition = definition
        self._known: dict[tuple, Residuals] = {}
        self._is_checked = False
        geometry = geometry_of(manifold)
        is_flat = all(factor.has_linear_factor for factor in geometry.factors)
        # Constraints on a box need the slopes at its bounds, which a Riemannian gradient lacks. On
        # an embedded factor, the tangent part stands for the Euclidean gradient.
        needs_all_slopes = geometry.is_ambient and bounds_of(geometry) is not None
        self._is_euclidean = bool(definition.jacobian) or is_flat or needs_all_slopes
        decorate = pymanopt.function.numpy(manifold)

        def of_arguments(function: Callable[[Point], Any]) -> Callable:
            return decorate(lambda *arguments: function(bridge.from_arguments(manifold, arguments)))

        gradient = of_arguments(self._euclidean_gradient_at) if self._is_euclidean else None
        super().__init__(manifold, of_arguments(self._cost_at), euclidean_gradient=gradient)

    def _residuals(self, point: Point) -> Residuals:
        key = tuple((leaf.shape, leaf.dtype) for leaf in arrays.leaves(point))
        if key not in self._known:
            self._known[key] = Residuals(self._definition, point)
        return self._known[key]

    def _cost_at(self, point: Point) -> Any:
        point = _floating(point)
        residuals = self._residuals(point)
        cost = residuals(point).cost
        is_single = residuals.eps > 1e-10
        return np.float32(cost) if is_single else np.float64(cost)

    def _model(self, point: Point) -> Model:
        evaluator = Evaluator(self._definition)
        evaluator.residuals = self._residuals(point)
        values = evaluator.residuals(point)
        linearizer = Linearizer(evaluator, geometry_of(self.manifold), values)
        with np.errstate(all="ignore"):
            if not self._is_checked:
                linearizer.refuse_mixed_terms(values)
                self._is_checked = True
            model = linearizer.model(values, Accuracy.FINE)
        if model is None:
            raise evaluator.domain_error or FloatingPointError("The Jacobian is not finite")
        return model

    def _euclidean_gradient_at(self, point: Point) -> Any:
        """As the list of arrays that pymanopt expects, if the point has several."""
        point = _floating(point)
        if self._definition.jacobian:
            residuals = self._residuals(point)
            values = residuals(point)
            weights = values.weights()
            slopes = values.flat if weights is None else values.flat * weights**2
            matrix = GivenJacobian(self._definition, residuals.parts[0], point).of_entries(point)
            gradient = with_real_entries(point, matrix.T @ slopes)
        else:
            model = self._model(point)
            gradient = model.coordinates.vector(model.gradient)
        if self.manifold.point_layout == 1:
            return gradient
        return list(bridge.to_arguments(self.manifold, gradient))

    @property
    def riemannian_gradient(self) -> Callable[[Point], Vector]:
        return super().riemannian_gradient if self._is_euclidean else self._riemannian_gradient_at

    def _riemannian_gradient_at(self, point: Point) -> Vector:
        model = self._model(_floating(point))
        at = model.coordinates
        return at.geometry.to_native(at.point, at.vector(model.gradient * ~model.is_held()))

    def riemannian_hessian(self, point: Point, tangent_vector: Vector) -> Vector:
        """By a difference of gradients, over a step that is short for each coordinate."""
        model = self._model(_floating(point))
        at = model.coordinates
        geometry = at.geometry
        is_free = ~model.is_held()
        direction = is_free * at.of(geometry.from_native(at.point, tangent_vector, "The vector"))
        lengths = np.fmin(model.reach, np.maximum(at.sizes, 1))
        rate = np.max(np.abs(direction) / np.where(lengths > 0, lengths, 1), initial=0)
        t = max(model.least_error, 1e-12) ** 0.5 / (rate or 1)
        has_room = np.abs(t * direction) <= np.where(direction > 0, at.above, at.below)
        product = np.zeros(at.count)
        for part, step in ((direction * has_room, t), (direction * ~has_room, -t)):
            if part.any():  # Coordinates that would cross a bound move the other way.
                product += (self._carried_gradient(at, step * part) - model.gradient) / step
        return geometry.to_native(at.point, at.vector(product * is_free))

    def _carried_gradient(self, at: Coordinates, step: np.ndarray) -> np.ndarray:
        """The gradient after a step, in the coordinates before it."""
        model = self._model(at.moved(step))
        there = model.coordinates
        # The two points have geometries of their own, so the vector passes through pymanopt's form.
        native = there.geometry.to_native(there.point, there.vector(model.gradient))
        gradient = at.geometry.from_native(there.point, native, "The gradient")
        return at.of(at.geometry.transport(there.point, at.point, gradient))


def _floating(point: Point) -> Point:
    """The point, with floating-point numpy arrays in place of other arrays."""

    def convert(leaf: Any) -> Any:
        if not arrays.is_numeric(leaf):
            return leaf
        return np.asarray(leaf, np.result_type(leaf, np.float32))

    return arrays.map_leaves(convert, point)


def traceable_cost(definition: Definition, library: Library) -> Callable:
    """The cost as a function of its arguments, written in the library's own operations."""
    known: dict[tuple, list[list[Pick] | None]] = {}

    def picks_for(arguments: Sequence[Any]) -> list[list[Pick] | None]:
        key = tuple((tuple(each.shape), _is_complex(each)) for each in arguments)
        if key not in known:
            like = [np.zeros(shape, complex if is_complex else float) for shape, is_complex in key]
            point = bridge.from_arguments(definition.manifold, like)
            known[key] = [part.picks for part in Residuals(definition, point).parts]
        return known[key]

    def cost(*arguments: Any) -> Any:
        xp = library.xp
        total = 0.0
        for source, picks in zip(definition.sources, picks_for(arguments), strict=True):
            taken = [_traced_pick(pick, arguments, xp) for pick in picks] if picks else arguments
            values = library.as_array(source.function(*taken))
            squares = xp.real(values * xp.conj(values)) if _is_complex(values) else values * values
            if picks and squares.ndim > 1:
                squares = xp.sum(squares, tuple(range(1, squares.ndim)))
            total = total + xp.sum(source.loss.costs(squares, xp))
        return total

    return cost


def _is_complex(array: Any) -> bool:
    return "complex" in str(getattr(array, "dtype", type(array)))


def _traced_pick(pick: Pick, arguments: Sequence[Any], xp: Any) -> Any:
    """`Pick.take` in another library."""
    flat = [xp.ravel(each) for each in arguments]
    parts = [xp.ravel(xp.stack([xp.real(a), xp.imag(a)], 1)) if _is_complex(a) else a for a in flat]
    entries = xp.concatenate(parts)
    if pick.dtype.kind == "c":
        return entries[pick.numbers] + 1j * entries[pick.numbers + 1]
    return entries[pick.numbers]
