"""`explore=True`."""

import numpy as np
import pytest
from pymanopt import manifolds as m

from benchmarks.problems.paper import draw, lower_and_higher
from pymanopt_tgp import TGP_LBFGS, Status, fused_problem, problems
from tests.helpers import PROJECTING, by_hand, over, ray, recorder, svd_polar, sym
from tests.zoo import ZOO, distance_problem

INSTANCES = [
    draw(family, 7, index, 6, 3) for family in ("QP 1", "JAMD", "JATD") for index in range(8)
]


@over(PROJECTING)
class TestExploration:
    def test_either_component_of_the_orthogonal_group(self, make):
        problem = distance_problem(m.Stiefel(3, 3), np.diag([1.0, 1, -1]))
        for _ in range(5):
            start = m.SpecialOrthogonalGroup(3).random_point()
            assert make().run(problem, initial_point=start).cost == pytest.approx(4)
            assert make(explore=True).run(problem, initial_point=start).cost < 1e-10

    @pytest.mark.parametrize("shape", [(2, 2), (12, 12), (3, 4, 4), (40, 3, 3)])
    def test_the_nearest_orthogonal_matrices(self, make, shape, rng):
        manifold = m.Stiefel(*shape[-2:], k=shape[0] if len(shape) == 3 else 1)
        for _ in range(4):
            B = rng.standard_normal(shape)
            result = make(explore=True).run(distance_problem(manifold, B))
            assert result.converged
            np.testing.assert_allclose(result.point, svd_polar(B), atol=1e-3)

    def test_a_start_at_a_local_minimum(self, make):
        problem = problems.quadratic(np.diag([5, 2]), [0, 1])
        states = []
        result = make(explore=True, callback=states.append).run(problem, initial_point=[0, -1])
        assert result.cost < 1e-10
        assert (states[0].iteration, states[0].step_size) == (1, 2)

    def test_a_factor_of_a_product(self, make):
        manifold = m.Product([m.Euclidean(2), m.Stiefel(3, 3), m.Sphere(3)])
        target = [np.ones(2), np.diag([1.0, 1, -1]), np.eye(3)[0]]
        start = [np.zeros(2), m.SpecialOrthogonalGroup(3).random_point(), np.eye(3)[1]]
        result = make(explore=True).run(distance_problem(manifold, target), initial_point=start)
        assert result.cost < 1e-10

    def test_without_a_euclidean_gradient(self, make):
        B = np.diag([3.0, 2, -1])
        problem = by_hand(
            m.Stiefel(3, 3),
            lambda X: -np.sum(B * X),
            riemannian_gradient=lambda X: X @ sym(X.T @ B) - B,
        )
        assert make(explore=True).run(problem, initial_point=np.eye(3)).cost == pytest.approx(-6)

    def test_it_only_ever_improves_on_the_plain_run_at_a_bounded_price(self, make):
        improved = 0
        for instance in INSTANCES:
            plain = make().run(instance.problem, initial_point=instance.start)
            result = make(explore=True, log_verbosity=1).run(
                instance.problem, initial_point=instance.start
            )
            rows = result.log["iterations"]
            jumps = np.flatnonzero(rows["jump"])
            assert result.converged
            assert result.cost <= plain.cost
            assert (result.cost < plain.cost) == (len(jumps) > 0)
            assert all(rows["cost"][jump] < rows["cost"][jump - 1] for jump in jumps)
            assert result.cost_evaluations < (2 + 2 * len(jumps)) * plain.cost_evaluations + 25
            improved += len(jumps) > 0
        assert improved >= 6

    def test_the_scale_of_the_cost_does_not_matter(self, make):
        for instance in INSTANCES[::3]:
            original, outcomes = instance.problem, []
            for scale in (2.0**-30, 1.0, 2.0**30):
                problem = fused_problem(
                    original.manifold,
                    lambda X, c=scale, p=original: (c * p.cost(X), c * p.euclidean_gradient(X)),
                )
                optimizer = make(explore=True, seed=0, min_gradient_norm=1e-6 * scale)
                outcomes.append(optimizer.run(problem).cost / scale)
            assert np.ptp(outcomes) < 1e-7

    def test_a_seed_repeats_a_run(self, make):
        instance = INSTANCES[-1]

        def points_tried(seed):
            seen, original = [], instance.problem
            record = recorder(seen)
            problem = fused_problem(
                original.manifold,
                lambda X: (record(X, original.cost(X)), original.euclidean_gradient(X)),
            )
            make(explore=True, seed=seed).run(problem, initial_point=instance.start)
            assert len(set(seen)) == len(seen)
            return seen

        assert points_tried(1) == points_tried(1) != points_tried(2)
        np.random.seed(3)
        first = points_tried(None)
        np.random.seed(3)
        assert points_tried(None) == first

    def test_limits_hold_and_keep_the_minimum_that_was_found(self, make):
        plain = make(seed=0).run(ray(10))
        for limit in (
            {"max_iterations": plain.iterations},
            {"max_cost_evaluations": plain.cost_evaluations + 3},
        ):
            result = make(explore=True, seed=0, **limit).run(ray(10))
            assert (result.status, result.cost) == (Status.CONVERGED, plain.cost)
            assert result.cost_evaluations <= plain.cost_evaluations + 3

    def test_trials_outside_the_domain_are_passed_over(self, make):
        problem = fused_problem(m.Sphere(4), lambda x: (-np.log(x).sum(), -1 / x))
        result = make(explore=True).run(problem, initial_point=np.array([1, 1, 1, 13**0.5]) / 4)
        np.testing.assert_allclose(result.point, 0.5, atol=1e-6)


@pytest.mark.parametrize(
    "name",
    [name for name in ZOO if not any(word in name for word in ("Euclid", "Symm", "Product"))],
)
def test_it_leaves_the_maximum_of_every_compact_manifold(name):
    manifold, _ = ZOO[name]
    top = manifold.random_point()
    farthest = distance_problem(manifold, top)
    problem = fused_problem(
        manifold, lambda X: (-farthest.cost(X), -farthest.euclidean_gradient(X))
    )
    assert TGP_LBFGS(verbosity=0).run(problem, initial_point=top).iterations == 0
    assert TGP_LBFGS(explore=True, verbosity=0).run(problem, initial_point=top).cost < -1.9


@pytest.mark.parametrize("family", ["QP 1", "JAMD", "JATD"])
def test_it_beats_the_papers_tuned_shift_with_fewer_evaluations(family):
    ours, theirs = [], []
    for index in range(60):
        instance = draw(family, 7, index)
        explorer = TGP_LBFGS(explore=True, verbosity=0, **instance.stopping)
        for results, optimizer in [
            (ours, explorer),
            (theirs, instance.variant("TGP-NA-E", verbosity=0)),
        ]:
            results.append(optimizer.run(instance.problem, initial_point=instance.start))
    lower, higher = lower_and_higher([r.cost for r in ours], [r.cost for r in theirs])
    spent = [sum(r.cost_evaluations + r.gradient_evaluations for r in rs) for rs in (ours, theirs)]
    assert lower > higher
    assert spent[0] < 0.75 * spent[1]
