"""The interface of a rule for lambda in the scaling M = (J'J + lambda D^2)^-1, with its solver.

Each component, which is a part of the problem that shares no term with the rest, has its own.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymanopt_tgp.least_squares.linearization.model import Model

# The product with M. It is zero on the coordinates that are not free.
Inverse = Callable[[np.ndarray], np.ndarray]
# A step is poor or good if the ratio of its gain to the predicted one is below or above these.
POOR = 0.25
GOOD = 0.75


class Remaining(NamedTuple):
    """For each component the gain of the least damped step at hand, and whether it is damped."""

    gains: np.ndarray
    is_damped: np.ndarray


class Damping(abc.ABC):
    """The state of one run. Arrays have an entry for each component.

    Attributes:
        is_outdated: Whether the latest M belongs to an earlier Jacobian.
        is_limited_by_accuracy: Whether the error of J forces a lambda that holds the step back.
        keeps_largest_norms: Whether D holds the largest norms of the run, and not the current ones.
    """

    keeps_largest_norms = True
    is_outdated = False
    is_limited_by_accuracy = np.zeros(1, bool)

    @abc.abstractmethod
    def update(self, model: Model, D: np.ndarray, negligible: np.ndarray) -> Remaining:
        """Go on to a new model, with the diagonal D. A gain below `negligible` may end the run."""

    @abc.abstractmethod
    def inverse(self, is_free: np.ndarray, gradient: np.ndarray) -> Inverse:
        """M for the step -M gradient in these coordinates."""

    @abc.abstractmethod
    def adapt(self, ratios: np.ndarray, lengths: np.ndarray, is_judged: np.ndarray) -> None:
        """Learn from steps s, of the lengths |D s|, in the components that are judged."""

    @abc.abstractmethod
    def restart(self) -> None:
        """Forget the steps that failed, since their Jacobian may have been the cause."""

    @abc.abstractmethod
    def allows(self, lengths: np.ndarray) -> np.ndarray:
        """Whether steps that L-BFGS pairs have changed may be tried, at these lengths |D s|."""

    def wants_correction(self, ratios: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Whether to correct steps with these ratios and predicted shares of the cost."""
        return ratios < GOOD

    def renew(self) -> None:
        """Make the next M from the current Jacobian."""
        return
