"""The cost and the Riemannian gradient at each row of a batch.

They come from one call for many points if the user has promised that this works, or if JAX or
PyTorch can vectorize the cost. Otherwise, and whenever such a call raises an error, each point gets
a call of its own. So one bad point cannot spoil the others.
"""

import math
import time

import numpy as np
from pymanopt import Problem

from pymanopt_tgp.evaluation.backends import backend_of
from pymanopt_tgp.evaluation.backends.base import require_one_value
from pymanopt_tgp.evaluation.backends.vmap import Together, has_vmap, vectorized
from pymanopt_tgp.support import arrays, bridge
from pymanopt_tgp.support.domain import is_domain_error
from pymanopt_tgp.support.returned import to_array, to_scalar, to_vector
from pymanopt_tgp.tools.screening.rows import Rows

# This many points of a batch are evaluated both together and alone.
_COMPARED = 3
# A call of the user's vectorized function gets points with about this many entries in all, but at
# least this many points. With more, its intermediate arrays tend to outgrow the processor's cache.
_CHUNK_ENTRIES = 2**13
_FEWEST_POINTS = 32
_BROKEN_PROMISE = (
    "vectorized=True promises that the cost and the gradient also take points with one more "
    "leading axis, and then return one value for each, but "
)


class Costs:
    """Evaluates rows. A point outside the domain has an infinite cost.

    Args:
        problem: The problem.
        rows: The layout of its points.
        is_promised: Whether the user has said that the functions are vectorized.
        jit: The optimizer's option of that name.

    Attributes:
        eps: The machine epsilon of the least precise type among point, cost and gradient.
        errors: For the position of each row whose own call raised an error in the latest
            evaluation, that error.
    """

    def __init__(self, problem: Problem, rows: Rows, is_promised: bool, jit: bool | None) -> None:
        self._rows = rows
        self._is_promised = is_promised
        self._is_riemannian = bridge.has_own_riemannian_gradient(problem)
        self._name = f"The {'Riemannian' if self._is_riemannian else 'Euclidean'} gradient"
        self._backend = backend_of(problem)
        self._backend.begin(jit)
        self._problem = problem
        self._jit = jit
        self._is_vectorized = is_promised or has_vmap(problem)
        self._together: Together | None = None
        self._is_compared = False
        self._knows_gradient_type = False
        self.eps = arrays.epsilon(rows.template)
        self.errors: dict[int, Exception] = {}

    def __call__(self, X: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The costs and the gradients. A gradient is valid only if its cost is below its bound."""
        self.errors = {}
        costs, given = self._vectorized(X) if self._is_vectorized else self._in_a_loop(X, bounds)
        gradients = self._rows.gradients(X, given, self._is_riemannian)
        costs[~np.isfinite(costs + gradients.dot(np.ones(X.shape[1])))] = math.inf
        return costs, gradients

    def seconds_for_one(self, X: np.ndarray) -> float:
        """The time of an evaluation, measured on the first rows after any compiling is done."""
        few = X[:_COMPARED]
        bounds = np.full(len(few), math.inf)
        self(few, bounds)
        began = time.perf_counter()
        self(few, bounds)
        return (time.perf_counter() - began) / len(few)

    def _in_a_loop(self, X: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each gradient directly follows its cost, whose work it may reuse, and is then copied."""
        costs = np.full(len(X), math.inf)
        given = np.zeros(X.shape)
        views = self._rows.views(given)
        backend = self._backend
        name = self._name
        is_single = self._rows.joined(views) is not views
        for index, (point, bound) in enumerate(
            zip(self._rows.points(X), bounds.tolist(), strict=True)
        ):
            try:
                value, finish = backend(point)
                cost = value if isinstance(value, float) else self._to_real(value)
                if cost < bound:
                    returned = finish()
                    if not self._knows_gradient_type:
                        self._knows_gradient_type = True
                        self.eps = max(self.eps, arrays.epsilon(returned))
                    gradient = to_vector(returned, point, name)
                    if is_single:
                        views[0][index] = gradient
                    else:
                        for view, part in zip(views, gradient, strict=True):
                            view[index] = part
                costs[index] = cost
            except Exception as error:
                self.errors[index] = error
        return costs, given

    def _to_real(self, value: object) -> float:
        """The real part. A cost that is truly complex is refused by the optimizer's runs."""
        require_one_value(value)
        number, eps = to_scalar(value)
        self.eps = max(self.eps, eps)
        return number.real

    def _vectorized(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        try:
            costs, given = self._call_together(X)
        except Exception as error:
            alone = self._in_a_loop(X, np.full(len(X), math.inf))
            is_explained = is_domain_error(error) or type(error) in map(type, self.errors.values())
            if not is_explained and len(self.errors) < len(X):
                self._give_up(f"such a call failed with {type(error).__name__}: {error}")
            return alone
        if not self._is_compared and (difference := self._difference(X, costs, given)):
            self._give_up(difference)
            return self._in_a_loop(X, np.full(len(X), math.inf))
        return costs, given

    def _call_together(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._together = self._together or self._prepare(X)
        function, size = self._together
        costs = np.empty(len(X))
        given = np.empty(X.shape)
        for first in range(0, len(X), size):
            chunk = slice(first, first + size)
            points = self._rows.joined(self._rows.stacks(X[chunk]))
            value, finish = function(points)
            values = to_array(value)
            if values.size != len(costs[chunk]):
                raise ValueError(
                    f"The cost of {len(costs[chunk])} points has the shape {values.shape}"
                )
            costs[chunk] = values.real.ravel()
            gradient = self._rows.geometry.split(to_vector(finish(), points, self._name))
            for view, part in zip(self._rows.views(given[chunk]), gradient, strict=True):
                view[...] = part
        return costs, given

    def _prepare(self, X: np.ndarray) -> Together:
        if not has_vmap(self._problem):
            return Together(self._backend, max(_CHUNK_ENTRIES // X.shape[1], _FEWEST_POINTS))
        arguments = self._rows.geometry.split(self._rows.points(X[:1])[0])
        return vectorized(self._problem, self._backend, arguments, self._is_promised, self._jit)

    def _difference(self, X: np.ndarray, costs: np.ndarray, given: np.ndarray) -> str | None:
        """How the first few results differ from those of single calls, beyond half their digits."""
        self._is_compared = True
        chosen = np.argsort(~np.isfinite(costs), kind="stable")[:_COMPARED]
        own_costs, own_given = self._in_a_loop(X[chosen], np.full(len(chosen), math.inf))
        self.errors = {}
        share = math.sqrt(self.eps)
        for index, cost, gradient in zip(chosen, own_costs, own_given, strict=True):
            slope = arrays.norm(gradient)
            if not math.isfinite(cost + slope):
                continue
            if not abs(costs[index] - cost) <= share * (abs(cost) + slope * arrays.norm(X[index])):
                return f"a point has the cost {costs[index]:.9g} among others, and {cost:.9g} alone"
            if not arrays.norm(given[index] - gradient) <= share * (abs(cost) + slope):
                return "a point has another gradient among others than alone"
        return None

    def _give_up(self, reason: str) -> None:
        """From now on evaluate in a loop. If the user promised otherwise, that is an error."""
        if self._is_promised:
            raise ValueError(_BROKEN_PROMISE + reason)
        self._is_vectorized = False
