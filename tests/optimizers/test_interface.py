"""The optimizers behave as a pymanopt user expects."""

import math
import pickle
import time

import numpy as np
import pytest
from pymanopt.optimizers import SteepestDescent
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

import pymanopt_tgp as tgp
from pymanopt_tgp import TGP_A, TGP_F, TGP_LBFGS, TGP_NA, RiemannianLBFGS, Status
from tests.helpers import EVERY, FIRST_ORDER, PROJECTING, flat_start, over, ray, ray_with, recorder

START = flat_start(10)
D = np.arange(1.0, 11)


def run(optimizer, problem=None):
    return optimizer.run(problem or ray(10), initial_point=START)


@over(EVERY)
class TestEveryOptimizer:
    def test_the_result_describes_the_returned_point(self, make):
        costs, gradients = [], []
        optimizer = make(max_iterations=7)
        result = run(optimizer, ray_with(cost=recorder(costs), gradient=recorder(gradients)))
        x = result.point
        assert isinstance(optimizer, Optimizer)
        assert isinstance(result, OptimizerResult)
        assert result.cost == pytest.approx(x @ (D * x), rel=1e-15)
        assert result.gradient_norm == pytest.approx(2 * np.linalg.norm(D * x - result.cost * x))
        assert result.cost_evaluations == len(costs) == len(set(costs))
        assert result.gradient_evaluations == len(gradients) == len(set(gradients))
        assert len(gradients) == 8 or make.func is tgp.TGP_Newton  # It takes differences here.
        assert result.time > 0

    def test_the_log_has_pymanopts_layout(self, make):
        theirs = run(SteepestDescent(verbosity=0, log_verbosity=1)).log
        result = run(make(log_verbosity=1))
        log, rows = result.log, result.log["iterations"]
        assert log.keys() == theirs.keys()
        assert log["stopping_criteria"].keys() == theirs["stopping_criteria"].keys()
        assert rows.keys() >= theirs["iterations"].keys()
        assert rows["iteration"] == list(range(result.iterations + 1))
        assert {len(column) for column in rows.values()} == {result.iterations + 1}
        np.testing.assert_array_equal(rows["point"][0], START)
        np.testing.assert_array_equal(rows["point"][-1], result.point)
        np.testing.assert_allclose(rows["cost"], [x @ (D * x) for x in rows["point"]])
        assert run(make()).log["iterations"] is None

    def test_printing(self, make, capsys):
        run(SteepestDescent(max_iterations=3))
        theirs = capsys.readouterr().out.splitlines()
        result = run(make(verbosity=2, max_iterations=3))
        ours = capsys.readouterr().out.splitlines()
        assert ours[:3] == theirs[:3]
        assert ours[3] == "0" + theirs[3][1:]
        last = f"Status: max_iterations. Cost: {result.cost:.12g}"
        assert ours[7:] == [result.stopping_criterion, last, ""]
        run(make(verbosity=1))
        assert len(capsys.readouterr().out.splitlines()) == 4
        run(make())
        assert capsys.readouterr().out == ""

    @pytest.mark.parametrize("limit", [0, 1, 5.0])
    def test_max_iterations_is_exact(self, make, limit):
        result = run(make(max_iterations=limit, verbosity=2))
        assert (result.iterations, result.status) == (limit, Status.MAX_ITERATIONS)
        assert f"max_iterations={int(limit)}" in result.stopping_criterion

    @pytest.mark.parametrize("limit", [1e5, math.inf, None])
    def test_a_huge_limit(self, make, limit):
        assert run(make(max_iterations=limit, verbosity=2)).converged

    def test_converging_on_the_last_allowed_step(self, make):
        plain = run(make())
        assert run(make(max_iterations=plain.iterations)).converged
        assert run(make(max_cost_evaluations=plain.cost_evaluations)).converged

    @pytest.mark.parametrize("limit", [1, 2, 5])
    def test_max_cost_evaluations(self, make, limit):
        calls = []
        result = run(make(max_cost_evaluations=limit), ray_with(cost=recorder(calls)))
        assert (len(calls), result.status) == (limit, Status.MAX_COST_EVALUATIONS)

    def test_max_time(self, make):
        result = run(make(max_time=0.01, callback=lambda state: time.sleep(0.02)))
        assert result.status is Status.MAX_TIME
        assert result.iterations <= 1

    def test_min_step_size(self, make):
        result = run(make(min_step_size=1e-3))
        assert result.status is Status.MIN_STEP_SIZE
        assert 0 < result.step_size < 1e-3

    def test_the_callback_sees_each_step_and_cannot_spoil_it(self, make):
        states = []

        def callback(state):
            states.append((state.iteration, state.cost, state.gradient_norm, state.step_size))
            state.point[:] = 0
            return "only True stops a run"

        rows = run(make(callback=callback, log_verbosity=1)).log["iterations"]
        columns = (rows[key][1:] for key in ("iteration", "cost", "gradient_norm", "step_size"))
        assert states == list(zip(*columns, strict=True))
        assert rows["cost"][-1] == pytest.approx(1)

    @pytest.mark.parametrize(
        "callback",
        [
            lambda state: state.iteration == 3,
            lambda state: np.int64(state.iteration) == 3,
            lambda state: state.iteration == 3 and next(iter(())),
        ],
    )
    def test_the_callback_can_stop_the_run(self, make, callback):
        result = run(make(callback=callback))
        assert (result.iterations, result.status) == (3, Status.CALLBACK)

    def test_seeds(self, make):
        def start(**options):
            return make(max_iterations=0, **options).run(ray(10)).point.tolist()

        np.random.seed(5)
        expected = ray(10).manifold.random_point().tolist()
        np.random.seed(5)
        assert start(seed=1) == start(seed=1) != start(seed=2)
        assert start() == expected  # The seeded runs left the global generator alone.

    def test_nothing_is_kept_between_runs(self, make):
        optimizer = make(log_verbosity=1)
        pickled = pickle.dumps(optimizer)
        first = run(optimizer)
        optimizer.run(ray(4, scale=3.0))
        assert pickle.dumps(optimizer) == pickled
        for again in (run(optimizer), run(pickle.loads(pickled))):
            assert again.log["iterations"]["cost"] == first.log["iterations"]["cost"]
        assert pickle.loads(pickle.dumps(first)).cost == first.cost

    @pytest.mark.parametrize(
        "option",
        [
            {"max_iteration": 5},
            {"max_iterations": -1},
            {"max_iterations": 2.5},
            {"max_time": -1},
            {"min_gradient_norm": math.nan},
            {"min_gradient_norm": "1e-6"},
            {"min_step_size": -1},
            {"max_cost_evaluations": 0},
            {"verbosity": "high"},
            {"log_verbosity": "all"},
            {"gradient": "Euclid"},
            {"scaling": np.eye(3)},
            {"normal": 2.0},
            {"callback": 1},
            {"seed": -1},
            {"explore": "yes"},
            {"sufficient_decrease": 1},
            {"contraction_factor": 0},
            {"max_backtracks": -1},
            {"nonmonotonicity": 1},
            {"trial_step": 0},
            {"trial_step": "bb"},
            {"trial_step": tgp.BarzilaiBorwein},
            {"memory": 0},
            {"step_size": -1},
        ],
        ids=str,
    )
    def test_a_bad_option_is_refused_by_name(self, make, option):
        with pytest.raises((TypeError, ValueError), match=next(iter(option))):
            make(**option)


def test_hooks_are_picklable():
    for optimizer in (
        TGP_NA(normal=tgp.Shift(2, [[1.0]]), scaling=tgp.DRho(0.3), verbosity=0),
        TGP_A(scaling=tgp.MatrixScaling(np.diag(1 / D)), trial_step=0.5, verbosity=0),
        TGP_LBFGS(explore=True, seed=0, verbosity=0),
    ):
        assert run(pickle.loads(pickle.dumps(optimizer))).iterations == run(optimizer).iterations


def test_names():
    optimizers = [TGP_A(), TGP_NA(), TGP_F(step_size=1), TGP_LBFGS(), RiemannianLBFGS()]
    assert " ".join(map(str, optimizers)) == "TGP_A TGP_NA TGP_F TGP_LBFGS RiemannianLBFGS"


def test_run_refuses_what_is_no_problem():
    with pytest.raises(TypeError, match="Problem"):
        TGP_A().run(lambda x: x)


def test_a_bad_value_of_a_step_function_is_refused():
    with pytest.raises(ValueError, match="step_size"):
        run(TGP_F(lambda iteration: -1.0, verbosity=0))


def test_a_step_too_small_to_move_the_point_ends_the_run():
    result = run(TGP_F(1e-30, verbosity=0))
    assert result.status is Status.PRECISION_LIMIT
    assert result.iterations <= 2


@over(PROJECTING)
def test_a_shift_brings_the_papers_trial_step(make):
    taus = [
        run(make(normal=tgp.Shift(2), log_verbosity=1, **trial)).log["iterations"]["tau"]
        for trial in ({}, {"trial_step": tgp.GrowShrink(1.0)})
    ]
    assert taus[0] == taus[1]


@over(FIRST_ORDER)
def test_the_problems_preconditioner_is_the_default_scaling(make):
    d = np.logspace(0, 4, 60)

    def preconditioner(x, v):
        v /= d  # Editing the argument must do no harm.
        return v - (x @ v) * x

    def solve(problem_options, **options):
        problem = tgp.fused_problem(
            ray(60).manifold, lambda x: (x @ (d * x), 2 * d * x), **problem_options
        )
        return make(seed=0, **options).run(problem)

    preconditioned = solve({"preconditioner": preconditioner})
    assert preconditioned.converged
    plain = solve({}, scaling=lambda x, v: v, max_iterations=300)
    assert preconditioned.iterations < 80 < plain.iterations / 3
    assert solve({}, scaling=preconditioner).iterations == preconditioned.iterations
