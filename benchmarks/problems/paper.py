"""The instances, settings and results of Ding, Li and Zhang (arXiv:2404.19392, section 8)."""

import zlib
from dataclasses import dataclass

import numpy as np
import pymanopt

from pymanopt_tgp import paper_variant, problems

STOPPING = {"min_gradient_norm": 1e-4, "max_iterations": 10_000, "max_time": 5}
# Costs further apart than this belong to different minima.
MARGIN = 1e-4


@dataclass(frozen=True)
class Settings:
    a: dict
    eta: float
    fixed_step: dict
    gamma: float = 0.5
    rho: float | None = None
    F: float | None = None
    max_time: float = 5


SETTINGS = {
    "QP 1": Settings({"R": 1.1, "E": 1.1}, 0.1, {"R": 0.055, "E": 0.055}, gamma=1e-4),
    "QP 2": Settings({"R": 0.7, "E": 0.7}, 0.1, {"R": 0.05, "E": 0.05}),
    "JAMD": Settings({"R": 2, "E": 10.8}, 0.2, {"R": 0.025, "E": 0.059}, rho=0.35, F=0.05),
    "JATD": Settings(
        {"R": 9.6, "E": 12.4}, 0.1, {"R": 0.01, "E": 0.035}, rho=0.23, F=0.25, max_time=10
    ),
}

# Mean iterations, and NGlobal (QP) or NSuper, for the problems in the order above.
# NSuper is against RGD, except that DE and DF are against TGP-A-E.
PUBLISHED = {
    "TGP-A-R": [(43.0, 354), (10.4, 500), (21.9, 52), (37.4, 55)],
    "TGP-NA-R": [(44.9, 355), (14.3, 500), (25.9, 55), (39.8, 57)],
    "TGP-F-R": [(206.9, 342), (7.9, 500), (123.0, -10), (284.3, -3)],
    "TGP-A-E": [(38.1, 414), (10.5, 500), (30.2, 72), (26.2, 80)],
    "TGP-NA-E": [(39.8, 418), (12.4, 500), (27.4, 79), (22.6, 82)],
    "TGP-F-E": [(203.9, 345), (5.2, 500), (45.8, -9), (65.0, -6)],
    "RGD": [(39.8, 346), (14.6, 500), (26.4, 0), (43.1, 0)],
    "CG": [(46.8, 340), (13.5, 500), (86.7, -12), (139.8, -20)],
    "BFGS": [(13.6, 341), (8.9, 500), (11.4, -1), (13.1, 1)],
    "TGP-A-DE": [None, None, (27.0, 6), (27.0, 3)],
    "TGP-A-DF": [None, None, (26.6, 8), (27.4, 15)],
}


@dataclass(frozen=True)
class Instance:
    family: str
    problem: pymanopt.Problem
    start: np.ndarray
    S: np.ndarray

    @property
    def stopping(self):
        return STOPPING | {"max_time": SETTINGS[self.family].max_time}

    def variant(self, name, **overrides):
        """A TGP variant, with the parameters that the paper tuned for this family."""
        settings = SETTINGS[self.family]
        _, step, direction = name.split("-")
        options = {"a": settings.a[direction if direction == "R" else "E"], "S": self.S}
        if step == "F":
            options["step_size"] = settings.fixed_step[direction]
        else:
            options["sufficient_decrease"] = settings.gamma
        if step == "NA":
            options["eta"] = settings.eta
        if direction in ("DE", "DF"):
            options["rho"] = settings.rho
        if direction == "DF":
            options["F"] = settings.F
        return paper_variant(name, **options | self.stopping | overrides)


def projected_gaussian(rng, n, r):
    left, _, right = np.linalg.svd(rng.standard_normal((n, r)), full_matrices=False)
    return left @ right


def with_spectrum(Q, values):
    return Q.T * values @ Q


def draw(family, seed, index, n=3, r=2):
    rng = np.random.default_rng([seed, zlib.crc32(family.encode()), n, r, index])
    Q = projected_gaussian(rng, n, n)
    if family == "QP 1":
        B = rng.standard_normal((n, n))
        problem = problems.quadratic(B @ B.T, projected_gaussian(rng, n, r))
    elif family == "QP 2":
        A = with_spectrum(Q, rng.uniform(9.9, 10.1, n))
        problem = problems.quadratic(A, projected_gaussian(rng, n, r))
    elif family == "JAMD":
        # The problems take symmetric parts themselves.
        noise = 0.02 * rng.standard_normal((3, n, n))
        matrices = [with_spectrum(Q, rng.standard_normal(n)) + E for E in noise]
        problem = problems.joint_diagonalization(matrices, r)
    else:
        problem = problems.tensor_diagonalization(rng.standard_normal((n, n, n)), r)
    S = with_spectrum(projected_gaussian(rng, r, r), rng.uniform(0.5, 1.5, r))
    return Instance(family, problem, projected_gaussian(rng, n, r), S)


def lower_and_higher(costs, baseline):
    gaps = np.subtract(costs, baseline)
    return int((gaps < -MARGIN).sum()), int((gaps > MARGIN).sum())
