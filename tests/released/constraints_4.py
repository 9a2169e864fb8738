"""The constraints of the pickles in `version_4`, which name this module and its functions."""

import numpy as np


def cap(x):
    return x - np.array([np.inf, 0.75, 0.75])


def budget(x, *others):
    return x[:1] + x[1:2] + x[2:] - 1.2
