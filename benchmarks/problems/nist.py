"""The nonlinear regressions of NIST's Statistical Reference Datasets, read from their .dat files.

Each file has the data, two starts, and certified values. The models are written out here.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import autograd.numpy
import numpy as np


def _models(xp):
    """By the name of the data set, as functions of the parameters b and the predictors."""
    exp, pi = xp.exp, np.pi

    def saturation(b, x):
        return b[0] * (1 - exp(-b[1] * x))

    def chwirut(b, x):
        return exp(-b[0] * x) / (b[1] + b[2] * x)

    def gauss(b, x):
        peaks = (b[k] * exp(-((x - b[k + 1]) ** 2) / b[k + 2] ** 2) for k in (2, 5))
        return b[0] * exp(-b[1] * x) + sum(peaks)

    def lanczos(b, x):
        return b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x)

    def cubics(b, x):
        above = b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3
        return above / (1 + b[4] * x + b[5] * x**2 + b[6] * x**3)

    def enso(b, x):
        cycles = (12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8])
        waves = (c * xp.cos(2 * pi * x / T) + s * xp.sin(2 * pi * x / T) for T, c, s in cycles)
        return b[0] + sum(waves)

    return {
        "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
        "BoxBOD": saturation,
        "Chwirut1": chwirut,
        "Chwirut2": chwirut,
        "DanWood": lambda b, x: b[0] * x ** b[1],
        "ENSO": enso,
        "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
        "Gauss1": gauss,
        "Gauss2": gauss,
        "Gauss3": gauss,
        "Hahn1": cubics,
        "Kirby2": lambda b, x: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2),
        "Lanczos1": lanczos,
        "Lanczos2": lanczos,
        "Lanczos3": lanczos,
        "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
        "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
        "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
        "Misra1a": saturation,
        "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
        "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
        "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
        "Nelson": lambda b, x1, x2: b[0] - b[1] * x1 * exp(-b[2] * x2),
        "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
        "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
        "Roszman1": lambda b, x: b[0] - b[1] * x - xp.arctan(b[2] / (x - b[3])) / pi,
        "Thurber": cubics,
    }


class Regression(NamedTuple):
    """One data set. `residuals` takes the parameters, and `traceable` is the same for autograd."""

    name: str
    residuals: Callable
    traceable: Callable
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray
    sum_of_squares: float


def read(path):
    text = Path(path).read_text("ascii")
    name = re.search(r"Dataset Name:\s*(\w+)", text)[1]
    table = np.array([row.split() for row in re.findall(r"^\s*b\d+\s*=(.*)", text, re.M)], float)
    y, *predictors = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T.copy()
    if name == "Nelson":
        y = np.log(y)
    plain, traceable = _models(np)[name], _models(autograd.numpy)[name]
    return Regression(
        name,
        lambda b: plain(b, *predictors) - y,
        lambda b: traceable(b, *predictors) - y,
        table[:, :2].T.copy(),
        table[:, 2],
        table[:, 3],
        float(re.search(r"Residual Sum of Squares:\s*(\S+)", text)[1]),
    )


def read_all(paths):
    """Those in these files, and in the .dat files of these folders."""
    files = [sorted(path.glob("*.dat")) if path.is_dir() else [path] for path in map(Path, paths)]
    return [read(file) for group in files for file in group]


def digits(found, certified):
    """The number of correct digits of the worst entry. NIST certifies 11."""
    error = np.max(np.abs(found - certified) / np.abs(certified))
    return float(np.clip(-np.log10(max(error, 1e-11)), 0, 11)) if np.isfinite(error) else 0.0
