"""The interface of the two linear solvers. Each chooses lambda, and applies

    M = (J'J + lambda D^2)^-1.

A solver serves some of the components, the parts of the problem that share no term. Its arrays have
an entry for every component or coordinate, and it gives zeros for those that it does not serve.
"""

import abc
from collections.abc import Callable

import numpy as np

from pymanopt_tgp.least_squares.linearization.model import Model

# The product with M. It is zero on the coordinates that are not free.
Inverse = Callable[[np.ndarray], np.ndarray]
# A step is poor or good if the ratio of its gain to the predicted one is below or above these.
POOR = 0.25
GOOD = 0.75


class Solver(abc.ABC):
    """The state of one run.

    Attributes:
        lacks_accuracy: For each component, whether the error of J holds its steps back.
    """

    lacks_accuracy: np.ndarray

    @property
    def is_unlimited(self) -> np.ndarray:
        """For each component, whether it is large and its lambda is 0."""
        return np.zeros(len(self.lacks_accuracy), bool)

    @abc.abstractmethod
    def update(
        self, model: Model, D: np.ndarray, is_active: np.ndarray, negligible: np.ndarray
    ) -> np.ndarray:
        """Go on to a new model, with the diagonal D, and return each active component's gain.

        That is the gain which the undamped step predicts. That of a damped step, which is less,
        may stand for it where that is more than `negligible` already.
        """

    @abc.abstractmethod
    def inverse(self, is_free: np.ndarray, gradient: np.ndarray, is_wanted: np.ndarray) -> Inverse:
        """M for the step -M gradient in the free coordinates, at least in the wanted components."""

    @abc.abstractmethod
    def adapt(self, ratios: np.ndarray, lengths: np.ndarray, is_judged: np.ndarray) -> None:
        """Learn from steps s, of the lengths |D s|, in the components that are judged."""

    @abc.abstractmethod
    def longest(self) -> np.ndarray:
        """For each component, the limit on |D s| for a step that does not come from M alone."""

    @abc.abstractmethod
    def restart(self) -> None:
        """Forget the steps that failed, since their Jacobian may have been the cause."""
