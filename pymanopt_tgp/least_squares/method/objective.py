"""The objective of a Levenberg-Marquardt run. Its gradient comes from the Jacobian.

Each call of a residual function counts as a cost evaluation, also for a difference, and each
Jacobian as a gradient.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pymanopt import Problem

from pymanopt_tgp.evaluation.backends.base import Backend, Evaluation
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective, Start
from pymanopt_tgp.evaluation.start import feasible_start
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.least_squares.linearization import probes
from pymanopt_tgp.least_squares.linearization.coordinates import Coordinates
from pymanopt_tgp.least_squares.linearization.linearizer import Linearizer, refuse_large_dense
from pymanopt_tgp.least_squares.linearization.model import Model
from pymanopt_tgp.least_squares.residuals.parts import Definition, Residuals, Values
from pymanopt_tgp.support import arrays, checks
from pymanopt_tgp.support.arrays import Point, Vector
from pymanopt_tgp.support.flags import every
from pymanopt_tgp.support.status import Halt


class _ResidualBackend(Backend):
    keeps_gradients = True

    def __init__(self, definition: Definition, gradient: Callable[[Point, Values], Vector]) -> None:
        self._definition = definition
        self._gradient = gradient
        self._jit = False

    def begin(
        self, jit: bool | None, data_may_change: bool = False, fixed_steps: bool = False
    ) -> None:
        self._jit = bool(jit)

    def bind(self, point: Point) -> Residuals:
        """Prepare for points like this one."""
        self._residuals = Residuals(self._definition, point, self._jit)
        return self._residuals

    def __call__(self, point: Point) -> Evaluation:
        meter = self._definition.meter
        values = meter.call("cost", self._residuals, point) if meter else self._residuals(point)
        return Evaluation(values.cost, lambda: self._gradient(point, values), values)


class LeastSquaresObjective(Objective):
    """An iterate's `residuals` are its `Values`, which get their `model` with the gradient.

    Attributes:
        linearizer: It exists once `first_iterate` has run.
        has_wrong_jacobian: Whether the user's is wrong, and differences cannot stand in.
    """

    backend: _ResidualBackend

    def __init__(
        self,
        problem: Problem,
        geometry: Geometry,
        max_evaluations: float = math.inf,
        deadline: float = math.inf,
    ) -> None:
        super().__init__(problem, geometry, max_evaluations, deadline)
        self._definition: Definition = problem.tgp_residuals
        self.backend = _ResidualBackend(self._definition, self._native_gradient)
        self.is_riemannian = True
        self.has_wrong_jacobian = False
        self._checked: Values | None = None

    def first_iterate(self, given: Any, name: str = "the initial point") -> Iterate:
        """If the limit on evaluations allows no Jacobian, the gradient's norm is NaN."""
        point = feasible_start(self.geometry, given)
        residuals = self.backend.bind(point)
        iterate = self.evaluate(point)
        residuals.require_finite(iterate.residuals, name)
        if iterate.cost == math.inf:
            raise ValueError(f"The cost is not finite at {name}: the squared residuals overflow")
        is_narrower_than_data = max(part.eps for part in residuals.parts) < arrays.epsilon(point)
        if is_narrower_than_data and self.cost_evaluations < self.max_evaluations:
            wide = arrays.map_leaves(lambda leaf: leaf.astype(np.result_type(leaf, float)), point)
            return self.first_iterate(self.geometry.make_feasible(wide, name), name)
        unknowns = int(self.geometry.manifold.dim)
        count = len(iterate.residuals.flat)
        if not (self._definition.jacobian or all(part.picks for part in residuals.parts)):
            refuse_large_dense(unknowns, count)
        self.linearizer = Linearizer(residuals, Coordinates(self.geometry, point), self._call)
        self.eps = self.linearizer.eps
        self._has_started = True
        try:
            self._differentiate_start(iterate, name)
        except Halt:
            iterate.residuals.model = None
        self.start = Start(point, iterate.cost, iterate.gradient_norm, iterate.serial)
        return iterate

    def _differentiate_start(self, iterate: Iterate, name: str) -> None:
        probes.refuse_mixed_terms(self.linearizer, iterate.residuals)
        linearizer = self.linearizer
        is_finite = self.relinearize(iterate)
        source = self._source_of_derivatives()
        if not is_finite and linearizer.has_derivatives and linearizer.use_differences():
            checks.warn(f"{source} is not finite at {name}. Differences are used in its place")
            is_finite = self.relinearize(iterate)
        if not is_finite:
            raise ValueError(
                f"The Jacobian is not finite at {name}. Start where the residuals have derivatives"
            ) from self.domain_error
        if self.linearizer.is_dense:
            refuse_large_dense(self.linearizer.at.count, len(iterate.residuals.flat))
        self.check_jacobian(iterate)

    def _source_of_derivatives(self) -> str:
        return "The problem's jacobian" if self.linearizer.given else "The Jacobian from autodiff"

    def _call(self, function: Callable, *arguments: Any) -> Any:
        """One counted call for a derivative or a test. None outside the function's domain."""
        self.count_evaluation()
        if self.gradient_evaluations > 1:
            self.check_time()
        meter = self._definition.meter
        try:
            return meter.call("cost", function, *arguments) if meter else function(*arguments)
        except Exception as error:
            self._record_domain_error(error)
            return None

    def _model(self, point: Point, values: Values) -> Model | None:
        """None unless the Jacobian is finite."""
        self.gradient_evaluations += 1
        try:
            model = self.linearizer(point, values)
        except Exception as error:
            self._record_domain_error(error)
            return None
        is_finite = every(np.isfinite(model.norms + model.gradient))
        return model if is_finite else None

    def _native_gradient(self, point: Point, values: Values) -> Vector:
        self.gradient_evaluations -= 1  # The caller has counted it.
        model = self._model(point, values)
        if model is None:
            raise FloatingPointError("The Jacobian is not finite")
        return self.geometry.to_native(point, model.coordinates.vector(model.projected_gradient()))

    def differentiate(self, iterate: Iterate) -> bool:
        finish, iterate.finish = iterate.finish, None
        if finish and iterate.cost < math.inf and not self.relinearize(iterate):
            iterate.cost = math.inf
        return iterate.cost < math.inf

    def relinearize(self, iterate: Iterate) -> bool:
        """Give an iterate a new model and gradient. False, with no change, unless finite."""
        model = self._model(iterate.point, iterate.residuals)
        if model is None:
            return False
        gradient = model.projected_gradient()
        iterate.finish = None
        iterate.residuals.model = model
        iterate.gradient = model.coordinates.vector(gradient)
        iterate.gradient_norm = iterate.users_gradient_norm = arrays.norm(gradient)
        iterate.rounding_scale = self.geometry.rounding_scale(iterate.point)
        iterate.cost_noise = 2 * self.eps * float(np.abs(model.residuals).dot(model.magnitudes))
        if self.bounds:
            iterate.held = self.bounds.held(iterate.point, iterate.gradient, True)
        if self._definition.meter:
            self._definition.meter.note_gradient(iterate.gradient_norm)
        return True

    def check_jacobian(self, iterate: Iterate) -> bool:
        """Compare derivatives with differences. Returns whether those now take their place."""
        linearizer = self.linearizer
        values = iterate.residuals
        if not linearizer.has_derivatives or self.has_wrong_jacobian or values is self._checked:
            return False
        self._checked = values
        linearizer.at = values.model.coordinates
        error = probes.error_of_jacobian(linearizer, values, values.model)
        if not error:
            return False
        source = self._source_of_derivatives()
        self.has_wrong_jacobian = not linearizer.use_differences()
        remedy = "Correct it" if self.has_wrong_jacobian else "They are used in its place"
        checks.warn(
            f"{source} disagrees with differences of the residuals, by {error:.2%}. {remedy}"
        )
        return not self.has_wrong_jacobian and self.relinearize(iterate)

    def measure_noise(self, iterate: Iterate) -> None:
        """Let later models allow for the noise of the residuals near this iterate."""
        linearizer = self.linearizer
        linearizer.at = iterate.residuals.model.coordinates
        noise = probes.measured_noise(linearizer, iterate.residuals)
        linearizer.excess = None if noise is None else noise / self.eps
        linearizer.intervals.reset(linearizer.at)
