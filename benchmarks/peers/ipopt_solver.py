"""Ipopt through casadi, on the applied problems, with exact sparse derivatives.

Each problem is stated in a usual Euclidean form. Only the solve is timed, and not the construction
of the derivatives.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import casadi
import numpy as np

from benchmarks.measuring.resources import timed
from benchmarks.peers.attempts import ACCURACY, VIOLATION, Attempt

SETTINGS = [
    {"hessian_approximation": hessian, "mu_strategy": barrier}
    for hessian, barrier in itertools.product(("exact", "limited-memory"), ("monotone", "adaptive"))
]
_OPTIONS = {
    "tol": ACCURACY,
    "constr_viol_tol": VIOLATION,
    "bound_relax_factor": 0,  # The default would allow a further violation of 1e-8.
    "max_iter": 10**6,
    "print_level": 0,
    "sb": "yes",
}


class Model(NamedTuple):
    """Minimize `cost` with h = 0 and g <= 0. `point` maps values of the unknowns to our point."""

    unknowns: list
    start: list
    cost: object
    h: object
    g: object
    point: Callable


def radar_code(problem, x):
    """In the phases, which need no equalities."""
    n, phases = len(x), casadi.MX.sym("phases", len(x))
    F = np.fft.fft(np.eye(n), 2 * n, axis=0)
    parts = casadi.vertcat(casadi.cos(phases), casadi.sin(phases))
    real, imaginary = (
        casadi.DM(np.hstack(M)) @ parts for M in ([F.real, -F.imag], [F.imag, F.real])
    )
    power = real**2 + imaginary**2
    cost = casadi.sumsqr(power) / (4 * n**3) - 0.5
    excess = power[problem.data["band"].tolist()] / n - problem.data["level"]
    return Model([phases], [np.angle(x)], cost, [], excess, lambda p: np.exp(1j * p.ravel()))


def nonnegative_low_rank(problem, start):
    """In two factors."""
    u, s, vt = start
    L, R = casadi.SX.sym("L", *u.shape), casadi.SX.sym("R", *vt.shape)

    def point(L, R):
        u, s, vt = np.linalg.svd(L @ R)
        return u[:, : len(R)], s[: len(R)], vt[: len(R)]

    cost, root = casadi.sumsqr(L @ R - problem.data["A"]), np.sqrt(s)
    return Model([L, R], [u * root, root[:, None] * vt], cost, [], -(L @ R), point)


def _above_diagonal(matrix, offset):
    rows, columns = np.triu_indices(matrix.shape[0], offset)
    return casadi.vec(matrix)[(rows + matrix.shape[0] * columns).tolist()]


def minimax_pca(problem, start):
    X, t = casadi.SX.sym("X", *start[0].shape), casadi.SX.sym("t")
    losses = [np.trace(C) - casadi.dot(X, casadi.DM(C) @ X) for C in problem.data["covariances"]]
    orthonormal = _above_diagonal(X.T @ X - np.eye(X.shape[1]), 0)

    def point(X, t):
        return [np.linalg.qr(X)[0], t.ravel()]

    return Model([X, t], start, t, orthonormal, casadi.vertcat(*losses) - t, point)


def tammes(problem, start):
    X, t = casadi.SX.sym("X", *start[0].shape), casadi.SX.sym("t")

    def point(X, t):
        return [X / np.linalg.norm(X, axis=0), t.ravel()]

    return Model([X, t], start, t, casadi.sum1(X**2) - 1, _above_diagonal(X.T @ X, 1) - t, point)


MODELS = {
    "radar": radar_code,
    "low rank": nonnegative_low_rank,
    "minimax PCA": minimax_pca,
    "Tammes": tammes,
}


def attempts(problem, start, seconds):
    """One run for each of `SETTINGS`, which share the `seconds`."""
    model = MODELS[problem.data["model"]](problem, start)
    x = casadi.veccat(*model.unknowns)
    h, g = casadi.veccat(model.h), casadi.veccat(model.g)
    program = {"x": x, "f": model.cost, "g": casadi.vertcat(h, g)}
    split = casadi.Function("split", [x], model.unknowns)
    x0 = np.concatenate([np.ravel(part, "F") for part in model.start])
    lower = np.repeat([0, -np.inf], [h.numel(), g.numel()])
    for done, setting in enumerate(SETTINGS):
        limit = {"max_wall_time": max(seconds, 1e-3) / (len(SETTINGS) - done)}
        options = {"ipopt": _OPTIONS | setting | limit, "print_time": False}
        solver = casadi.nlpsol("solver", "ipopt", program, options)
        found, spent = timed(solver, x0=x0, lbg=lower, ubg=0)
        stats, seconds = solver.stats(), seconds - spent
        point = model.point(*map(np.array, split.call([found["x"]])))
        yield Attempt(point, spent, stats["success"], "Time" in stats["return_status"])
