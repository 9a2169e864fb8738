"""Many independent fits: a Gaussian peak on a constant background in each noisy spectrum."""

import numpy as np
from pymanopt.manifolds import Euclidean

from pymanopt_tgp import Terms, least_squares_problem

CHANNELS = np.linspace(-5, 5, 50)


def peak(height, centre, width, background):
    return height * np.exp(-0.5 * ((CHANNELS - centre) / width) ** 2) + background


def spectra(rng, count, noise=0.1):
    """The data, and a start for each fit that is read off its spectrum."""
    truth = rng.uniform([0.5, -3, 0.3, 0], [3, 3, 1.5, 1], (count, 4))
    data = peak(*truth.T[..., None]) + noise * rng.standard_normal((count, len(CHANNELS)))
    low = np.median(data, axis=1)
    starts = [data.max(axis=1) - low, CHANNELS[data.argmax(axis=1)], np.ones(count), low]
    return data, np.column_stack(starts)


def problem(data):
    terms = Terms(lambda rows: peak(*rows.T[..., None]) - data, lambda rows: (rows,))
    return least_squares_problem(Euclidean(len(data), 4), terms)
