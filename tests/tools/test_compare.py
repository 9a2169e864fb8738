"""`compare`."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from pymanopt import manifolds as m
from pymanopt.optimizers import ConjugateGradient, NelderMead, SteepestDescent, TrustRegions

from pymanopt_tgp import TGP_A, TGP_LBFGS, compare
from tests.helpers import by_autograd, by_hand, ray, ray_with, recorder, unit
from tests.zoo import distance_problem

D = np.arange(1.0, 11)


@pytest.mark.parametrize("kind", [TGP_A, SteepestDescent, ConjugateGradient, TrustRegions])
def test_counts_and_norms_are_true(kind):
    costs, gradients, hessians = [], [], []
    problem = ray_with(
        cost=recorder(costs),
        gradient=recorder(gradients),
        euclidean_hessian=lambda x, v: recorder(hessians)(x, 2 * D * v),
    )
    [run] = compare([kind(max_iterations=3)], problem, verbose=False).runs[kind.__name__]
    x = run.result.point
    # The comparison makes two cost calls and a gradient call of its own, at the returned point.
    assert run.cost_evaluations == len(costs) - 2
    assert run.gradient_evaluations == len(gradients) - 1
    assert run.hessian_evaluations == len(hessians)
    assert run.cost == pytest.approx(x @ (D * x))
    assert run.gradient_norm == pytest.approx(2 * np.linalg.norm(D * x - run.cost * x))
    assert 0 < run.function_time < run.time


def test_measuring_keeps_the_shared_forward_pass_and_the_run():
    calls = []
    problem = by_autograd(m.Sphere(10), lambda x: calls.append(None) or D @ x**2)
    start = problem.manifold.random_point()
    [run] = compare([TGP_LBFGS()], problem, [start], verbose=False).runs["TGP_LBFGS"]
    assert len(calls) == run.cost_evaluations + 2
    alone = TGP_LBFGS(verbosity=0, log_verbosity=1).run(problem, initial_point=start)
    assert [norm for _, norm in run.curve] == alone.log["iterations"]["gradient_norm"]


def test_all_get_the_same_starts_and_a_row_of_the_table(capsys):
    contenders = [TGP_A(log_verbosity=1), TGP_A(log_verbosity=1), SteepestDescent(log_verbosity=1)]
    comparison = compare(contenders, ray(10), starts=3, seed=0)
    starts = [
        [run.result.log["iterations"]["point"][0] for run in runs]
        for runs in comparison.runs.values()
    ]
    np.testing.assert_array_equal(starts[0], starts[1])
    np.testing.assert_array_equal(starts[0], starts[2])
    header, *rows = capsys.readouterr().out.splitlines()
    assert "Gradient norm" in header
    assert [row[:9].strip() for row in rows] == ["TGP_A", "TGP_A (2)", "SteepestD"]


def test_the_true_gradient_exposes_a_false_convergence():
    problem = distance_problem(m.UnitaryGroup(3), np.diag([1j, 1, np.exp(0.5j)]))
    runs = compare({"ours": TGP_A(), "theirs": SteepestDescent()}, problem, verbose=False).runs
    assert runs["ours"][0].gradient_norm < 1e-6
    assert runs["theirs"][0].gradient_norm > 0.1


def test_an_optimizer_that_raises_is_reported(capsys):
    runs = compare([TrustRegions(), TGP_A()], ray(10)).runs
    assert isinstance(runs["TrustRegions"][0].error, NotImplementedError)
    assert runs["TGP_A"][0].cost == pytest.approx(1)
    assert "TrustRegions failed on 1 of 1 starts" in capsys.readouterr().out
    with pytest.warns(UserWarning, match="TrustRegions failed"):
        compare([TrustRegions()], ray(10), verbose=False)


def test_a_problem_without_a_gradient():
    problem = by_hand(m.Sphere(3), lambda x: x[0])
    [run] = compare([NelderMead(max_iterations=50)], problem, verbose=False).runs["NelderMead"]
    assert run.cost < -0.9
    assert np.isnan(run.gradient_norm)


def test_the_plot_has_a_labelled_curve_for_each_optimizer():
    comparison = compare([TGP_A(), SteepestDescent()], ray(10), starts=2, verbose=False)
    ax = comparison.plot(Figure().subplots())
    assert [text.get_text() for text in ax.get_legend().texts] == ["TGP_A", "SteepestDescent"]
    assert (len(ax.lines), ax.get_yscale(), ax.get_xlabel()) == (4, "log", "Time (s)")
    with pytest.raises(ValueError, match="curves=True"):
        compare([TGP_A()], ray(10), verbose=False, curves=False).plot()


@pytest.mark.parametrize("optimizers", [[], TGP_A(), [TGP_A]])
def test_bad_optimizers(optimizers):
    with pytest.raises((TypeError, ValueError), match="optimizer"):
        compare(optimizers, ray(3))


def test_a_riemannian_gradient_is_counted_and_measured():
    calls = []

    def gradient(x):
        return recorder(calls)(x, 2 * (D * x - (x @ (D * x)) * x))

    problem = by_hand(m.Sphere(10), lambda x: x @ (D * x), riemannian_gradient=gradient)
    runs = [
        run for [run] in compare([TGP_A(), SteepestDescent()], problem, verbose=False).runs.values()
    ]
    assert sum(run.gradient_evaluations + 1 for run in runs) == len(calls)
    assert runs[0].gradient_norm == pytest.approx(np.linalg.norm(gradient(runs[0].result.point)))


def test_ctrl_c_keeps_the_finished_runs():
    def interrupt(state):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        compare([TGP_LBFGS(), TGP_A(callback=interrupt)], ray(10))
    assert caught.value.partial_result.runs["TGP_LBFGS"][0].cost == pytest.approx(1)


def test_a_curve_ends_at_the_returned_point_and_not_at_a_probe():
    start = unit(np.eye(10)[0] + 1e-4)
    [run] = compare([TGP_A()], ray(10), [start], verbose=False).runs["TGP_A"]
    assert run.gradient_evaluations > len(run.curve)
    assert run.curve[-1][1] == run.gradient_norm
