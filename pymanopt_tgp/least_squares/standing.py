"""Which components have converged, which are stuck, and which go on.

A component has converged if the undamped step would gain at most a share of its cost, or what the
rounding of its residuals explains. The share is 1e-15 for a dense problem. For a sparse one it is
1e-12 for each residual of the component, up to 1e-8.

It is stuck if its steps fail until they would gain no more than that, or if the gain stays below
1e-8 of the cost and stops falling. That is convergence too, if no single coordinate can gain: where
J is singular at a minimum with large residuals, the undamped step promises a gain for ever.
"""

import numpy as np

from pymanopt_tgp.least_squares.components import Components
from pymanopt_tgp.least_squares.model import Model

_DENSE_SHARE = 1e-15
_SHARE_PER_RESIDUAL = 1e-12
# A gain below this share of the cost is small.
SMALL = 1e-8
# A slope is level if it would change the cost by less than this share.
_LEVEL = 1e-5
# A small gain has stopped falling after this many steps that did not lower it by a tenth.
_PATIENCE = 3


class Standing:
    """The state of each component at the current iterate.

    Args:
        components: The components.
        is_dense: Whether the problem is dense.
        has_tolerance: Whether the user has given one. Then only rounding makes a gain negligible.

    Attributes:
        costs: Each component's.
        noise: A smaller change of its cost means nothing.
        floor: The cost of residuals that are rounding errors alone.
        negligible: The gain at which it has converged.
    """

    def __init__(self, components: Components, is_dense: bool, has_tolerance: bool) -> None:
        self._components = components
        self._is_dense = is_dense
        self._has_tolerance = has_tolerance
        self._shares: np.ndarray | None = None
        self.restart()

    def restart(self) -> None:
        """Give the components that are stuck another try."""
        count = self._components.count
        self.is_stuck = np.zeros(count, bool)
        self._has_failed = np.zeros(count, bool)
        self._lowest = np.full(count, np.inf)
        self._idle_steps = np.zeros(count, int)

    def update(self, model: Model, eps: float) -> None:
        total = self._components.sum_of_residuals
        if self._shares is None:
            self._shares = np.minimum(_SHARE_PER_RESIDUAL * total(np.ones(len(model.costs))), SMALL)
            if self._is_dense or self._has_tolerance:
                self._shares[:] = 0.0 if self._has_tolerance else _DENSE_SHARE
        errors = eps * model.magnitudes
        self._model = model
        self.costs = total(model.costs)
        self.noise = 2 * total(errors * np.abs(model.residuals))
        self.floor = total(errors * errors) / 2
        self.negligible = self._shares * self.costs + self.floor

    def note_remaining(self, gains: np.ndarray) -> None:
        """Take note of the gain of the undamped step."""
        self.has_converged = gains <= self.negligible
        is_idle = (gains <= SMALL * self.costs + self.noise) & (gains > 0.9 * self._lowest)
        self._idle_steps = np.where(is_idle, self._idle_steps + 1, 0)
        self._lowest = np.minimum(self._lowest, gains)
        self.is_stuck |= self._idle_steps >= _PATIENCE

    def note_outcome(self, has_failed: np.ndarray) -> None:
        """Take note of which components' steps were poor."""
        self._has_failed = has_failed

    def note_proposal(self, gains: np.ndarray) -> None:
        """Take note of the gain that the next step would have."""
        self.is_stuck |= self._has_failed & ~(
            np.abs(gains) > np.maximum(self.negligible, self.noise)
        )

    @property
    def is_active(self) -> np.ndarray:
        return ~(self.has_converged | self.is_stuck)

    @property
    def is_exact(self) -> bool:
        """Whether all residuals are rounding errors."""
        return bool((self.costs <= self.floor).all())

    def is_stationary(self, extents: np.ndarray) -> bool:
        """Whether no component has a gain left that matters.

        By the model, one coordinate gains g^2 / (2 |J_j|^2). That does not count if the cost is
        level over the coordinate's extent.
        """
        model = self._model
        assert self._shares is not None
        small = np.maximum(SMALL, 100 * self._shares) * self.costs + 10 * self.noise + self.floor
        slopes = np.abs(model.projected_gradient())
        spread = self._components.spread
        by_model = (slopes / model.norms) ** 2 / 2 > spread(small)
        can_gain = by_model & (slopes * extents > spread(_LEVEL * self.costs))
        return not can_gain.any()
