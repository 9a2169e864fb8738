"""Calls written for release 0.2.0: every public name and argument that it added."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from pymanopt.optimizers import ConjugateGradient, TrustRegions
from pymanopt.optimizers.line_search import BackTrackingLineSearcher

import pymanopt_tgp as tgp
from tests.helpers import EVERY, by_autograd, flat_start, over, ray, ray_with
from tests.released.make_version_2 import B
from tests.released.test_calls import EVERYTHING, PROBLEM, START, A

OF_CONSTRUCTORS = {
    "line_searcher": BackTrackingLineSearcher(),
    "beta_rule": "PolakRibiere",
    "orth_value": 0.5,
    "miniter": 3,
    "kappa": 0.2,
    "theta": 1.0,
    "rho_prime": 0.1,
    "use_rand": False,
    "rho_regularization": 1e3,
}
OF_RUN = {"mininner": 1, "maxinner": 8, "Delta0": 0.1, "Delta_bar": 0.2}


def test_the_names():
    assert {"TGP_Newton", "GeneralizedStiefel"} <= set(tgp.__all__)


def test_newton_with_all_its_keywords():
    optimizer = tgp.TGP_Newton(kappa=0.2, theta=1.0, trial_step=1.0, **EVERYTHING)
    result = optimizer.run(problem=PROBLEM, initial_point=START, reuse_line_searcher=True, **OF_RUN)
    assert (result.status, result.cost) == (tgp.Status.CONVERGED, pytest.approx(0.5))
    settings = OF_RUN | {"kappa": 0.2, "theta": 1.0, "explore": True, "seed": 1}
    assert {key: result.log["optimizer_parameters"][key] for key in settings} == settings


@over(EVERY)
@pytest.mark.filterwarnings("ignore:.*no effect")
def test_the_keywords_of_pymanopts_solvers(make):
    result = make(**OF_CONSTRUCTORS).run(ray(10), initial_point=flat_start(10), **OF_RUN)
    assert (result.converged, result.cost) == (True, pytest.approx(1))


@over(EVERY)
def test_none_for_the_limits_and_the_tolerance(make):
    unset = dict.fromkeys(
        ["max_time", "max_iterations", "max_cost_evaluations", "min_gradient_norm"]
    )
    result = make(**unset).run(ray(10), initial_point=flat_start(10))
    assert (result.converged, result.cost) == (True, pytest.approx(1))


@over(EVERY)
def test_the_log_names_the_method_of_each_step(make):
    expected = {tgp.TGP_Newton: "Newton", tgp.TGP_LBFGS: "L-BFGS", tgp.RiemannianLBFGS: "L-BFGS"}
    result = make(max_iterations=2, log_verbosity=1).run(ray(10), initial_point=flat_start(10))
    assert result.log["iterations"]["method"] == ["", *[expected.get(make.func, "gradient")] * 2]


def test_hessian_evaluations():
    calls = []
    problem = ray_with(3, euclidean_hessian=lambda x, v: calls.append(None) or 2 * A @ v)
    result = tgp.TGP_Newton(verbosity=0).run(problem, initial_point=START)
    assert result.hessian_evaluations == len(calls) > 0
    assert tgp.TGP_A(verbosity=0).run(problem, initial_point=START).hessian_evaluations == 0
    fields = {"point": START, "cost": 1.0, "iterations": 2, "stopping_criterion": "", "time": 0.0}
    fields |= {"status": tgp.Status.CALLBACK, "converged": False, "gradient_evaluations": 3}
    assert tgp.TGPResult(**fields).hessian_evaluations == 0
    assert tgp.TGPResult(**fields, hessian_evaluations=4).hessian_evaluations == 4


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_matrix, scipy.sparse.coo_array])
@pytest.mark.parametrize("kind", [tgp.TGP_LBFGS, tgp.TGP_Newton, ConjugateGradient, TrustRegions])
def test_the_generalized_stiefel_manifold(form, kind):
    manifold = tgp.GeneralizedStiefel(n=3, p=2, B=form(B))
    result = kind(verbosity=0).run(by_autograd(manifold, lambda X: (X * (A @ X)).sum()))
    assert manifold.dim == 3
    assert result.cost == pytest.approx(scipy.linalg.eigvalsh(A, B)[:2].sum())
    np.testing.assert_allclose(result.point.T @ B @ result.point, np.eye(2), atol=1e-12)
