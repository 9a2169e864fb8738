"""A benchmark with a wrong derivative would handicap one solver or another."""

import gzip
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
from benchmarks.peers.attempts import Attempt, best_attempt
from benchmarks.problems import applied, curved, families, hard, obstacle, poses, semidefinite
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


@pytest.mark.parametrize("name", entry_point.ALIASES)
def test_the_name_of_an_earlier_release_leads_to_a_command_that_takes_its_options(
    name, monkeypatch, capsys
):
    monkeypatch.setattr(sys, "argv", ["benchmarks", name, "--help"])
    with pytest.raises(SystemExit) as stop:
        entry_point.main()
    assert stop.value.code == 0
    assert f"benchmarks {entry_point.ALIASES[name][0]} " in capsys.readouterr().out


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


# Maximize 2 Z_12 + z_2 with Z_11 = 1, Z_22 = 4 and z_1 + z_2 = 3, where z is a diagonal block.
TINY_SDPA = """"A comment
3 = mDIM
2 = nBLOCK
(2, -2) = bLOCKsTRUCT
{1, 4, 3}
0 1 1 2 1.0
0 2 2 2 1
1 1 1 1 1
2 1 2 2 1
3 2 1 1 1
3 2 2 2 1e0
"""


def tiny_program(folder, text=TINY_SDPA):
    path = folder / "tiny.dat-s"
    path.write_text(text)
    return semidefinite.from_file(path)


@pytest.mark.parametrize(("name", "opener"), [("a.dat-s", open), ("a.dat-s.gz", gzip.open)])
def test_an_sdpa_file_gives_its_matrices(name, opener, tmp_path):
    with opener(tmp_path / name, "wt") as file:
        file.write(TINY_SDPA)
    F, c, blocks = semidefinite.read_sdpa(tmp_path / name)
    expected = np.zeros((4, 4, 4))
    expected[0, [0, 1, 3], [1, 0, 3]] = expected[[1, 2, 3, 3], [0, 1, 2, 3], [0, 1, 2, 3]] = 1
    np.testing.assert_array_equal(F.toarray().reshape(4, 4, 4), expected)
    assert (c.tolist(), blocks) == ([1, 4, 3], [2, -2])


@pytest.mark.parametrize("text", ["", "some words", TINY_SDPA + "1 1 1", TINY_SDPA + "9 1 1 1 1"])
def test_a_broken_sdpa_file_is_named(text, tmp_path):
    with pytest.raises(ValueError, match=r"tiny\.dat-s is not in SDPA"):
        tiny_program(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "manifold", "minimum"),
    [
        (TINY_SDPA, "Euclidean", -7),
        # Maximize Z_11 with Z_12 = 0.3 and a trace of 1.
        ("2\n1\n2\n1 0.6\n0 1 1 1 1\n1 1 1 1 1\n1 1 2 2 1\n2 1 1 2 1", "Sphere", -0.9),
        # The same with a diagonal of 1, and 2 Z_12 to maximize.
        ("3\n1\n2\n1 1 0.6\n0 1 1 2 1\n1 1 1 1 1\n2 1 2 2 1\n3 1 1 2 1", "Elliptope", -0.6),
    ],
    ids=["no manifold", "trace", "diagonal"],
)
def test_a_semidefinite_program_keeps_its_optimum(text, manifold, minimum, tmp_path):
    problem = tiny_program(tmp_path, text)
    assert type(problem.manifold).__name__ == manifold
    assert problem.solve().cost == pytest.approx(minimum, rel=1e-6)


@pytest.mark.parametrize("name", [*applied.PROBLEMS, "semidefinite"])
def test_the_gradients_of_the_constrained_problems(name, rng, tmp_path):
    problem = applied.PROBLEMS[name]() if name in applied.PROBLEMS else tiny_program(tmp_path)
    point = problem.manifold.random_point()
    X = list(point) if isinstance(point, list | tuple) else [point]
    V = gaussian_like(rng, X)
    constraint, gradient = problem.equalities or problem.inequalities
    weights = rng.standard_normal(constraint(*X).shape)
    for function, G in [
        (lambda *X: problem.fused(*X)[0], problem.fused(*X)[1]),
        (lambda *X: np.vdot(weights, constraint(*X)), gradient(*X, weights)),
    ]:
        ahead, behind = ([x + t * v for x, v in zip(X, V, strict=True)] for t in (1e-6, -1e-6))
        slope = np.vdot(as_vector(list(G) if len(X) > 1 else G), as_vector(V)).real
        assert slope == pytest.approx((function(*ahead) - function(*behind)) / 2e-6, rel=1e-5)


def test_the_radar_cost_sums_the_sidelobes():
    problem = applied.radar_code()
    x = problem.initial_point(0)
    sidelobes = np.delete(np.correlate(x, x, "full"), 63)
    assert problem.cost(x) == pytest.approx(np.sum(abs(sidelobes) ** 2) / (2 * 64**2))


def test_four_points_of_tammes_form_a_tetrahedron():
    assert applied.tammes(4).solve().cost == pytest.approx(-1 / 3, rel=1e-6)


def test_a_peer_gets_its_fastest_run_that_is_accurate():
    problem = SimpleNamespace(cost=lambda point: point[0], violation=lambda point: point[1])
    slow, fast = Attempt((1, 0), 4.0, True, False), Attempt((1, 0), 3.0, True, False)
    higher, infeasible = Attempt((2, 0), 2.0, True, False), Attempt((0, 1), 1.0, True, False)
    assert best_attempt([slow, fast, higher, infeasible], problem, 1) == ("reached", 1, 0, 3)
    assert best_attempt([higher, infeasible], problem, 1) == ("reached", 2, 0, 2)
    assert best_attempt([infeasible], problem, 1)[0] == "ended"


def test_scs_finds_the_optimum_in_both_forms(tmp_path):
    pytest.importorskip("scs")
    from benchmarks.peers import scs_solver

    problem = tiny_program(tmp_path)
    points = [attempt.point for attempt in scs_solver.attempts(problem.data["program"], 1000)]
    assert list(map(problem.cost, points)) == pytest.approx([-7, -7], rel=1e-5)
    assert max(map(problem.violation, points)) < 1e-7


@pytest.mark.parametrize("name", applied.PROBLEMS)
def test_ipopt_gets_the_same_problem_and_start(name):
    casadi = pytest.importorskip("casadi")
    from benchmarks.peers import ipopt_solver

    problem = applied.PROBLEMS[name]()
    start = problem.initial_point(0)
    model = ipopt_solver.MODELS[problem.data["model"]](problem, start)
    functions = casadi.Function("f", model.unknowns, [model.cost, casadi.veccat(model.h), model.g])
    cost, h, g = map(np.array, functions(*model.start))
    ours = problem.inequalities[0](*(start if isinstance(start, list | tuple) else [start]))
    assert cost.item() == pytest.approx(problem.cost(start))
    np.testing.assert_allclose(h, 0, atol=1e-12)
    np.testing.assert_allclose(g.ravel(), ours.ravel(), atol=1e-9)
