"""With x64 off, JAX reuses its float32 copy of an array. A run still sees the array's changes."""

import gc

import numpy as np
import pytest
from pymanopt import manifolds as m

from pymanopt_tgp import AugmentedLagrangian
from tests.evaluation.test_jit import _compilations, decorated, jax, jnp, lbfgs

SPACE, START = m.Euclidean(3), np.zeros(3)
WEIGHTS = np.array([1.0, 3, 9])


@pytest.fixture(autouse=True)
def _single_precision():
    """The collector is off too, so that no test passes because it has happened to run."""
    jax.config.update("jax_enable_x64", False)
    gc.disable()
    yield
    gc.enable()
    jax.config.update("jax_enable_x64", True)


def in_a_rule(target):
    difference = jax.custom_jvp(lambda x: x - target)
    difference.defjvp(lambda x, v: (x[0] - target, v[0]))
    return difference


# The shape of a target, and a function of it that makes the residual x - target.
READINGS = {
    "array": (3, lambda target: lambda x: x - target),
    "scalar": ((), lambda target: lambda x: x - target),
    "loop": (3, lambda target: lambda x: jax.lax.fori_loop(0, 1, lambda _, v: v - target, x)),
    "rule": (3, in_a_rule),
}


def fit(reading):
    shape, make_residual = READINGS[reading]
    target = np.ones(shape)
    residual = make_residual(target)
    return decorated(lambda x: jnp.sum(WEIGHTS * residual(x) ** 2), SPACE), target


@pytest.mark.parametrize("jit", [None, True])
@pytest.mark.parametrize("reading", READINGS)
def test_an_array_that_is_refilled_between_runs(reading, jit):
    problem, target = fit(reading)
    for value in (1, 2, 3):
        target[...] = value
        result = lbfgs(jit=jit).run(problem, initial_point=START)
        np.testing.assert_allclose(result.point, value, atol=1e-3)


@pytest.mark.parametrize("reading", READINGS)
def test_an_array_that_a_callback_refills(reading):
    problem, target = fit(reading)
    result = lbfgs(callback=lambda state: target.fill(0.9)).run(problem, initial_point=START)
    np.testing.assert_allclose(result.point, 0.9, atol=1e-3)


def test_new_data_needs_no_compilation():
    problem, target = fit("array")
    lbfgs().run(problem, initial_point=START)
    compilations = len(_compilations)
    target[:] = 2
    np.testing.assert_allclose(lbfgs().run(problem, initial_point=START).point, 2, atol=1e-3)
    assert len(_compilations) == compilations


def test_the_array_of_a_constraint_that_is_refilled_between_runs():
    problem, _ = fit("array")
    upper = np.zeros(3)
    optimizer = AugmentedLagrangian(inequalities=lambda x: x - upper, verbosity=0)
    for value in (0.25, 0.5):
        upper[:] = value
        result = optimizer.run(problem, initial_point=START)
        np.testing.assert_allclose(result.point, value, atol=1e-3)
