"""A direction that is corrected at the bounds saves work where clipping would spoil it."""

from statistics import median

import numpy as np
import pytest
import scipy.optimize

from pymanopt_tgp import TGP_LBFGS, Box, TGP_Newton, fused_problem


def stiff_penalty(rng):
    """The nearest point in a box, with a penalty of 1e6 on three equations, and its cost."""
    A = 1e3 * rng.standard_normal((3, 30)) / np.sqrt(30)
    M = np.vstack([np.eye(30), A])
    b = np.r_[rng.standard_normal(30), A @ rng.uniform(0, 0.3, 30)]

    def value_and_gradient(x):
        residual = M @ x - b
        return residual @ residual / 2, residual @ M

    reference = scipy.optimize.lsq_linear(M, b, (0, 1), method="bvls", tol=1e-14)
    return fused_problem(Box(0, 1, 30), value_and_gradient), reference.cost


# Without the correction, most of these runs are unfinished at the limit on evaluations.
@pytest.mark.parametrize(("optimizer", "most"), [(TGP_LBFGS, 280), (TGP_Newton, 1000)])
def test_the_gradients_that_a_stiff_penalty_takes(optimizer, most):
    counts = []
    for seed in range(7):
        problem, lowest = stiff_penalty(np.random.default_rng(seed))
        result = optimizer(seed=seed, max_cost_evaluations=1500, verbosity=0).run(problem)
        is_solved = result.cost == pytest.approx(lowest, rel=1e-7)
        assert is_solved or not result.converged
        counts.append(result.gradient_evaluations if is_solved else np.inf)
    assert median(counts) < most
