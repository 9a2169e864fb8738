"""The paper: its variants step by step, its examples, and its guarantees."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymanopt.manifolds import Stiefel

from benchmarks.problems.paper import SETTINGS, draw
from pymanopt_tgp import TGP_A, TGP_LBFGS, TGP_NA, DRho, Shift, paper_variant, problems
from pymanopt_tgp.geometry.polar import polar
from tests.helpers import svd_polar, sym

LOGGED = {"verbosity": 0, "log_verbosity": 1}


def transcription(problem, X, direction, steps, fixed=None, eta=0.0, gamma=0.5, shrink=False):
    """The paper's algorithms, written without the package. Returns each X_k and c_k."""
    f = problem.cost
    points, references, q, t = [X], [f(X)], 1.0, 1.0
    for k in range(steps):
        G, c = problem.euclidean_gradient(X), references[-1]
        grad = G - X @ sym(X.T @ G)
        H = direction(X, G, grad)
        for tau in [fixed] if fixed else t * 0.5 ** np.arange(11):
            if f(svd_polar(X - tau * H)) - c <= -gamma * tau * np.sum(grad * H):
                break
        X, t = svd_polar(X - tau * H), min(1.1 * t, 1) if tau == t else 0.9 * t
        excess = (c - f(X)) * (k + 1) ** 4 - 1
        eta_k = min(eta, 1 / (q * excess)) if shrink and excess > 0 else eta
        references.append((eta_k * q * c + f(X)) / (eta_k * q + 1))
        points.append(X)
        q = eta_k * q + 1
    return points, references


def tangent_component(kind, X, grad):
    complement = np.linalg.qr(X, mode="complete")[0][:, X.shape[1] :]
    L = np.eye(len(X))
    if kind in ("DE", "DF"):
        L = L + (4 * 0.35 - 1) * X @ X.T
    if kind == "DF":
        L = L + 0.25 * complement @ complement.T
    return L @ grad


@pytest.mark.parametrize("family", ["QP 1", "JAMD", "JATD"])
@pytest.mark.parametrize("step", ["A", "NA", "F"])
@pytest.mark.parametrize("kind", ["R", "E", "DE", "DF"])
@pytest.mark.parametrize("size", [(3, 2), (6, 3)])
def test_each_variant_is_its_formula(family, step, kind, size):
    instance = draw(family, 0, 0, *size)
    a, S = SETTINGS[family].a["R"], instance.S

    def direction(X, G, grad):
        return tangent_component(kind, X, grad) + (kind != "R") * (G - grad) + a * X @ S

    parameters = {"A": {}, "NA": {"eta": 0.2}, "F": {"step_size": 0.01}}[step]
    parameters |= {"DE": {"rho": 0.35}, "DF": {"rho": 0.35, "F": 0.25}}.get(kind, {})
    optimizer = paper_variant(
        f"TGP-{step}-{kind}",
        a=a,
        S=S,
        max_iterations=25,
        min_gradient_norm=1e-4,
        **parameters,
        **LOGGED,
    )
    points = optimizer.run(instance.problem, initial_point=instance.start).log["iterations"][
        "point"
    ]
    fixed, eta = parameters.get("step_size"), parameters.get("eta", 0.0)
    expected, _ = transcription(
        instance.problem, instance.start, direction, len(points) - 1, fixed, eta
    )
    assert len(points) > 5
    np.testing.assert_allclose(points, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("name", "direction"), [("RGD", lambda X, G, grad: grad), ("EGP", lambda X, G, grad: G)]
)
@pytest.mark.parametrize("fixed", [{}, {"step_size": 0.02}])
def test_the_classical_directions(name, direction, fixed):
    instance = draw("QP 1", 0, 1, 5, 2)
    optimizer = paper_variant(name, max_iterations=20, **fixed, **LOGGED)
    rows = optimizer.run(instance.problem, initial_point=instance.start).log["iterations"]
    expected, _ = transcription(instance.problem, instance.start, direction, 20, *fixed.values())
    np.testing.assert_allclose(rows["point"], expected, atol=1e-10)


def test_the_shrinking_eta():
    instance = draw("QP 1", 0, 2, 6, 3)
    references = {}
    for shrink in (False, True):
        optimizer = paper_variant(
            "TGP-NA-R", a=0, eta=0.8, shrink_nonmonotonicity=shrink, max_iterations=40, **LOGGED
        )
        rows = optimizer.run(instance.problem, initial_point=instance.start).log["iterations"]
        points, references[shrink] = transcription(
            instance.problem, instance.start, lambda X, G, grad: grad, 40, eta=0.8, shrink=shrink
        )
        np.testing.assert_allclose(rows["point"], points, atol=1e-9)
        np.testing.assert_allclose(rows["reference_cost"], references[shrink], atol=1e-9)
    assert references[True][5] < references[False][5]


def test_example_a_shift_jumps_across_the_circle():
    problem, start = problems.quadratic(np.diag([5, 2]), [0, 1]), -np.ones(2) / np.sqrt(2)
    for optimizer, end in [
        (paper_variant("RGD", verbosity=0), [0, -1]),
        (paper_variant("TGP-A-R", a=2, verbosity=0), [0, 1]),
        (TGP_A(normal=Shift(2), verbosity=0), [0, 1]),
    ]:
        np.testing.assert_allclose(
            optimizer.run(problem, initial_point=start).point, end, atol=1e-5
        )


def test_example_a_scaling_leaves_the_plane_of_the_saddle():
    problem, start = problems.eigenvalue(np.diag([4, 2, -2])), np.array([np.sqrt(3) / 2, 0.5, 0])
    plain = paper_variant("RGD", trial_step=0.5, verbosity=0).run(problem, initial_point=start)
    scaled = paper_variant("TGP-A-Eigen", **LOGGED).run(problem, initial_point=start)
    np.testing.assert_allclose(plain.point, [0, 1, 0], atol=1e-5)
    np.testing.assert_allclose(scaled.point, [0, 0, 1], atol=1e-5)
    rows = scaled.log["iterations"]
    for x, after, tau in zip(rows["point"], rows["point"][1:], rows["tau"][1:], strict=False):
        complement = np.linalg.qr(x[:, None], mode="complete")[0][:, 1:]
        G = [4, 2, -2] * x
        y = x - tau * (np.eye(3) + complement @ np.full((2, 2), 0.05) @ complement.T) @ (
            G - G @ x * x
        )
        np.testing.assert_allclose(after, y / np.linalg.norm(y), atol=1e-13)


@pytest.mark.parametrize(
    ("name", "parameters", "ratio"),
    [
        ("shifted-power", {"s": 4}, 1 / 2),
        ("EGP", {"step_size": 0.2}, 2 / 3),
        ("RGD", {"step_size": 0.2}, 0.8),
    ],
)
def test_example_the_normal_component_sets_the_rate(name, parameters, ratio):
    result = paper_variant(name, **parameters, **LOGGED).run(
        problems.eigenvalue(np.diag([3, 3, 2])), initial_point=np.ones(3) / np.sqrt(3)
    )
    errors = np.array([x[0] / x[2] for x in result.log["iterations"]["point"]])
    ratios = errors[1:] / errors[:-1]
    np.testing.assert_allclose(ratios[-1:] if name == "RGD" else ratios, ratio, atol=1e-8)


@pytest.mark.parametrize("family", SETTINGS)
@pytest.mark.parametrize("eta", [0, 0.2, 0.85])
@pytest.mark.parametrize(
    "hooks", [{}, {"normal": Shift(2.0)}, {"scaling": DRho(0.1), "gradient": "euclidean"}]
)
def test_the_guarantees_hold_on_the_log(family, eta, hooks):
    instance, gamma = draw(family, 0, 3, 5, 3), 0.3
    optimizer = TGP_NA(nonmonotonicity=eta, sufficient_decrease=gamma, **hooks, **LOGGED)
    result = optimizer.run(instance.problem, initial_point=instance.start)
    rows = {key: np.array(column) for key, column in result.log["iterations"].items()}
    f, c, norms, tau = rows["cost"], rows["reference_cost"], rows["gradient_norm"], rows["tau"][1:]
    upsilon, rounding = 0.4 if "scaling" in hooks else 1, 1e-13 * max(1, np.abs(f).max())
    assert result.converged
    assert (rows["slope"][1:] >= upsilon * norms[:-1] ** 2 * (1 - 1e-9)).all()
    assert (f[1:] - c[:-1] <= -gamma * tau * rows["slope"][1:] + rounding).all()
    assert (np.diff(c) <= rounding).all()
    assert (f <= c).all()
    steps = np.arange(1, len(f))
    bound = np.sqrt(
        (f[0] - f.min()) / (gamma * np.minimum.accumulate(tau) * upsilon * (1 - eta) * steps)
    )
    assert (np.minimum.accumulate(norms[:-1]) <= bound).all()


@pytest.mark.parametrize("optimizer", [TGP_A, TGP_LBFGS])
def test_the_default_optimizers_never_raise_the_cost(optimizer):
    for family, index in itertools.product(SETTINGS, range(5)):
        instance = draw(family, 0, index, 7, 3)
        costs = optimizer(**LOGGED).run(instance.problem).log["iterations"]["cost"]
        assert np.diff(costs).max() <= 1e-14 * np.abs(costs).max()


@given(
    seed=st.integers(0, 10**6),
    shape=st.sampled_from([(3, 1), (3, 2), (4, 4), (9, 3)]),
    length=st.floats(1e-4, 30),
    delta=st.floats(1e-3, 2),
)
def test_the_stiefel_projection_inequalities(seed, shape, length, delta):
    rng = np.random.default_rng(seed)
    X, r = svd_polar(rng.standard_normal(shape)), shape[1]
    V = Stiefel(*shape).projection(X, rng.standard_normal(shape))
    V *= length / np.linalg.norm(V)
    any_S = 3 * sym(rng.standard_normal((r, r)))
    S = any_S + (delta - 1 - np.linalg.eigvalsh(any_S)[0]) * np.eye(r)
    assert np.linalg.svd(X + V + X @ S)[1].min() >= delta * (1 - 1e-9)
    np.testing.assert_allclose(polar(X + X @ S), X, atol=1e-10)
    assert np.linalg.norm(polar(X + V + X @ S) - X) <= 2 / delta * length
    Y = X + V + X @ any_S
    assert np.linalg.norm(polar(Y) - X) >= length / ((r + 1) * np.linalg.norm(Y))


@pytest.mark.parametrize(
    ("name", "parameters", "cause"),
    [
        ("TGP-B-R", {}, "Unknown variant"),
        ("TGP-A-R", {}, "needs the parameter a"),
        ("TGP-NA-E", {"a": 1}, "needs the parameter eta"),
        ("TGP-F-E", {"a": 1}, "needs the parameter step_size"),
        ("TGP-A-R", {"a": 1, "rho": 0.3}, "no option 'rho'"),
    ],
)
def test_a_variant_names_what_is_wrong(name, parameters, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        paper_variant(name, **parameters)
