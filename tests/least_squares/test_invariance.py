"""A fit ends at the same minimum with the same verdict, however it is posed."""

from typing import Any, NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pymanopt import manifolds as m

from pymanopt_tgp import Box, Status, Terms, least_squares_problem
from tests.least_squares.cases import LOSSES, TIMES, fit, solve

# Functions of rows of three unknowns, and of times with a row for each.
MODELS = {
    "decay": lambda b, t: b[:, :1] * np.exp(-b[:, 1:2] * t) + b[:, 2:],
    "peak": lambda b, t: b[:, :1] * np.exp(-(((t - b[:, 1:2]) / b[:, 2:]) ** 2)),
    "growth": lambda b, t: b[:, :1] / (1 + np.exp(-b[:, 1:2] * (t - b[:, 2:]))),
}
SPACES = {
    "free": m.Euclidean,
    "bounded": lambda count, size: Box(0, np.inf, (count, size)),
    "positive": m.Positive,
    "unit rows": lambda count, size: m.Oblique(size, count),
}


class Fits(NamedTuple):
    """Some fits of one model, with a row of data and a start for each."""

    model: Any
    space: Any
    data: np.ndarray
    starts: np.ndarray
    options: dict

    def only(self, row):
        return self._replace(data=self.data[[row]], starts=self.starts[[row]])

    def rows(self, point):
        """An oblique matrix has a column for each fit. This is its own inverse."""
        return point.T if self.space is SPACES["unit rows"] else point

    def as_one_function(self):
        return self._solve(lambda b: self.model(self.rows(b), TIMES) - self.data)

    def as_terms(self, chain=0):
        """One term for each sample. A chain of this length is a large problem beside the fits."""
        rows, samples = np.indices(self.data.shape).reshape(2, -1)

        def function(b):
            return self.model(b, TIMES[samples, None])[:, 0] - self.data.ravel()

        if not chain:
            return self._solve(Terms(function, lambda b: self.rows(b)[rows]))
        links = Terms(lambda a, b: np.sinh(b - a) - 0.1, lambda b, x: (x[:-1], x[1:]))
        manifold = m.Product([self.space(*self.starts.shape), m.Euclidean(chain)])
        terms = [Terms(function, lambda b, x: self.rows(b)[rows], **self.options), links]
        return solve(
            least_squares_problem(manifold, terms), [self.rows(self.starts), np.zeros(chain)]
        )

    def _solve(self, residuals):
        manifold = self.space(*self.starts.shape)
        return solve(
            least_squares_problem(manifold, residuals, **self.options), self.rows(self.starts)
        )


@st.composite
def fits(draw):
    """Three fits, from starts that are off by factors of up to 3. Any loss, space and units."""
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    shape = MODELS[draw(st.sampled_from(sorted(MODELS)))]
    space = draw(st.sampled_from(sorted(SPACES)))
    *units, unit = 10.0 ** np.array(draw(st.lists(st.integers(-6, 6), min_size=4, max_size=4)))
    truth = rng.uniform([2, 1, 0.8], [4, 2, 1.5], (3, 3))
    starts = truth * 3 ** rng.uniform(-1, 1, (3, 3))
    if space == "unit rows":
        units = np.full(3, 0.3)
        truth, starts = (b / np.linalg.norm(b, axis=1)[:, None] / 0.3 for b in (truth, starts))
    data = unit * (shape(truth, TIMES) + 0.03 * rng.standard_t(4, (3, len(TIMES))))
    options = {"loss": draw(st.sampled_from(LOSSES)), "f_scale": unit}
    return Fits(
        lambda b, t: unit * shape(b / units, t), SPACES[space], data, starts * units, options
    )


@settings(max_examples=25)
@given(fits())
def test_alone_among_others_and_beside_a_large_problem(case):
    batch, mixed = case.as_terms(), case.as_terms(chain=70)
    assert_allclose(np.diff(mixed.point[1]), np.arcsinh(0.1), rtol=1e-6)
    for row in range(3):
        alone, single = case.only(row).as_one_function(), case.only(row).as_terms()
        others = [
            (single.residuals, single.converged),
            (batch.residuals.reshape(3, -1)[row], case.rows(batch.converged_entries)[row].all()),
            (
                mixed.residuals[0].reshape(3, -1)[row],
                case.rows(mixed.converged_entries[0])[row].all(),
            ),
        ]
        for residuals, has_converged in others:
            assert_allclose(residuals, alone.residuals[0], atol=1e-4 * np.abs(case.data).max())
            assert has_converged == alone.converged


def as_rows(function, starts, **options):
    terms = Terms(lambda b: function(*b.T[..., None]), lambda b: (b,))
    return solve(least_squares_problem(m.Euclidean(*starts.shape), terms), starts, **options)


X = np.linspace(50, 125, 16)
FAR = {
    "saturation": (lambda a, k: a * (1 - np.exp(-k * (X - 42) / 8)), [214, 0.55], [1, 1]),
    "thermistor": (lambda a, b, c: a * np.exp(b / (X + c)), [0.0056, 6181, 345], [0.02, 4000, 250]),
    "narrow peak": (
        lambda a, w, c: a / w * np.exp(-(((X - c) / w) ** 2) / 2),
        [15, 6, 85],
        [10, 14, 120],
    ),
}


@pytest.mark.parametrize(("model", "truth", "start"), FAR.values(), ids=FAR)
def test_far_starts_as_rows_of_one_terms(model, truth, start):
    starts = np.outer([1, 1, 1.02], start)
    result = as_rows(lambda *b: model(*b) - model(*truth), starts)
    assert result.converged
    assert_allclose(result.point, [truth] * 3, rtol=1e-6)


@pytest.mark.parametrize("height", [1e8, 1e12])
def test_decays_that_are_far_higher_than_their_start(height, rng):
    truth = rng.uniform(0.5, 2, (20, 2)) * [height, 1]
    data = truth[:, :1] * np.exp(-truth[:, 1:] * TIMES)
    result = as_rows(lambda a, k: a * np.exp(-k * TIMES) - data, np.ones((20, 2)))
    is_right = np.isclose(result.point, truth, rtol=1e-6).all(axis=1)
    assert is_right[result.converged_entries.all(axis=1)].all()
    assert is_right.all() or height > 1e8


@pytest.mark.parametrize("count", [30, 60])  # The first is solved densely, and the second sparsely.
@pytest.mark.parametrize("seed", range(3))
def test_a_global_fit_of_bright_and_dim_decays(count, seed):
    heights, rates = (
        np.geomspace(1, 3000, count),
        np.random.default_rng(seed).uniform(0.5, 2, count),
    )
    data = heights[:, None] * np.exp(-rates[:, None] * TIMES) + 0.5
    terms = Terms(
        lambda b, c: b[:, :1] * np.exp(-b[:, 1:] * TIMES) + c - data,
        lambda b, c: (b, np.broadcast_to(c, (count, 1))),
    )
    start = [np.column_stack([heights, np.ones(count)]), np.zeros(1)]
    result = fit(terms, start, m.Product([m.Euclidean(count, 2), m.Euclidean(1)]))
    assert_allclose(result.point[0][:, 1], rates, rtol=1e-6)
    assert result.cost_evaluations < 500


def test_each_fit_has_its_own_verdict():
    def function(a, b):
        residuals = np.hstack([a - 1, b - 2, a * b - 2])
        residuals[1] = 9 * abs(a[1] - b[1]) + 50 + a[1] + b[1]  # A kink.
        return residuals

    result = as_rows(function, np.array([[3.0, 1], [2, 1], [0, 5]]))
    assert result.status is Status.LINE_SEARCH_FAILED
    assert result.converged_entries.tolist() == [[True] * 2, [False] * 2, [True] * 2]
    assert "Of 3 independent parts, 2 have converged" in result.stopping_criterion


def test_a_limit_leaves_the_verdicts_of_the_fits_that_are_done():
    result = as_rows(lambda x: np.exp(x) - 2, np.array([[0.7], [40.0]]), max_iterations=10)
    assert result.status is Status.MAX_ITERATIONS
    assert result.converged_entries.tolist() == [[True], [False]]
    assert result.gradient_norm == pytest.approx(np.exp(2 * result.point[1, 0]), rel=1e-5)
