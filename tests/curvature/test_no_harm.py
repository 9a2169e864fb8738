"""The automatic scalings against the identity, on problems that are far from quadratic."""

import itertools
from statistics import median

import autograd.numpy as anp
import numpy as np
import pytest
import scipy.fft
from pymanopt import manifolds as m

from benchmarks.commands.unscaled import identity
from benchmarks.problems import nonconvex, unfactorable
from pymanopt_tgp import TGP_LBFGS, RiemannianLBFGS, TGP_Newton
from pymanopt_tgp.curvature.learned.scaling import LearnedScaling
from pymanopt_tgp.geometry.registry import geometry_of
from tests.helpers import by_autograd, over, quiet, ray, unit

lbfgs, newton = quiet(TGP_LBFGS), quiet(TGP_Newton)


def work(result):
    return result.gradient_evaluations + result.hessian_evaluations


def both_forms(make, instance):
    optimizers = make(), make(scaling=identity)
    return [each.run(instance.problem(), initial_point=instance.start) for each in optimizers]


@pytest.mark.parametrize(
    "build", [nonconvex.completion_on_factors, nonconvex.completion_of_fixed_rank]
)
def test_completion(build):
    pairs = [both_forms(lbfgs, build(np.random.default_rng(seed), n=600)) for seed in range(3)]
    assert all(scaled.converged and scaled.cost < 1e-8 for scaled, _ in pairs)
    assert median(work(scaled) / work(plain) for scaled, plain in pairs) < 1.5


@over([lbfgs, newton])
def test_a_one_sided_penalty(make):
    ratios = []
    for seed in range(5):
        instance = nonconvex.one_sided_penalty(np.random.default_rng(seed))
        scaled, plain = both_forms(make, instance)
        v = -instance.gradient(np.ones(30))
        assert scaled.converged
        np.testing.assert_allclose(scaled.point, unit(np.maximum(v, 0)), atol=1e-3)
        ratios.append(work(scaled) / work(plain))
    assert median(ratios) < 1.5


def test_a_tree_in_the_ball(rng):
    scaled, plain = both_forms(lbfgs, nonconvex.tree_embedding(rng, depth=3))
    assert scaled.converged
    assert scaled.cost == pytest.approx(plain.cost, rel=1e-3)
    assert work(scaled) < work(plain)


@pytest.mark.parametrize("spread", [0, 3])
def test_weights_are_used_only_if_they_predict_new_pairs(spread, rng):
    """The Hessian is dense with a constant diagonal, between two copies of a diagonal matrix."""
    d, values = np.logspace(0, spread / 2, 500), np.logspace(0, 2, 500)
    scaling = LearnedScaling(geometry_of(m.Euclidean(500)))
    for _ in range(6):
        u = scipy.fft.idct(rng.standard_normal(500) / values**0.5, norm="ortho")
        s, y = u / d, d * scipy.fft.idct(values * scipy.fft.dct(u, norm="ortho"), norm="ortho")
        scaling.update(np.zeros(500), s, y, s @ y)
    assert scaling.is_useful == bool(spread)


@pytest.mark.parametrize("spectrum", ["clustered", "even"])
def test_newton_steps_are_kept_only_where_their_solves_are_short(spectrum, rng):
    values = np.logspace(0, 5, 4096)
    values = rng.choice(values[::400], 4096) if spectrum == "clustered" else values
    instance = unfactorable.quadratic(
        rng, lambda x: scipy.fft.idct(values * scipy.fft.dct(x, norm="ortho"), norm="ortho"), 4096
    )
    result = lbfgs(log_verbosity=1, max_cost_evaluations=700).run(instance.problem())
    names = [name for name, _ in itertools.groupby(result.log["iterations"]["method"][1:])]
    assert names == ["L-BFGS", "Newton"] + ["L-BFGS"] * (spectrum == "even")
    assert result.converged == (spectrum == "clustered")


def test_the_default_limit_lets_a_long_run_finish():
    problem = by_autograd(
        m.Euclidean(300), lambda x: anp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
    )
    result = lbfgs().run(problem, initial_point=np.zeros(300))
    assert result.converged and result.iterations > 1000
    np.testing.assert_allclose(result.point, 1, atol=1e-5)
    limits = [
        quiet(kind)().run(ray(3)).log["stopping_criteria"]["max_iterations"]
        for kind in (TGP_LBFGS, RiemannianLBFGS, TGP_Newton)
    ]
    assert limits == [10_000, 1000, 10_000]
