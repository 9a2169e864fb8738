"""The cost and the Riemannian gradient: checked, counted and computed once for each point.

After the start, the run chooses the points. An error of arithmetic or linear algebra at such a
point means that it lies outside the function's domain, and counts as an infinite cost. Every other
error is raised as it is.
"""

import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from pymanopt import Problem

from pymanopt_tgp.evaluation.backends import backend_of
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.geometry.registry import require_projection
from pymanopt_tgp.support import arrays, bridge
from pymanopt_tgp.support.arrays import Point, Vector
from pymanopt_tgp.support.domain import is_domain_error
from pymanopt_tgp.support.returned import to_scalar
from pymanopt_tgp.support.status import Halt, Status

# How many machine epsilons of error a computed cost or gradient is taken to carry.
_ROUNDING = 16.0


class Noise(NamedTuple):
    """Estimated noise: changes of the cost or the gradient below these levels mean nothing.

    Attributes:
        curvature: How fast the gradient changed along itself. Infinite if that was unclear.
        serial: That of the iterate at which it was estimated.
    """

    cost: float = 0.0
    gradient: float = 0.0
    curvature: float = math.inf
    serial: int = 0


class Evaluator:
    """Calls the user's functions for one run.

    Args:
        problem: The problem.
        geometry: The geometry of its manifold.
        max_evaluations: The limit on cost evaluations.
        deadline: The value of `time.perf_counter` after which no curvature is probed.
        is_verbose: Whether to print a change of the source of Hessian products.

    Attributes:
        eps: The machine epsilon of the least precise type among point, cost and gradient.
        noise: The latest estimate of the noise beyond that rounding error. See `Objective`.
        domain_error: The latest error that was taken for an infinite cost.
        domain_error_serial: The count of cost evaluations at that time.
        differentiates_trials: Whether each trial gets its gradient at once. True after the gradient
            has raised at a finite cost, so that the line search rejects such points.
        hessian_records: What the run has found out about each source of Hessian products.
    """

    def __init__(
        self,
        problem: Problem,
        geometry: Geometry,
        max_evaluations: float,
        deadline: float,
        is_verbose: bool = False,
    ) -> None:
        self.geometry = geometry
        self.preconditioner = bridge.preconditioner_of(problem)
        self.cost_evaluations = 0
        self.gradient_evaluations = 0
        self.max_evaluations = max_evaluations
        self.hessian_evaluations = 0
        self._created, self._deadline = time.perf_counter(), deadline
        self.eps = 0.0
        self.gradient_eps = 1.0
        self.noise = Noise()
        self.problem = problem
        self.backend = backend_of(problem)
        self.is_riemannian = bridge.has_own_riemannian_gradient(problem)
        self.domain_error: Exception | None = None
        self.domain_error_serial = 0
        self.differentiates_trials = False
        self.hessian_records: dict[Callable, Any] = {}
        self.is_verbose = is_verbose
        self._has_started = False
        self._keeps_euclidean = False
        self._largest_cost = 0.0
        self._visited: set[int] = set()

    def keep_euclidean_gradient(self) -> bool:
        """Store the Euclidean gradient in each iterate. False if the problem has none."""
        self._keeps_euclidean = bridge.euclidean_gradient_of(self.problem) is not None
        return self._keeps_euclidean

    def require_new(self, point: Point, origin: Point) -> None:
        """Halt if a step at the level of rounding has led to a point that was seen before."""
        self._visited.add(arrays.fingerprint(origin))
        fingerprint = arrays.fingerprint(point)
        if fingerprint in self._visited:
            raise Halt(Status.PRECISION_LIMIT)
        self._visited.add(fingerprint)

    def check_time(self) -> None:
        """Halt after the deadline. Work that takes many evaluations within a step calls this."""
        if time.perf_counter() >= self._deadline:
            raise Halt(Status.MAX_TIME)

    def has_time_for(self, evaluations: float) -> bool:
        """Whether this much work, at the run's speed so far, would end before the deadline."""
        now = time.perf_counter()
        each = (now - self._created) / (self.gradient_evaluations + self.hessian_evaluations)
        return now + evaluations * each < self._deadline

    def count_evaluation(self) -> None:
        if self.cost_evaluations >= self.max_evaluations:
            raise Halt(Status.MAX_COST_EVALUATIONS)
        self.cost_evaluations += 1

    def evaluate(self, point: Point | None) -> Iterate:
        """The cost at a point; infinite if it is not finite, or a step has led to no point."""
        iterate = self._evaluate_cost(point)
        if self.differentiates_trials and iterate.cost < math.inf:
            try:
                self.differentiate(iterate)
            except Halt:
                iterate.cost = math.inf
        return iterate

    def evaluate_again(self, outdated: Iterate) -> Iterate | None:
        """As `probe`, at the same point. At the limit it is allowed, and not counted."""
        if self.cost_evaluations >= self.max_evaluations:
            self.cost_evaluations -= 1
        return self.probe(outdated.point)

    def _record_domain_error(self, error: Exception) -> None:
        """Remember an error that means a point outside the domain, and raise any other."""
        if not (self._has_started and is_domain_error(error)):
            raise error
        self.domain_error, self.domain_error_serial = error, self.cost_evaluations

    def _evaluate_cost(self, point: Point | None) -> Iterate:
        if point is None:
            return Iterate(None, math.inf, None, 0)
        self.count_evaluation()
        try:
            value, finish = self.backend(point)
        except Exception as error:
            self._record_domain_error(error)
            return Iterate(point, math.inf, None, self.cost_evaluations)
        cost = float(value) if isinstance(value, float) else self._to_real(value)
        return Iterate(
            point, cost if math.isfinite(cost) else math.inf, finish, self.cost_evaluations
        )

    def _to_real(self, value: object) -> float:
        number, eps = to_scalar(value)
        self.eps = max(self.eps, eps)
        if not math.isfinite(abs(number)):
            return math.inf
        self._largest_cost = max(self._largest_cost, abs(number.real))
        if abs(number.imag) > math.sqrt(eps) * self._largest_cost + 1e3 * eps:
            raise ValueError(f"The cost must be real, but returned the complex number {number}")
        return number.real

    def differentiate(self, iterate: Iterate) -> Iterate:
        """Add the gradient to an iterate, if it has none yet."""
        if iterate.finish is None:
            return iterate
        geometry, point = self.geometry, iterate.point
        if iterate.serial != self.cost_evaluations and not self.backend.keeps_gradients:
            iterate.finish = self._evaluate_cost(point).finish or iterate.finish
        self.gradient_evaluations += 1
        try:
            returned, iterate.finish = iterate.finish(), None
        except Exception as error:
            self._record_domain_error(error)
            self.differentiates_trials = True
            raise Halt(Status.NON_FINITE) from None
        self._has_started = True
        if self.is_riemannian:
            whole = None
            gradient = geometry.from_native(point, returned, "The Riemannian gradient")
            size = geometry.norm(point, gradient)
            gradient = geometry.tangent(point, gradient)
        else:
            whole = geometry.read_gradient(point, returned)
            gradient = geometry.gradient(point, whole)
        iterate.gradient = gradient
        iterate.gradient_norm = geometry.norm(point, gradient)
        if self.gradient_evaluations == 1:
            self.gradient_eps = arrays.epsilon(returned)
            self.eps = max(self.eps, self.gradient_eps, arrays.epsilon(point))
        # Rounding in the point acts through the whole gradient, normal part included.
        if not self.is_riemannian:
            size = geometry.gradient_size(point, whole, iterate.gradient_norm)
        iterate.gradient_noise = max(_ROUNDING * self.eps * size, self.noise.gradient)
        iterate.rounding_scale = geometry.rounding_scale(point)
        rounding = _ROUNDING * self.eps * (abs(iterate.cost) + size * iterate.rounding_scale)
        iterate.cost_noise = max(rounding, self.noise.cost)
        if not iterate.gradient_norm + rounding < math.inf:
            raise Halt(Status.NON_FINITE)
        iterate.euclidean_gradient = None
        if self._keeps_euclidean and self.is_riemannian:
            iterate.euclidean_gradient = self._completed_by_autodiff(iterate)
        elif self._keeps_euclidean:
            iterate.euclidean_gradient = arrays.copied(whole)
        return iterate

    def probe(self, point: Point | None) -> Iterate | None:
        """Cost and gradient at a point that is no step of the run; None unless both are finite."""
        iterate = self._evaluate_cost(point)
        if iterate.cost == math.inf:
            return None
        try:
            return self.differentiate(iterate)
        except Halt:
            return None

    def raw_gradient(self, point: Point | None, with_cost: bool = True) -> Vector | None:
        """The user's gradient with nothing projected out; None outside the cost's domain.

        It may be the user's own buffer. A Riemannian one is in the geometry's coordinates. The cost
        is called first, since it tells the domain and the gradient may reuse its work. Only a
        backend that `has_separate_gradient` can leave that out.
        """
        self.check_time()
        if with_cost:
            iterate = self._evaluate_cost(point)
            if (finish := iterate.finish) is None or iterate.cost == math.inf:
                return None
        else:
            kind = "riemannian" if self.is_riemannian else "euclidean"
            finish = functools.partial(getattr(self.problem, f"{kind}_gradient"), point)
        self.gradient_evaluations += 1
        try:
            returned = finish()
        except Exception as error:
            self._record_domain_error(error)
            return None
        if self.is_riemannian:
            return self.geometry.from_native(point, returned, "The Riemannian gradient")
        return self.geometry.read_gradient(point, returned)

    def probe_downhill(self, origin: Iterate, length: float) -> tuple[Iterate, Vector] | None:
        """The iterate this far along the negative gradient, and the change of the gradient."""
        geometry, point = self.geometry, origin.point
        end = self.probe(geometry.move(point, origin.gradient, length / origin.gradient_norm))
        if end is None:
            return None
        return end, end.gradient - geometry.transport(point, end.point, origin.gradient)

    def _completed_by_autodiff(self, iterate: Iterate) -> Vector:
        """A user's Riemannian gradient, with the normal part that it lacks."""
        geometry, point = require_projection(self.geometry, "A normal component"), iterate.point
        self.gradient_evaluations += 1
        whole = geometry.read_gradient(point, self.problem.euclidean_gradient(point))
        normal = geometry.normal(point, geometry.chart.gradient(whole))
        return geometry.chart.users_gradient(iterate.gradient + normal)
