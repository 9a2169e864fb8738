"""`multistart`."""

import itertools
import os

import joblib
import numpy as np
import pytest
from pymanopt import optimizers
from pymanopt.manifolds import Sphere

from pymanopt_tgp import TGP_A, TGP_LBFGS, fused_problem, multistart, problems
from tests.helpers import by_autograd, ray, ray_with, unit

# Its minima are the axes, with costs -9, -4 and -1.
THREE_MINIMA = problems.joint_diagonalization([np.diag(row) for row in np.diag([3, 2, 1])], 1)


def outcome(found):
    return [(run.point.tolist(), run.cost_evaluations) for run in found.results]


def test_the_best_and_the_distinct_costs(capsys):
    found = multistart(TGP_A(), THREE_MINIMA, starts=60, seed=0)
    costs, counts = zip(*found.distinct_costs, strict=True)
    assert costs == pytest.approx([-9, -4, -1])
    assert counts == tuple(sum(abs(run.cost - c) < 0.1 for run in found.results) for c in costs)
    assert found.best.cost == min(run.cost for run in found.results)
    assert "60 runs finished" in str(found)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert "60/60" in printed.err


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e7), (1, 9)])
def test_distinct_costs_do_not_depend_on_scale_or_offset(scale, offset):
    problem = fused_problem(
        THREE_MINIMA.manifold,
        lambda X: (
            scale * THREE_MINIMA.cost(X) + offset,
            scale * THREE_MINIMA.euclidean_gradient(X),
        ),
    )
    found = multistart(TGP_A(min_gradient_norm=1e-6 * scale), problem, 60, seed=0, progress=False)
    assert len(found.distinct_costs) == 3


def tilted_axes(weights):
    """Its minima are the axes, with the costs -weights."""
    weights = np.array(weights, float)
    return fused_problem(Sphere(len(weights)), lambda x: (-(weights @ x**4), -4 * weights * x**3))


@pytest.mark.parametrize("make", [TGP_LBFGS, optimizers.SteepestDescent])
def test_runs_that_were_cut_short_stand_alone_and_show_their_status(make):
    found = multistart(make(max_iterations=3), ray(30), 10, seed=0, progress=False)
    assert found.distinct_costs == sorted((run.cost, 1) for run in found.results)
    assert "10 MAX_ITERATIONS" in repr(found)
    assert repr(found).count("(MAX_ITERATIONS)") == 10
    merged = multistart(make(max_iterations=3), ray(30), 10, progress=False, cost_tolerance=30)
    assert [count for _, count in merged.distinct_costs] == [10]


def test_runs_that_were_cut_short_do_not_merge_the_minima_of_others(rng):
    starts = [*np.eye(3), *map(unit, rng.uniform(0.5, 1, (5, 3)))]
    found = multistart(TGP_A(max_iterations=0), tilted_axes([3, 2.9, 2.8]), starts, progress=False)
    assert found.distinct_costs[:3] == [(-3, 1), (-2.9, 1), (-2.8, 1)]
    assert len(found.distinct_costs) == 8
    assert "5 MAX_ITERATIONS, 3 CONVERGED" in repr(found)


@pytest.mark.parametrize("make", [TGP_A, TGP_LBFGS, optimizers.ConjugateGradient])
@pytest.mark.parametrize(("tolerance", "gap"), [(1e-2, 1e-3), (1e-6, 1e-8)])
def test_minima_stay_apart_that_are_closer_than_the_gradient_norm(make, tolerance, gap):
    weights = 1 + gap * np.array([2, 1, 0])
    optimizer = make(min_gradient_norm=tolerance)
    found = multistart(optimizer, tilted_axes(weights), 30, seed=0, progress=False)
    reached = np.bincount([np.abs(run.point).argmax() for run in found.results])
    assert [count for _, count in found.distinct_costs] == reached.tolist()


@pytest.mark.parametrize("make", [TGP_A, TGP_LBFGS, optimizers.ConjugateGradient])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_one_ill_conditioned_minimum_is_one_group(make, dtype):
    weights = np.geomspace(1, 100, 12).astype(dtype)
    problem = fused_problem(
        Sphere(12), lambda x: (weights @ x.astype(dtype) ** 2, 2 * weights * x.astype(dtype))
    )
    found = multistart(make(), problem, 8, seed=0, progress=False)
    assert found.distinct_costs == [(pytest.approx(1, rel=1e-4), 8)]


def test_given_starts_keep_their_order_and_the_bar_can_be_off(capsys):
    found = multistart(TGP_A(), THREE_MINIMA, np.eye(3)[[2, 0, 1], :, None], progress=False)
    assert [run.cost for run in found.results] == [-1, -9, -4]
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    "optimizer",
    [
        TGP_LBFGS(explore=True),
        optimizers.ConjugateGradient(max_iterations=10),
        optimizers.TrustRegions(use_rand=True),
        optimizers.NelderMead(max_iterations=30),
        optimizers.ParticleSwarm(max_iterations=5),
    ],
    ids=str,
)
def test_any_optimizer_gives_the_same_results_for_any_n_jobs(optimizer, capfd):
    weights = np.array([3.0, 2, 1])
    problem = by_autograd(Sphere(3), lambda x: -(weights @ x**4))
    settings = dict(vars(optimizer))
    serial, parallel, reseeded = (
        outcome(multistart(optimizer, problem, 4, seed=seed, n_jobs=n_jobs, progress=False))
        for seed, n_jobs in [(0, 1), (0, 2), (1, 1)]
    )
    assert serial == parallel != reseeded
    assert vars(optimizer) == settings
    assert capfd.readouterr().out == ""


def test_without_a_seed_the_global_generator_governs():
    found = []
    for seed in (1, 1, 2):
        np.random.seed(seed)
        found.append(outcome(multistart(TGP_A(), THREE_MINIMA, 3, progress=False)))
    assert found[0] == found[1] != found[2]


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_failed_start_costs_no_other_its_result(n_jobs):
    starts = [np.eye(4)[0], np.zeros(4), np.eye(4)[1]]
    with pytest.warns(UserWarning, match="1 of 3 starts failed; start 1 with ValueError"):
        found = multistart(TGP_A(), ray(4), starts, n_jobs=n_jobs, progress=False)
    assert [run.cost for run in found.results] == [1, 2]
    [failure] = found.failures
    assert failure.index == 1
    assert "zero" in failure.error


def test_if_every_start_fails_the_cause_is_raised():
    with pytest.raises(RuntimeError, match=r"2 of 2 starts failed.*not finite"):
        multistart(TGP_A(), ray_with(cost=lambda x, f: np.nan), 2, progress=False)


def test_ctrl_c_keeps_the_finished_runs():
    calls = itertools.count()

    def interrupt(x, cost):
        if next(calls) == 2:
            raise KeyboardInterrupt
        return cost

    with pytest.raises(KeyboardInterrupt) as caught:
        multistart(TGP_A(), ray_with(4, cost=interrupt), np.eye(4)[::-1], progress=False)
    assert [run.cost for run in caught.value.partial_result.results] == [4, 3]
    assert caught.value.partial_result.best.cost == 3


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((TGP_A, ray(3), 2), "instance"),
        ((TGP_A(), None, 2), "Problem"),
        ((TGP_A(), ray(3), 0), "starts"),
        ((TGP_A(), ray(3), []), "starts"),
        ((TGP_A(), ray(3), None), "starts"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        multistart(*arguments)


@pytest.mark.filterwarnings("ignore:::distributed", "ignore:::tornado", "ignore::ResourceWarning")
def test_on_a_dask_cluster(tmp_path):
    from distributed import Client, LocalCluster

    weights = np.array([3.0, 2, 1])

    def value_and_gradient(x):
        (tmp_path / str(os.getpid())).touch()
        return -(weights @ x**4), -4 * weights * x**3

    def solve():
        problem = fused_problem(Sphere(3), value_and_gradient)
        return outcome(multistart(TGP_LBFGS(explore=True), problem, 24, seed=0, progress=False))

    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        remote = solve()
        workers = set(client.run(os.getpid).values())
    assert {int(path.name) for path in tmp_path.iterdir()} == workers
    assert remote == solve()
