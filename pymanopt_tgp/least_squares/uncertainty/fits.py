"""The curvature J'J of a least-squares problem, and the standard deviation sigma of its residuals.

J comes from autodiff or from the user, or else from differences that are sized by the standard
deviations: along the principal axes in a small component, and the coordinates in a large one.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from pymanopt import Problem

from pymanopt_tgp.geometry.registry import geometry_of
from pymanopt_tgp.least_squares.algebra.components import Stack, components_of
from pymanopt_tgp.least_squares.algebra.nodes import Graph
from pymanopt_tgp.least_squares.algebra.spectra import right_svd
from pymanopt_tgp.least_squares.linearization.given import GivenJacobian
from pymanopt_tgp.least_squares.linearization.jacobians import SparseJacobian
from pymanopt_tgp.least_squares.linearization.linearizer import linearizer_at
from pymanopt_tgp.least_squares.residuals.evaluator import Evaluator
from pymanopt_tgp.least_squares.uncertainty.axes import (
    FIRST_STEP,
    MOST_PASSES,
    RESOLUTION,
    Derivative,
    Sizing,
    differentiate,
    principal_axes,
)
from pymanopt_tgp.least_squares.uncertainty.connected import Connected
from pymanopt_tgp.least_squares.uncertainty.inverses import (
    Curvature,
    Estimate,
    Inverse,
    Part,
    Rates,
    Spectral,
)
from pymanopt_tgp.least_squares.uncertainty.residuals import (
    StackedResiduals,
    by_coordinates,
    gathered,
    rows_of,
)
from pymanopt_tgp.least_squares.uncertainty.robust import loss_curvature, mapped
from pymanopt_tgp.least_squares.uncertainty.slopes import Slopes
from pymanopt_tgp.least_squares.uncertainty.symmetries import moved_by_symmetry
from pymanopt_tgp.support.arrays import Point

# The relative error of a column of J is at least this many machine epsilons.
_LEAST_ERROR = 100.0
# An error far above rounding counts with this weight. Such noise is mostly orthogonal to the
# columns of J, so that a tenth of a column's norm changes a standard deviation by about 1%.
_NOISE_WEIGHT = 0.5
# Noise in the function above this share of sigma adds to the cost, and moves the minimum.
_MOST_NOISE = 0.2
# A user may set `absolute_sigma` on residuals that are far below 1, and scale the result later. So
# steps are sized by at most this many times their scatter. Beyond that, no curvature is reported.
_MOST_OVER_SCATTER = 30.0


class Options(NamedTuple):
    """The keywords of `covariance` that concern a fit, and whether JAX may compile."""

    absolute_sigma: bool
    by_row: bool
    jit: bool


class Fit(Curvature):
    """The curvature of a least-squares problem."""

    def __init__(self, problem: Problem, point: Point, options: Options) -> None:
        evaluator = Evaluator(problem.tgp_residuals)
        geometry = geometry_of(problem.manifold)
        linearizer, values = linearizer_at(evaluator, geometry, point, "the point", options.jit)
        self._options = options
        self._linearizer = linearizer
        self._model = model = linearizer.first_model(values, "the point")
        self._graph = linearizer.graph
        self._components = linearizer.components
        self._costs = values.costs
        self._with_loss = loss_curvature(evaluator.residuals.parts, values)
        self.at = model.coordinates
        if options.by_row and evaluator.definition.jacobian and not linearizer.takes_differences:
            self._split_given_jacobian()
        self.axes = []
        self.gradient = model.gradient.copy()
        self.scales = model.norms.copy()
        # For each coordinate, whether noise was found at all, and whether it is large beside sigma.
        self._is_noisy = np.zeros(self.at.count, bool)
        self._is_swamped = np.zeros(self.at.count, bool)
        self._sizing = self._choose_sizing()
        self.sigmas = np.ones(self.at.count) if options.absolute_sigma else self._sizing.sigmas
        self._small = [self._measure_small(stack) for stack in self._components.stacks]
        self._is_large = ~self._components.is_small[self._components.of_coordinate]
        self._large = self._measure_large() if self._is_large.any() else None

    def _split_given_jacobian(self) -> None:
        """Find the independent fits in a user's sparse Jacobian, which a run takes for one."""
        model = self._model
        evaluator = self._linearizer.evaluator
        given = GivenJacobian(evaluator.definition, evaluator.residuals.parts[0], self.at.point)
        if not scipy.sparse.issparse(given.of_entries(self.at.point)):
            return
        given.is_dense = False
        jacobian = given(self.at)
        assert isinstance(jacobian, SparseJacobian)
        graph = Graph(jacobian.groups, self.at.count)
        # A residual without any entry belongs to no fit.
        is_used = jacobian.mapped(np.abs).times(np.ones(self.at.count)) > 0
        components = components_of(jacobian.groups, graph, is_used)
        if components.count > 1:
            model.jacobian = jacobian if model.weights is None else jacobian.weighted(model.weights)
            self._graph = graph
            self._components = components
            self._costs = self._costs * is_used

    def _scatters(self, ranks: np.ndarray) -> np.ndarray:
        """The s of each component, given the ranks of J. It is NaN without degrees of freedom."""
        components = self._components
        squares = 2 * components.sum_of_residuals(self._costs)
        freedom = components.observations - ranks
        if not self._options.by_row:
            squares = np.full_like(squares, squares.sum())
            freedom = np.full_like(freedom, freedom.sum())
        return np.sqrt(np.where(freedom > 0, squares / freedom, np.nan))

    def _choose_sizing(self) -> Sizing:
        """From the pulls rho' r, which outliers do not dominate. An exact fit has a least sigma."""
        components = self._components
        model = self._model
        pulls = model.weighted(model.residuals)
        unknowns = np.bincount(components.of_coordinate, model.is_free)
        freedom = np.maximum(components.observations - unknowns, 1)
        scatters = np.sqrt(components.dot_of_residuals(pulls, pulls) / freedom)
        magnitudes = np.sqrt(components.dot_of_residuals(model.magnitudes, model.magnitudes))
        least = model.eps**RESOLUTION * magnitudes / FIRST_STEP
        sigmas = scatters
        if self._options.absolute_sigma:
            is_exact = scatters <= np.sqrt(model.eps) * magnitudes
            sigmas = np.where(is_exact, 1.0, np.minimum(_MOST_OVER_SCATTER * scatters, 1.0))
        sigmas = np.maximum(sigmas, least)
        self._is_to_scale = sigmas < _MOST_OVER_SCATTER * scatters
        sigmas = np.where(sigmas > 0, sigmas, 1.0)[components.of_coordinate]
        return Sizing(sigmas, np.where(model.reach > 0, model.reach * model.norms, np.nan))

    def _measure_small(self, stack: Stack) -> tuple[Stack, Derivative]:
        """J along the principal axes. It also sets this stack's axes, gradient and scales."""
        model = self._model
        rows = rows_of(self._components, stack, len(model.residuals))
        function = StackedResiduals(self._linearizer, model, stack, rows, self._sizing)
        guess = self._components.stacked(model.jacobian, stack)
        if self._linearizer.takes_differences:
            axes, slopes = differentiate(function, guess)
        else:
            scales = model.norms[stack.columns]
            curvatures = function.curvatures(guess)
            axes = principal_axes(self.at, stack.columns, curvatures, scales, self._sizing)
            zeros = np.zeros(scales.shape)
            slopes = Slopes(axes.directions() @ guess, zeros, zeros, zeros + np.inf)
        self.axes.append(axes)
        self._is_noisy[stack.columns] = slopes.noise > 0
        counts = self._components.observations[stack.members, None]
        allowed = _MOST_NOISE * self.sigmas[stack.columns] * np.sqrt(counts)
        self._is_swamped[stack.columns] = (slopes.noise > allowed).any(axis=1, keepdims=True)
        pulls = slopes.values @ gathered(model.residuals, rows)[:, :, None]
        self.gradient[stack.columns] = axes.to_coordinates(pulls)[:, :, 0]
        if model.weights is not None:
            flat = np.zeros(len(model.residuals) + 1)
            for column in slopes.values.swapaxes(0, 1):
                flat[rows] = column
                column[:] = gathered(self._with_loss(flat[:-1]), rows)
        is_coarse = slopes.errors > np.cbrt(model.eps)
        errors = slopes.errors * np.where(is_coarse, _NOISE_WEIGHT, 1.0)
        slopes = slopes._replace(
            noise=slopes.noise * is_coarse,
            errors=np.maximum(errors, _LEAST_ERROR * model.eps),
            radii=np.where(self._is_to_scale[stack.members, None], slopes.radii, np.inf),
        )
        return stack, Derivative(axes, slopes)

    def _measure_large(self) -> tuple[SparseJacobian, np.ndarray]:
        """J and the errors of its columns. It also sets their axes, gradient and scales."""
        model = self._model
        jacobian = model.jacobian
        assert isinstance(jacobian, SparseJacobian)
        columns = np.flatnonzero(self._is_large)[:, None]
        norms = model.norms
        errors = np.zeros(self.at.count)
        for _ in range(MOST_PASSES):
            scales = norms[columns]
            axes = principal_axes(self.at, columns, scales[:, :, None] ** 2, scales, self._sizing)
            if not self._linearizer.takes_differences:
                break
            jacobian, errors = by_coordinates(self._linearizer, model, axes, self._sizing.sigmas)
            norms = np.sqrt(self.at.pooled(jacobian.squared_norms()))
            if not (2 * norms[columns] < scales).any():  # Noise inflates the first guess.
                break
        self.axes.append(axes)
        errors = np.maximum(errors, _LEAST_ERROR * model.eps * norms)
        self._is_noisy[columns] = (errors > np.cbrt(model.eps) * norms)[columns]
        self.scales[columns] = norms[columns]
        self.gradient[columns] = jacobian.transposed_times(model.residuals)[columns]
        if model.weights is not None:
            jacobian = mapped(self._with_loss, jacobian)
        return jacobian, errors

    def inverse(self, is_held: np.ndarray) -> Inverse:
        components = self._components
        is_idle = (self.scales == 0) & ~is_held
        is_free = ~(is_held | is_idle)
        # In a large component, the number of free unknowns stands for the rank.
        ranks = np.bincount(components.of_coordinate, is_free)
        found: list[Part] = []
        for stack, derivative in self._small:
            spectral = _spectral(derivative, is_free)
            ranks[stack.members] = np.minimum(ranks[stack.members], spectral.is_kept.sum(axis=1))
            found.append(spectral)
        if self._large:
            jacobian, errors = self._large
            is_used = is_free & self._is_large
            graph = self._graph or Graph(jacobian.groups, self.at.count)
            found.append(Connected(jacobian, graph, is_used, self.scales, errors))
        self._ranks = ranks
        sigmas = np.ones(len(ranks)) if self._options.absolute_sigma else self._scatters(ranks)
        return Inverse(found, is_idle, np.where(is_held, 0.0, sigmas[components.of_coordinate]))

    def checked(self, inverse: Inverse, rates: Rates, estimate: Estimate) -> Estimate:
        by_row = self._options.by_row
        if estimate.is_undetermined.any() and not by_row:
            return estimate
        observations = self._components.observations
        lacks_sigma = np.isnan(inverse.sigmas)
        # Among many small fits, the search for symmetries would take longer than all the rest.
        is_searched = self._is_large | (not by_row or np.count_nonzero(observations) == 1)
        # It takes second derivatives, which noise would swamp.
        is_searched &= ~self._components.spread(self._components.any(self._is_noisy))
        is_moved = moved_by_symmetry(
            self._linearizer, self._model, self, inverse, rates, estimate, is_searched
        )
        estimate = estimate._replace(is_undetermined=estimate.is_undetermined | is_moved)
        if estimate.is_undetermined.any() and not by_row:
            return estimate
        if lacks_sigma.any() and (observations <= self._ranks).all():
            raise ValueError(
                f"The variance of the residuals cannot be estimated from {observations.sum()} of "
                f"them, with {self._ranks.sum():.0f} unknowns. Divide each by its standard "
                "deviation, and set absolute_sigma=True"
            )
        is_unknown = abs(rates.matrix) @ lacks_sigma > 0
        is_swamped = abs(rates.matrix) @ self._is_swamped > 0
        return estimate._replace(
            is_undetermined=estimate.is_undetermined | is_unknown,
            is_noisy=estimate.is_noisy | is_swamped,
        )


def _spectral(derivative: Derivative, is_free: np.ndarray) -> Spectral:
    """From the SVD of J along the axes, after each column is divided by its error."""
    axes, slopes = derivative
    is_used = axes.flags_of(is_free)
    factors = is_used / slopes.errors
    scaled = slopes.values * factors[:, :, None]
    _, width, height = scaled.shape
    if height < width:
        scaled = np.pad(scaled, [(0, 0), (0, 0), (0, width - height)])
    values, vectors = right_svd(scaled, ~is_used)
    directions = (vectors * factors[:, None]) @ axes.directions()
    norms = np.sqrt(np.einsum("bnm,bnm->bn", slopes.values, slopes.values))
    deviations = np.where(is_used, 1 / norms, 0.0)
    return Spectral(len(is_free), derivative, directions, values**2, values, deviations)
