"""A run leaves the user's generator alone, and a worker gets what it needs, once."""

import joblib
import numpy as np
import pymanopt
import pytest
from pymanopt import manifolds as m
from pymanopt.optimizers import ParticleSwarm

from pymanopt_tgp import TGP_A, TGP_LBFGS, compare, fused_problem, multistart
from tests.geometry.test_other_manifolds import C, likelihood, make_ball_surface
from tests.helpers import SEARCHING, by_autograd, over, ray


def next_draw_after(action):
    np.random.seed(7)
    action()
    return np.random.random()


UNDISTURBED = next_draw_after(lambda: None)


@pytest.mark.parametrize("optimizer", [TGP_LBFGS(explore=True), ParticleSwarm(max_iterations=3)])
@pytest.mark.parametrize("backend", ["threading", "sequential"])
def test_a_seeded_multistart_leaves_the_generator(optimizer, backend):
    with joblib.parallel_config(backend=backend, n_jobs=4):
        found = next_draw_after(lambda: multistart(optimizer, ray(5), 24, seed=0, progress=False))
    assert found == UNDISTURBED


@pytest.mark.parametrize("explore", [False, True])
def test_given_starts_use_up_a_seed_only_if_a_run_draws(explore):
    optimizer, starts = TGP_A(explore=explore), np.eye(3)
    for action in (
        lambda: multistart(optimizer, ray(3), starts, progress=False),
        lambda: compare([optimizer], ray(3), starts, verbose=False),
    ):
        assert (next_draw_after(action) == UNDISTURBED) is not explore


@over(SEARCHING)
def test_a_run_from_a_given_start_does_not_touch_the_generator(make, monkeypatch):
    for name in ("seed", "get_state", "set_state", "normal", "uniform", "randint"):
        monkeypatch.delattr(np.random, name)
    for problem, start in [
        (by_autograd(m.SymmetricPositiveDefinite(3), likelihood), np.eye(3)),
        (by_autograd(make_ball_surface()(), lambda x: x @ C @ x), [2.0, 0, 0]),
    ]:
        assert make().run(problem, initial_point=start).converged


class Data:
    """Leaves a file behind each time that it is unpickled."""

    def __init__(self, folder):
        self.folder, self.weights, self.buffer = folder, np.arange(1.0, 9001), np.empty(9000)

    def __setstate__(self, state):
        vars(self).update(state)
        (self.folder / str(np.random.default_rng().random())).touch()

    def __call__(self, x):
        return x @ np.multiply(self.weights, x, out=self.buffer), 2 * self.buffer


def test_each_worker_gets_the_data_once(tmp_path):
    problem = fused_problem(m.Sphere(9000), Data(tmp_path))
    found = multistart(TGP_A(max_iterations=3), problem, 12, n_jobs=2, progress=False)
    assert len(found.results) == 12
    assert 1 <= len(list(tmp_path.iterdir())) <= 2


def test_workers_share_the_precision_of_jax():
    jax = pytest.importorskip("jax")
    manifold, weights = m.Sphere(5), np.arange(1.0, 6)
    cost = pymanopt.function.jax(manifold)(lambda x: jax.numpy.sum(weights * x * x))
    problem, optimizer = pymanopt.Problem(manifold, cost), TGP_A(max_iterations=4)
    jax.config.update("jax_enable_x64", False)
    try:
        serial, parallel = (
            [run.cost for run in multistart(optimizer, problem, 2, seed=0, n_jobs=n).results]
            for n in (1, 2)
        )
    finally:
        jax.config.update("jax_enable_x64", True)
    assert serial == parallel == np.float32(serial).tolist()
