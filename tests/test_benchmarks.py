"""A benchmark with a wrong derivative would handicap one solver or another."""

import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks import __main__ as entry_point
from benchmarks.commands import bounds
from benchmarks.commands.minima import restarts_within
from benchmarks.commands.speed import slower_families
from benchmarks.commands.step import python_calls
from benchmarks.measuring import work
from benchmarks.measuring.race import Outcome, speedup
from benchmarks.peers import plain_lbfgs
from benchmarks.problems import curved, families, hard, obstacle, poses
from tests.helpers import as_vector, gaussian_like, over_families, sym


def difference(function, X, V, h=1e-5):
    return (function(X + h * V) - function(X - h * V)) / (2 * h)


@over_families
def test_the_derivatives_of_each_family(build, size, rng):
    instance = build(rng, *size)
    problem = instance.problem()
    X = problem.manifold.random_point()
    V, G = gaussian_like(rng, X), problem.euclidean_gradient(X)
    assert np.vdot(G, V) == pytest.approx(difference(problem.cost, X, V), rel=1e-5)
    if instance.hessian:
        expected = difference(instance.gradient, X, V)
        assert np.linalg.norm(instance.hessian(X, V) - expected) < 1e-5 * np.linalg.norm(expected)
    if instance.fused:
        value, gradient = instance.fused(X)
        assert value == pytest.approx(problem.cost(X))
        np.testing.assert_allclose(gradient, G, atol=1e-10)


def test_the_gradients_of_the_problems_with_many_minima(rng):
    for problem in (families.sphere_packing(rng, 3, 8), families.phase_synchronization(rng, 8, 2)):
        X = problem.manifold.random_point()
        V = gaussian_like(rng, X)
        slope = np.vdot(problem.euclidean_gradient(X), V).real
        assert slope == pytest.approx(difference(problem.cost, X, V), rel=1e-5)


def test_restarts_get_no_less_than_the_budget():
    costs, evaluations = np.array([[3.0, 3], [2, 2], [1, 1]]), np.full((3, 2), 10)
    assert restarts_within(20, costs, evaluations).tolist() == [3, 3]
    assert restarts_within(21, costs, evaluations).tolist() == [2, 3]


SMALL = {
    "poses in the plane": lambda rng: poses.pose_graph(poses.wander(rng, 30, 2, 5)),
    "poses in space": lambda rng: poses.pose_graph(poses.wander(rng, 30, 3, 5)),
    "rotations": lambda rng: poses.rotation_averaging(poses.wander(rng, 30, 3, 5)),
    "spins": lambda rng: hard.spin_lattice(rng, 5),
    "three edges": lambda rng: hard.three_pinned_edges(rng, 5),
    "directions": lambda rng: hard.direction_field(rng, 5),
    "modes": lambda rng: hard.low_modes(hard.chain(9), 2),
    "ordered modes": lambda rng: hard.ordered_modes(hard.grid(3, 4), 2),
    "digits": lambda rng: hard.digits(slice(20, 26)),
    "mean": lambda rng: curved.mean_of_covariances(rng, 4, 3),
    "sparse completion": lambda rng: curved.matrix_completion(rng, 90, 100, 2),
    "dense completion": lambda rng: curved.matrix_completion(rng, 20, 30, 2),
    "generalized": lambda rng: curved.generalized_eigenproblem(rng, 6, 2),
}


@pytest.mark.parametrize("build", SMALL.values(), ids=SMALL.keys())
def test_the_derivatives_of_the_hard_and_curved_families(build, rng):
    instance = build(rng)
    point = instance.problem().manifold.random_point()
    X = list(point) if isinstance(point, list | tuple) else [point]
    V = gaussian_like(rng, X)
    V = list(map(sym, V)) if build is SMALL["mean"] else V

    def flat(value):
        return as_vector(list(value) if isinstance(value, tuple) else np.asarray(value))

    def along(function):
        return difference(
            lambda t: flat(function(*(x + t * v for x, v in zip(X, V, strict=True)))), 0, 1
        )

    slope = np.vdot(flat(instance.gradient(*X)), as_vector(V)).real
    assert slope == pytest.approx(along(instance.cost)[0], rel=1e-5)
    if instance.hessian:
        expected = along(instance.gradient)
        assert np.linalg.norm(flat(instance.hessian(*X, *V)) - expected) < 1e-5 * np.linalg.norm(
            expected
        )


def test_a_g2o_file_gives_the_cost_of_its_edges(tmp_path):
    path = tmp_path / "two.g2o"
    path.write_text("VERTEX_SE2 0 0 0 0\nEDGE_SE2 0 1 3 4 0.5 2 0 0 6 0 7\n")
    cost = poses.pose_graph(poses.read_g2o(path)).cost(np.array([np.eye(2)] * 2), np.zeros((2, 2)))
    assert cost == pytest.approx(7 * 4 * (1 - np.cos(0.5)) + 2 / (1 / 2 + 1 / 6) * 25)
    path.write_text("VERTEX_SE2 0 0 0 0\n")
    with pytest.raises(ValueError, match="no EDGE"):
        poses.read_g2o(path)


def test_only_a_peer_that_converged_sets_the_bar():
    ours, failed = Outcome("solved", 1.0, 0), Outcome("error", 0.1, 0)
    stalled, higher = Outcome("unconverged", 2.0, 0), Outcome("higher minimum", 3.0, 0)
    assert speedup(ours, [stalled, higher, failed]) == (3, False)
    assert speedup(ours, [stalled, failed]) == (2, True)
    assert speedup(ours, [failed]) is speedup(stalled, [stalled]) is None


def test_the_cost_of_three_pinned_edges_is_the_energy_of_the_bonds(rng):
    instance = hard.three_pinned_edges(rng, 4)

    def energy(X):
        spins, (left, right, top) = X.T.reshape(4, 4, 3), np.eye(3)
        bonds = np.diff(spins, axis=0), np.diff(spins, axis=1)
        pins = spins[:, 0] - left, spins[:, -1] - right, spins[0] - top
        return sum(np.sum(each**2) for each in (*bonds, *pins)) / 2

    # The cost leaves out a constant of 1/2 for each of the 12 fixed spins.
    assert instance.cost(instance.start) + 6 == pytest.approx(energy(instance.start))


@pytest.mark.parametrize("memory", [3, 100])
def test_the_transcription_finds_the_lowest_eigenvalues(memory, rng):
    A = families.gaussian_symmetric(rng, 20)
    instance, start = families.brockett(rng, 20, 3, A), families.rotation(rng, 20)[:, :3]
    X, steps = plain_lbfgs.minimize(instance.cost, instance.gradient, start, 1e-6, memory)
    np.testing.assert_allclose(X.T @ A @ X, np.diag(np.linalg.eigvalsh(A)[:3]), atol=1e-5)
    assert steps < 200


def test_only_functions_written_in_python_count_as_calls():
    def inner():
        return len("builtin")

    assert python_calls(lambda: inner() + inner()) == 3


def test_a_family_is_named_if_we_are_slower_or_fail():
    def heats(verdict, seconds):
        return [{"ours": Outcome(verdict, seconds, 0), "peer": Outcome("solved", 1.0, 0)}]

    found = {"a": heats("solved", 0.5), "b": heats("solved", 2.0), "c": heats("unconverged", 0.5)}
    named = slower_families({"hard": found}, "ours", ["peer"])
    assert named == ["b (hard, 0.50)", "c (hard, unconverged)"]


def test_the_entry_point_lists_every_command():
    folder = Path(entry_point.__file__).parent
    modules = {path.stem for path in folder.glob("commands/[a-z]*.py")}
    assert modules == set(entry_point.COMMANDS)
    listed = subprocess.check_output(
        [sys.executable, "-m", "benchmarks"], cwd=folder.parent, text=True
    )
    assert modules <= {line.split(" ")[0] for line in listed.splitlines()}


def distance_to_two():
    """|x - 2|^2 on the unit square, in the form of a CUTEst problem."""
    return SimpleNamespace(
        start=np.zeros(2),
        bounds=np.array([[0.0, 0], [1, 1]]),
        fused=lambda x: (np.sum((x - 2) ** 2), 2 * (x - 2)),
        hessian=lambda x, v: 2 * v,
    )


def test_a_cost_outside_the_bounds_is_counted_and_sets_no_record():
    meter = work.Meter(distance_to_two())
    for entry in (0.0, 1.0, 1.0, 2.0):
        meter.fused(np.full(2, entry))
    meter.hessian(np.full(2, -1.0), np.ones(2))
    assert (meter.work, meter.outside, meter.records[1:]) == (4, 2, [(1, 8), (2, 2)])


def test_the_peer_gets_the_bounds():
    for setting in bounds.PEERS["L-BFGS-B"]:
        setting(meter := work.Meter(distance_to_two()))
        assert (meter.records[-1][1], meter.outside) == (2, 0)


def test_the_gradient_of_the_string(rng):
    fused, (x, v) = obstacle.loaded_string(rng, 9), rng.standard_normal((2, 9))
    assert fused(x)[1] @ v == pytest.approx(difference(lambda x: fused(x)[0], x, v))
