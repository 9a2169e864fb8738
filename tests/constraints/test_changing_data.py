"""A callback may change the data of a constraint, also where JAX has compiled that."""

import numpy as np
import pymanopt
import pytest
from pymanopt import manifolds as m

from pymanopt_tgp import TGP_LBFGS, AugmentedLagrangian

jax = pytest.importorskip("jax")

SPACE = m.Euclidean(3)


@pytest.fixture(params=[True, False], ids=["x64", "x32"])
def _precision(request):
    jax.config.update("jax_enable_x64", request.param)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.usefixtures("_precision")
@pytest.mark.parametrize("owner", ["outer", "inner"])
def test_a_callback_tightens_a_bound_on_a_problem_that_has_run(owner):
    target = np.array([1.0, 2, 3])
    cost = pymanopt.function.jax(SPACE)(lambda x: ((x - target) ** 2).sum())
    problem = pymanopt.Problem(SPACE, cost)
    upper = np.full(3, 0.5)

    def solve(callback):
        inner = TGP_LBFGS(callback=callback if owner == "inner" else None)
        optimizer = AugmentedLagrangian(
            inner,
            inequalities=lambda x: x - upper,
            callback=callback if owner == "outer" else None,
            verbosity=0,
        )
        return optimizer.run(problem, initial_point=np.zeros(3))

    np.testing.assert_allclose(solve(None).point, 0.5, atol=1e-4)
    result = solve(lambda state: upper.fill(0.47))
    np.testing.assert_allclose(result.point, 0.47, atol=1e-4)
    assert result.constraint_violation == pytest.approx(max(*(result.point - upper), 0), abs=1e-6)
