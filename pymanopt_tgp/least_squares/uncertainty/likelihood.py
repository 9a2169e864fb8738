"""The curvature of any cost: its Riemannian Hessian H, by differences of its gradient."""

from collections.abc import Callable

import numpy as np
from pymanopt import Problem

from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.geometry.bounds import interior
from pymanopt_tgp.geometry.registry import geometry_of
from pymanopt_tgp.least_squares.algebra.components import MOST_DENSE_UNKNOWNS
from pymanopt_tgp.least_squares.algebra.spectra import SIGNIFICANT
from pymanopt_tgp.least_squares.linearization.coordinates import Coordinates
from pymanopt_tgp.least_squares.uncertainty.axes import (
    FIRST_STEP,
    RESOLUTION,
    Axes,
    Derivative,
    Function,
    Sizing,
    beyond_domain,
    differentiate,
    scales_of,
)
from pymanopt_tgp.least_squares.uncertainty.inverses import (
    Curvature,
    Estimate,
    Inverse,
    Rates,
    Spectral,
)
from pymanopt_tgp.least_squares.uncertainty.slopes import Lines
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Point

# Beside a minimum, the gradient bends a free direction. That is allowed for up to this eigenvalue.
_MOST_BENDING = 1e-5
# The step of the first guess changes by at most this factor at a time, and at most this often.
_FACTOR = 1e3
_ATTEMPTS = 16


class _Gradient(Function):
    """The gradient near a point, in the coordinates at that point. No bound projects it."""

    def __init__(self, problem: Problem, point: Point) -> None:
        self._objective = objective = Objective(problem, geometry_of(problem.manifold))
        iterate = objective.first_iterate(point, "the point")
        self.at = at = Coordinates(objective.geometry, iterate.point)
        self.eps = objective.eps
        self.columns = np.arange(at.count)[None]
        self.value = self._at_point(iterate.point)
        # A Riemannian gradient may be projected already, so that a slope of 0 says nothing.
        is_unmoved = at.of(iterate.without_held(at.vector(np.ones(at.count)))) == 0
        is_on_bound = np.minimum(at.below, at.above) <= 0
        self.is_hidden = is_unmoved & is_on_bound & (self.value == 0)

    def _at_point(self, point: Point) -> np.ndarray:
        objective = self._objective
        geometry = objective.geometry
        raw = objective.raw_gradient(point)
        if raw is None:
            return np.full(self.at.count, np.nan)
        if not objective.is_riemannian:
            raw = geometry.gradient(interior(objective.bounds, point), raw)
        carried = geometry.transport(point, self.at.point, raw)
        return self.at.of(geometry.tangent(self.at.point, carried)).astype(float)

    def change(self, step: np.ndarray) -> np.ndarray:
        """Its change over a step. It is NaN outside the domain."""
        point = self.at.moved(step)
        there = None if point is None else beyond_domain(self._at_point, point)
        if there is None:
            return np.full(self.at.count, np.nan)
        return np.where(self.is_hidden, 0.0, there - self.value)

    def curvatures(self, rates: np.ndarray) -> np.ndarray:
        return (rates + rates.swapaxes(1, 2)) / 2

    def lines(self, members: np.ndarray, axes: Axes) -> Callable[[np.ndarray], Lines]:
        # A gradient is measured by the change of the cost over a step along each axis.
        metric = axes.directions()[0] * axes.steps.first.T
        scales = axes.scales[0]
        sizes = np.abs(self.value) + scales * (scales * self.at.sizes).max()
        rounding = self.eps * np.linalg.norm(sizes[None] @ np.abs(metric).T, axis=1)

        def norms(values: np.ndarray) -> np.ndarray:
            return np.linalg.norm(values @ metric.T, axis=1)

        def along(directions: np.ndarray) -> Lines:
            def changes(t: np.ndarray) -> np.ndarray:
                return self.change(t * directions[0])[None]

            return Lines(changes, rounding, FIRST_STEP * self.sizing.sigmas[:1] ** 2, norms=norms)

        return along

    def rough_column(self, index: int) -> np.ndarray:
        """A column of H, by a forward difference over very roughly the first step of the search."""
        at = self.at
        room = max(at.above[index], at.below[index])
        if not room or self.is_hidden[index]:
            return np.zeros(at.count)
        unit = np.zeros(at.count)
        unit[index] = 1.0 if at.above[index] >= at.below[index] else -1.0
        size = at.sizes[index]
        shortest = self.eps**RESOLUTION * size
        longest = min(room / 2, max(size, 1.0) * _FACTOR**2 if at.is_linear[index] else size / 10)
        step = min(self.eps ** (1 / 3) * (size or 1.0), longest)
        found = None
        for _ in range(_ATTEMPTS):
            column = self.change(step * unit) / (step * unit[index])
            if not np.isfinite(column).all():
                step = longest = step / _FACTOR
                continue
            found = column
            in_deviations = step * np.sqrt(at.pooled(np.abs(column))[index])
            if in_deviations > 1 and step > shortest:
                step = longest = max(step / min(in_deviations / FIRST_STEP, _FACTOR), shortest)
            elif in_deviations < FIRST_STEP / _FACTOR**2 and step < longest:
                step = min(step * _FACTOR, longest)
            else:
                break
        if found is None:
            raise ValueError("The cost or its gradient is not finite next to the point")
        return found


class Likelihood(Curvature):
    """The curvature of a negative log-likelihood."""

    def __init__(self, problem: Problem, point: Point) -> None:
        if problem.manifold.dim > MOST_DENSE_UNKNOWNS:
            raise ValueError(
                f"The Hessian of {problem.manifold.dim:,} unknowns is too large: the limit is "
                f"{MOST_DENSE_UNKNOWNS:,}. Only a least-squares problem of Terms can be larger"
            )
        function = _Gradient(problem, point)
        self.at = at = function.at
        guess = np.array([[function.rough_column(index) for index in range(at.count)]])
        # A step of less than this would be lost in the rounding of the point.
        least = function.eps**RESOLUTION * (scales_of(at, function.columns, guess) * at.sizes).max()
        sigmas = np.full(at.count, max(1.0, least / FIRST_STEP))
        function.sizing = Sizing(sigmas, np.full(at.count, np.nan))
        axes, slopes = differentiate(function, guess)
        self._derivative = axes, slopes
        self._function = function
        self.axes = [axes]
        self.gradient = function.value
        self.scales = scales_of(at, function.columns, axes.to_coordinates(slopes.values))[0]
        self.sigmas = np.ones(at.count)
        self._is_minimum = True

    def inverse(self, is_held: np.ndarray) -> Inverse:
        """The eigenvectors of H, in a basis in which its entries have errors of about 1."""
        axes, slopes = self._derivative
        is_held = is_held | self._function.is_hidden
        is_used = ~axes.flags_of(is_held)[0]
        directions = axes.directions()[0] * is_used[:, None]
        hessian = slopes.values[0] @ directions.T * is_used[:, None]
        errors = np.maximum(slopes.errors[0] / axes.steps.first[0], self._least_error(is_held))
        errors = np.where(is_used, errors, 1.0)
        # Of two entries that should be equal, the one with the smaller error counts more.
        noise = errors * axes.steps.first[0] ** 2
        shares = noise**2 / (noise[:, None] ** 2 + noise**2)
        hessian = shares * hessian + shares.T * hessian.T
        roots = np.sqrt(errors)
        values, vectors = np.linalg.eigh(hessian / roots / roots[:, None])
        self._is_minimum = not (values < -SIGNIFICANT).any()
        deviations = np.where(is_used, np.abs(hessian.diagonal()) ** -0.5, 0.0)
        conjugate = (vectors.T / roots) @ directions
        part = Spectral(
            self.at.count,
            Derivative(axes, slopes),
            conjugate[None],
            values[None],
            values[None],
            deviations[None],
        )
        return Inverse([part], np.zeros(self.at.count, bool), self.sigmas)

    def _least_error(self, is_held: np.ndarray) -> float:
        """That of an entry of H, in the scaled coordinates."""
        scales = np.where(self.scales > 0, self.scales, 1.0)[~is_held]
        bending = arrays.norm(self.gradient[~is_held] / scales)
        bending /= max(arrays.norm(self.at.sizes[~is_held] * scales), 1)
        return self._function.eps ** (2 / 3) + min(bending, _MOST_BENDING)

    def checked(self, inverse: Inverse, rates: Rates, estimate: Estimate) -> Estimate:
        if not self._is_minimum:
            raise ValueError("The point is no minimum: the Hessian has a negative eigenvalue there")
        return estimate
