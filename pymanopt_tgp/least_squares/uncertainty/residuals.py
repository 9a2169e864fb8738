"""The residuals along lines: the axes of small components, or the coordinates of large ones."""

from collections.abc import Callable

import numpy as np

from pymanopt_tgp.least_squares.algebra.components import Components, Stack
from pymanopt_tgp.least_squares.algebra.nodes import starts_of
from pymanopt_tgp.least_squares.linearization.jacobians import SparseJacobian
from pymanopt_tgp.least_squares.linearization.linearizer import Linearizer
from pymanopt_tgp.least_squares.linearization.model import Model
from pymanopt_tgp.least_squares.uncertainty.axes import (
    Axes,
    Function,
    Sizing,
    beyond_domain,
)
from pymanopt_tgp.least_squares.uncertainty.slopes import Lines, slopes_along

# The columns of a large component need this relative error, since its condition magnifies that.
_LARGE_TOLERANCE = 1e-9


class StackedResiduals(Function):
    """The weighted residuals of a stack of small components.

    Attributes:
        rows: The index of each member's residuals, (B, height). Padding has the index -1.
    """

    def __init__(
        self,
        linearizer: Linearizer,
        model: Model,
        stack: Stack,
        rows: np.ndarray,
        sizing: Sizing,
    ) -> None:
        self._linearizer = linearizer
        self._model = model
        self.at = model.coordinates
        self.columns = stack.columns
        self.rows = rows
        self.sizing = sizing

    def curvatures(self, rates: np.ndarray) -> np.ndarray:
        return rates @ rates.swapaxes(1, 2)

    def lines(self, members: np.ndarray, axes: Axes) -> Callable[[np.ndarray], Lines]:
        model = self._model
        rows = self.rows[members]
        rounding = model.eps * np.linalg.norm(gathered(model.magnitudes, rows), axis=1)

        def changes(steps: np.ndarray) -> np.ndarray:
            step = np.zeros(self.at.count)
            step[axes.columns] = steps
            values = beyond_domain(self._linearizer.values_after, model, step)
            if values is None:
                return np.full(rows.shape, np.nan)
            return gathered(model.weighted(values.flat - model.values.flat), rows)

        sigmas = self.sizing.sigmas[axes.columns[:, 0]]
        return lambda along: Lines(lambda t: changes(t[:, None] * along), rounding, sigmas)


def gathered(flat: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The entries with these indices, and 0 for the index -1."""
    return (np.append(flat, 0.0) if rows[:, -1].min() < 0 else flat).take(rows)


def rows_of(components: Components, stack: Stack, count: int) -> np.ndarray:
    """The indices of each member's residuals among all `count`, as in `Components.stacked`."""
    owners = np.broadcast_to(components.spread_to_residuals(np.arange(components.count)), count)
    heights = np.bincount(owners, minlength=components.count)
    places = starts_of(heights)[stack.members, None] + np.arange(stack.height)
    rows = np.argsort(owners, kind="stable").take(places, mode="clip")
    return np.where(np.arange(stack.height) < heights[stack.members, None], rows, -1)


def by_coordinates(
    linearizer: Linearizer, model: Model, axes: Axes, sigmas: np.ndarray
) -> tuple[SparseJacobian, np.ndarray]:
    """J, with a line for each coordinate of these axes, and the errors of its columns."""
    guess = model.jacobian
    assert isinstance(guess, SparseJacobian)
    count = guess.shape[1]
    shapes = [group.values.shape for group in guess.groups]
    ends = np.cumsum([group.values.size for group in guess.groups])[:-1]

    def flat(jacobian: SparseJacobian) -> np.ndarray:
        return np.concatenate([group.values.ravel() for group in jacobian.groups])

    def matrix(values: np.ndarray) -> SparseJacobian:
        pieces = map(np.reshape, np.split(values, ends), shapes)
        groups = [each._replace(values=v) for each, v in zip(guess.groups, pieces, strict=True)]
        return SparseJacobian(groups, guess.shape)

    owners = np.concatenate([each.columns.repeat(each.values.shape[2]) for each in guess.groups])

    def changes(t: np.ndarray) -> np.ndarray:
        found = beyond_domain(linearizer.quotients, model.values, t)
        if found is None:
            return np.full(len(owners), np.nan)
        return flat(found if model.weights is None else found.weighted(model.weights)) * t[owners]

    def norms(values: np.ndarray) -> np.ndarray:
        return np.sqrt(model.coordinates.pooled(np.bincount(owners, values**2, count)))

    def on_all(lengths: np.ndarray) -> np.ndarray:
        spread = np.zeros(count)
        spread[axes.columns] = lengths / axes.scales
        return spread

    steps = type(axes.steps)(*map(on_all, axes.steps))
    steps = steps._replace(first=steps.first * (model.norms > 0))
    rounding = model.eps * np.fmax(model.reach * model.norms, 0)
    lines = Lines(changes, rounding, sigmas, _LARGE_TOLERANCE, norms, lambda each: each[owners])
    slopes = slopes_along(lines, steps)
    has_failed = slopes.errors == np.inf
    values = np.where(has_failed[owners], flat(guess), slopes.values)
    return matrix(values), np.where(has_failed, model.errors, slopes.errors)
