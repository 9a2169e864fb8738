"""The cost and the Riemannian gradient of one run: checked, counted, and with a level of noise.

After the start, the run chooses the points. An error of arithmetic or linear algebra at such a
point means that it lies outside the function's domain. That counts as an infinite cost, and so does
a gradient that is not finite. Every other error is raised as it is.
"""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from pymanopt import Problem

from pymanopt_tgp.evaluation.backends import backend_of
from pymanopt_tgp.evaluation.backends.base import require_one_value
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.start import feasible_start
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.geometry.bounds import bounds_of
from pymanopt_tgp.geometry.lengths import Lengths
from pymanopt_tgp.geometry.registry import require_projection
from pymanopt_tgp.support import arrays, bridge
from pymanopt_tgp.support.arrays import Point, Vector
from pymanopt_tgp.support.domain import is_domain_error
from pymanopt_tgp.support.returned import to_scalar
from pymanopt_tgp.support.status import Halt, Status

# How many machine epsilons of error a computed cost or gradient is taken to carry.
ROUNDING = 16.0
# The limit on the calls at one point, while waiting for the value of the cost to settle.
MOST_REPEATS = 64


class Noise(NamedTuple):
    """Estimated noise: changes of the cost or the gradient below these levels mean nothing.

    Attributes:
        curvature: How fast the gradient changed along itself. Infinite if that was unclear.
    """

    cost: float = 0.0
    gradient: float = 0.0
    curvature: float = math.inf


class Start(NamedTuple):
    """What a run remembers of its first iterate."""

    point: Point
    cost: float
    gradient_norm: float
    serial: int


class Objective:
    """Calls the user's functions for one run, and counts the calls. At a limit, it raises `Halt`.

    Others read its attributes, and change them only through its methods.

    Args:
        problem: The problem.
        geometry: The geometry of its manifold.
        max_evaluations: The limit on cost evaluations.
        deadline: The value of `time.perf_counter` after which no curvature is probed.

    Attributes:
        bounds: Those of the manifold's boxes, or None.
        lengths: Those of the run's steps and differences.
        has_units: Whether the geometry has been given units.
        start: It exists once `first_iterate` has run.
        eps: The machine epsilon of the least precise type among point, cost and gradient.
        noise: What new iterates are taken to have beyond that rounding error.
        repeats_calls: Whether the cost is called at each point until its value stops changing.
        domain_error: The latest error that was taken for an infinite cost.
        domain_error_serial: The count of cost evaluations at that time.
    """

    start: Start

    def __init__(
        self,
        problem: Problem,
        geometry: Geometry,
        max_evaluations: float = math.inf,
        deadline: float = math.inf,
    ) -> None:
        self.problem = problem
        self.backend = backend_of(problem)
        self.is_riemannian = bridge.has_own_riemannian_gradient(problem)
        self.geometry = geometry
        self.bounds = bounds_of(geometry)
        self.lengths = Lengths(geometry)
        self.has_units = False
        self.cost_evaluations = 0
        self.gradient_evaluations = 0
        self.hessian_evaluations = 0
        self.max_evaluations = max_evaluations
        self.deadline = deadline
        self.eps = 0.0
        self.noise = Noise()
        self.repeats_calls = False
        self.domain_error: Exception | None = None
        self.domain_error_serial = 0
        self._created = time.perf_counter()
        self._gradient_eps = 0.0
        self._largest_cost = 0.0
        self._keeps_euclidean = False
        self._has_started = False
        self._visited: set[int] = set()

    @property
    def work(self) -> int:
        """The gradients and Hessian products so far."""
        return self.gradient_evaluations + self.hessian_evaluations

    def first_iterate(self, given: Any, name: str = "the initial point") -> Iterate:
        """The user's start point, checked and on the manifold, with its cost and gradient."""
        point = feasible_start(self.geometry, given)
        iterate = self.evaluate(point)
        if iterate.cost == math.inf:
            raise ValueError(f"The cost is not finite at {name}")
        if not self.differentiate(iterate):
            raise ValueError(f"The gradient is not finite at {name}")
        is_narrower_than_data = self._gradient_eps < arrays.epsilon(point)
        if is_narrower_than_data and self.cost_evaluations < self.max_evaluations:
            # numpy would promote the point at the first step; doing so now keeps it feasible.
            self.eps = self._gradient_eps
            wide = arrays.map_leaves(lambda leaf: leaf.astype(np.result_type(leaf, float)), point)
            return self.first_iterate(wide, name)
        self.start = Start(iterate.point, iterate.cost, iterate.users_gradient_norm, iterate.serial)
        self._has_started = True
        return iterate

    def keep_euclidean_gradient(self) -> bool:
        """Store the Euclidean gradient in each iterate. False if the problem has none."""
        self._keeps_euclidean = bridge.euclidean_gradient_of(self.problem) is not None
        return self._keeps_euclidean

    def change_units(self, units: list, current: Iterate) -> Iterate:
        """Give the geometry these units, and evaluate the current iterate again in them.

        Vectors and lengths in the earlier units mean nothing afterwards.
        """
        self.geometry = self.geometry.with_units(units)
        self.bounds = bounds_of(self.geometry)
        self.lengths = Lengths(self.geometry)
        self.noise = Noise(cost=self.noise.cost)
        self.has_units = True
        return self.reevaluate(current.point)

    def assume_noise(self, noise: Noise) -> None:
        """Give later iterates at least these levels of noise."""
        self.noise = noise

    def assume_precision(self, eps: float) -> None:
        """Take note that some part of the cost is computed with this machine epsilon."""
        self.eps = max(self.eps, eps)

    def repeat_calls(self) -> None:
        """From now on, call the cost at each point until its value stops changing."""
        self.repeats_calls = True

    @contextlib.contextmanager
    def limited(self, max_evaluations: float, deadline: float) -> Iterator[None]:
        """Obey these limits, in place of the run's own, within a `with` block."""
        own = self.max_evaluations, self.deadline
        self.max_evaluations, self.deadline = max_evaluations, deadline
        try:
            yield
        finally:
            self.max_evaluations, self.deadline = own

    def visit(self, point: Point, origin: Point) -> bool:
        """Remember both ends of a step at the level of rounding. Returns whether `point` is new."""
        self._visited.add(arrays.fingerprint(origin))
        fingerprint = arrays.fingerprint(point)
        is_new = fingerprint not in self._visited
        self._visited.add(fingerprint)
        return is_new

    def check_time(self) -> None:
        """Work that takes many evaluations within one step calls this."""
        if time.perf_counter() >= self.deadline:
            raise Halt(Status.MAX_TIME)

    def has_time_for(self, work: float) -> bool:
        """Whether this much work, at the run's speed so far, would end before the deadline."""
        now = time.perf_counter()
        return now + work * (now - self._created) / self.work < self.deadline

    def count_evaluation(self) -> None:
        if self.cost_evaluations >= self.max_evaluations:
            raise Halt(Status.MAX_COST_EVALUATIONS)
        self.cost_evaluations += 1

    def count_hessian_product(self) -> None:
        self.check_time()
        self.hessian_evaluations += 1

    def evaluate(self, point: Point | None) -> Iterate:
        """The cost at a point; infinite if it is not finite, or a step has led to no point."""
        iterate = self._call_cost(point)
        if not self.repeats_calls:
            return iterate
        for _ in range(MOST_REPEATS):
            earlier = iterate.cost
            iterate = self._call_cost(point)
            if not abs(iterate.cost - earlier) > ROUNDING * self.eps * abs(earlier):
                break
        return iterate

    def reevaluate(self, point: Point) -> Iterate:
        """Cost and gradient once more. At the limit on evaluations this is allowed, uncounted."""
        is_at_limit = self.cost_evaluations >= self.max_evaluations
        iterate = self._call_cost(point, is_counted=False) if is_at_limit else self.evaluate(point)
        self.differentiate(iterate)
        return iterate

    def _call_cost(self, point: Point | None, is_counted: bool = True) -> Iterate:
        if point is None:
            return Iterate(None, math.inf, None, 0)
        if is_counted:
            self.count_evaluation()
        try:
            value, finish = self.backend(point)
        except Exception as error:
            self._record_domain_error(error)
            return Iterate(point, math.inf, None, self.cost_evaluations)
        cost = float(value) if isinstance(value, float) else self._to_real(value)
        if not math.isfinite(cost):
            cost = math.inf
        return Iterate(point, cost, finish, self.cost_evaluations)

    def _record_domain_error(self, error: Exception) -> None:
        """Remember an error that means a point outside the domain, and raise any other."""
        if not (self._has_started and is_domain_error(error)):
            raise error
        self.domain_error = error
        self.domain_error_serial = self.cost_evaluations

    def _to_real(self, value: object) -> float:
        require_one_value(value)
        number, eps = to_scalar(value)
        self.eps = max(self.eps, eps)
        if not math.isfinite(abs(number)):
            return math.inf
        self._largest_cost = max(self._largest_cost, abs(number.real))
        if abs(number.imag) > math.sqrt(eps) * self._largest_cost + 1e3 * eps:
            raise ValueError(f"The cost must be real, but returned the complex number {number}")
        return number.real

    def _call_gradient(self, point: Point, finish: Callable[[], Vector]) -> Vector | None:
        """The user's gradient, checked, with nothing projected out; None outside its domain."""
        self.gradient_evaluations += 1
        try:
            returned = finish()
        except Exception as error:
            self._record_domain_error(error)
            return None
        if not self._gradient_eps:
            self._gradient_eps = arrays.epsilon(returned)
            self.eps = max(self.eps, self._gradient_eps, arrays.epsilon(point))
        if self.is_riemannian:
            return self.geometry.read_riemannian(point, returned, "The Riemannian gradient")
        return self.geometry.read_gradient(point, returned)

    def differentiate(self, iterate: Iterate) -> bool:
        """Add the gradient to an iterate. False, and the cost is infinite, if it is not finite."""
        finish, iterate.finish = iterate.finish, None
        if finish and iterate.cost < math.inf:
            if iterate.serial != self.cost_evaluations and not self.backend.keeps_gradients:
                finish = self.evaluate(iterate.point).finish or finish
            raw = self._call_gradient(iterate.point, finish)
            if raw is None or not self._store_gradient(iterate, raw):
                iterate.cost = math.inf
        return iterate.cost < math.inf

    def _store_gradient(self, iterate: Iterate, raw: Vector) -> bool:
        geometry = self.geometry
        point = iterate.point
        # Rounding in the point acts through the whole gradient, whose size includes a normal part.
        if self.is_riemannian:
            gradient = geometry.riemannian_gradient(point, raw)
            norm = geometry.norm(point, gradient)
            size = geometry.norm(point, raw)
        else:
            gradient = geometry.gradient(point, raw)
            norm = geometry.norm(point, gradient)
            size = geometry.gradient_size(point, raw, norm)
        iterate.gradient = gradient
        iterate.gradient_norm = norm
        iterate.users_gradient_norm = norm
        if self.has_units:
            iterate.users_gradient_norm = geometry.users_gradient_norm(point, gradient)
        if self.bounds:
            iterate.held = self.bounds.held(point, raw, self.is_riemannian)
        iterate.rounding_scale = geometry.rounding_scale(point)
        effect = size * iterate.rounding_scale
        if geometry.has_linear_factor:
            effect = self._effect_by_entry(point, gradient, size)
        rounding = ROUNDING * self.eps * (abs(iterate.cost) + effect)
        iterate.cost_noise = max(rounding, self.noise.cost)
        iterate.gradient_noise = max(ROUNDING * self.eps * size, self.noise.gradient)
        if self._keeps_euclidean:
            whole = self._with_normal_part(iterate) if self.is_riemannian else arrays.copied(raw)
            iterate.euclidean_gradient = whole
        return norm + rounding < math.inf

    def _effect_by_entry(self, point: Point, gradient: Vector, size: float) -> float:
        """The sum of |g| |x| over the entries of linear factors, plus size |X| for other factors.

        Each entry is rounded relative to itself. With unknowns in different units, the product of
        the two norms would pair the largest unknown with the slope of the smallest.
        """
        geometry = self.geometry
        effect = 0.0
        groups = geometry.factors, geometry.split(point), geometry.split(gradient)
        for factor, x, g in zip(*groups, strict=True):
            if factor.has_linear_factor:
                effect += arrays.dot(np.abs(g), np.abs(factor.in_units(x)))
            else:
                effect += size * factor.rounding_scale(x)
        return effect

    def _with_normal_part(self, iterate: Iterate) -> Vector:
        """A user's Riemannian gradient, completed by autodiff."""
        geometry = require_projection(self.geometry, "A normal component")
        point = iterate.point
        self.gradient_evaluations += 1
        whole = geometry.read_gradient(point, self.problem.euclidean_gradient(point))
        ambient = geometry.chart.gradient(whole)
        normal = ambient - iterate.without_held(geometry.tangent(point, ambient))
        return geometry.chart.users_gradient(iterate.gradient + normal)

    def probe(self, point: Point | None) -> Iterate | None:
        """Cost and gradient at a point; None unless both are finite."""
        iterate = self.evaluate(point)
        return iterate if self.differentiate(iterate) else None

    def raw_gradient(self, point: Point | None, with_cost: bool = True) -> Vector | None:
        """The user's gradient with nothing projected out; None outside the cost's domain.

        It may be the user's own buffer. A Riemannian one is in the geometry's coordinates. The cost
        is called first, since it tells the domain and the gradient may reuse its work. Only a
        backend that `has_separate_gradient` can leave that out.
        """
        self.check_time()
        if not with_cost:
            kind = "riemannian" if self.is_riemannian else "euclidean"
            alone = functools.partial(getattr(self.problem, f"{kind}_gradient"), point)
            return self._call_gradient(point, alone)
        iterate = self.evaluate(point)
        if iterate.finish is None or iterate.cost == math.inf:
            return None
        return self._call_gradient(point, iterate.finish)
