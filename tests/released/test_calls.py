"""Calls written for release 0.1.0: every public name, with each of its arguments."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from pymanopt.manifolds import Sphere

import pymanopt_tgp as tgp
from pymanopt_tgp.problems import eigenvalue
from tests.helpers import unit
from tests.zoo import distance_problem

A = np.diag([1.0, 2, 3])
PROBLEM = eigenvalue(A=A)
START = unit([1.0, 2, 2])
NAMES = """TGP_A TGP_F TGP_LBFGS TGP_NA BarzilaiBorwein ComplexStiefel DRho GrassmannScaling
GrowShrink MatrixScaling ProjectorGrassmann RiemannianLBFGS Shift Status StiefelScaling TGPResult
compare fused_problem multistart paper_variant problems register_projection"""
STATUSES = """converged max_iterations max_time max_cost_evaluations min_step_size precision_limit
line_search_failed wrong_gradient not_descent non_finite callback interrupted"""
SHARED = {
    "scaling": lambda point, tangent: 0.9 * tangent,
    "callback": lambda state: state.gradient_norm + state.step_size + state.iteration < 0,
    "seed": 1,
    "max_time": 100,
    "max_iterations": 500,
    "min_gradient_norm": 1e-7,
    "min_step_size": 1e-14,
    "max_cost_evaluations": 5000,
    "verbosity": 0,
    "log_verbosity": 1,
}
NORMAL = {"gradient": "euclidean", "normal": tgp.Shift(a=0.1, S=[[1.0]])}
SEARCH = {"sufficient_decrease": 0.1, "contraction_factor": 0.6, "max_backtracks": 30}
EVERYTHING = SHARED | NORMAL | SEARCH | {"explore": True}


def test_the_names():
    assert set(NAMES.split()) <= set(tgp.__all__)
    assert all(tgp.Status[name.upper()].value == name for name in STATUSES.split())


@pytest.mark.parametrize(
    "build",
    [
        lambda: tgp.TGP_A(trial_step=tgp.GrowShrink(initial=0.9), **EVERYTHING),
        lambda: tgp.TGP_NA(
            nonmonotonicity=0.3,
            shrink_nonmonotonicity=True,
            trial_step=tgp.BarzilaiBorwein(),
            **EVERYTHING,
        ),
        lambda: tgp.TGP_LBFGS(3, nonmonotonicity=0.1, trial_step=1.0, **EVERYTHING),
        lambda: tgp.TGP_LBFGS(memory=None, **SHARED),
        lambda: tgp.TGP_F(0.2, **SHARED, **NORMAL),
        lambda: tgp.TGP_F(step_size=lambda iteration: 0.2, **SHARED),
        lambda: tgp.RiemannianLBFGS(5, nonmonotonicity=0.1, trial_step=1.0, **SHARED, **SEARCH),
        lambda: tgp.RiemannianLBFGS(memory=5, **SHARED),
        lambda: tgp.TGP_A(**SHARED | {"scaling": tgp.DRho(rho=0.3)}),
        lambda: tgp.TGP_A(**SHARED | {"scaling": tgp.StiefelScaling(mu=0.1, E=2, F=0.1)}),
        lambda: tgp.TGP_A(**SHARED | {"scaling": tgp.MatrixScaling(left=np.eye(3), right=2)}),
        lambda: tgp.paper_variant(name="TGP-NA-DF", a=1, S=1, rho=0.3, F=0.1, eta=0.2, **SHARED),
        lambda: tgp.paper_variant("EGP", step_size=0.2, **SHARED),
        lambda: tgp.paper_variant("shifted-power", s=4, **SHARED),
    ],
)
def test_the_optimizers(build):
    result = build().run(problem=PROBLEM, initial_point=START, reuse_line_searcher=True)
    assert (result.status, result.converged) == (tgp.Status.CONVERGED, True)
    assert result.cost == pytest.approx(0.5)
    columns = "time iteration point cost gradient_norm step_size tau slope reference_cost jump"
    assert set(columns.split()) <= result.log["iterations"].keys()
    keys = "trial_step step_rule scaling gradient normal memory explore seed"
    assert set(keys.split()) <= result.log["optimizer_parameters"].keys()


def test_a_result_made_by_hand():
    fields = {"point": START, "cost": 1.0, "iterations": 2, "stopping_criterion": "", "time": 0.0}
    optional = {"cost_evaluations": 3, "step_size": 0.1, "gradient_norm": 0.2, "log": None}
    ours = {"status": tgp.Status.CALLBACK, "converged": False, "gradient_evaluations": 3}
    assert tgp.TGPResult(**fields, **optional, **ours).gradient_evaluations == 3


def test_the_problems():
    tensor = np.einsum("i,j,k->ijk", *[np.eye(3)[0]] * 3)
    fused = tgp.fused_problem(
        manifold=Sphere(3), value_and_gradient=lambda x: (x[0], np.eye(3)[0]), preconditioner=None
    )
    for problem, lowest in [
        (tgp.problems.quadratic(A=np.eye(3), target=2 * START), 1),
        (tgp.problems.joint_diagonalization(matrices=A, rank=1), -9),
        (tgp.problems.tensor_diagonalization(tensors=tensor, rank=1), -1),
        (fused, -1),
    ]:
        assert tgp.TGP_A(verbosity=0).run(problem).cost == pytest.approx(lowest)


def test_the_manifolds():
    class Registered(Sphere):
        pass

    tgp.register_projection(manifold_class=Registered, nearest_point=lambda manifold, y: unit(y))
    for manifold, hooks in [
        (tgp.ComplexStiefel(n=3, p=2, k=2), {}),
        (tgp.ProjectorGrassmann(n=3, p=1), {"scaling": tgp.GrassmannScaling(G1=1, G2=2)}),
        (Registered(3), {"normal": tgp.Shift(0.1)}),
    ]:
        problem = distance_problem(manifold, manifold.random_point())
        assert tgp.TGP_A(verbosity=0, **hooks).run(problem).cost < 1e-10


def test_multistart_and_compare():
    found = tgp.multistart(
        optimizer=tgp.TGP_A(),
        problem=PROBLEM,
        starts=3,
        seed=0,
        n_jobs=1,
        progress=False,
        cost_tolerance=1e-6,
    )
    assert (len(found.results), found.failures) == (3, [])
    assert found.distinct_costs == [(found.best.cost, 3)]
    comparison = tgp.compare(
        optimizers={"A": tgp.TGP_A()}, problem=PROBLEM, starts=2, seed=0, verbose=False, curves=True
    )
    assert [run.cost for run in comparison.runs["A"]] == pytest.approx([0.5, 0.5])
    assert len(comparison.plot(ax=Figure().subplots()).lines) == 2
