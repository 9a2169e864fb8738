"""Which components have converged, which are stuck, and which go on.

A component is a part of the problem that shares no term with the rest. Most problems have one.

A component has converged if the undamped step would gain at most a share of its cost, or what the
rounding of its residuals explains. The share is 1e-15 for a dense problem. For a sparse one it is
2e-11 for each residual of the component, up to 1e-7.

It is stuck if its steps fail until they would gain no more than that, or if its gains stay small
and stop falling. The run counts that as convergence too, unless a single coordinate `can_gain`:
where J is singular at a minimum with large residuals, the undamped step promises a gain for ever.
"""

import numpy as np

from pymanopt_tgp.least_squares.algebra.components import Components
from pymanopt_tgp.least_squares.linearization.model import Model
from pymanopt_tgp.support.flags import every, some

_DENSE_SHARE = 1e-15
_SHARE_PER_RESIDUAL = 2e-11
_LARGEST_SHARE = 1e-7
# A gain below this share of the cost is small. The second is for a sparse problem without a user's
# tolerance. It keeps a fit whose minimum lies at infinity from holding up thousands of others.
_SMALL_IF_DENSE = 1e-8
_SMALL_IF_SPARSE = 1e-6
# Small gains have stopped falling if this many steps in a row have not halved them.
_PATIENCE = 5
# A slope is level if it would change the cost by less than this share.
_LEVEL = 1e-5
# A step is lost if it is below this share of its coordinate's typical size, the "extent".
_SHORTEST = 1e-12


class Standing:
    """The state of each component at the current iterate.

    Args:
        components: The components.
        rows: The number of each one's residuals.
        is_dense: Whether the problem is dense.
        has_tolerance: Whether the user has given one. Then only rounding makes a gain negligible.

    Attributes:
        costs: The cost of each component.
        noise: The rounding error of its cost.
        floor: The cost of residuals that are rounding errors alone.
        negligible: The gain at which it has converged.
        has_converged: Whether the undamped step gains no more than that.
        is_stuck: Whether its steps have failed or stopped gaining.
    """

    costs: np.ndarray
    noise: np.ndarray
    floor: np.ndarray
    negligible: np.ndarray
    has_converged: np.ndarray
    is_stuck: np.ndarray

    def __init__(
        self, components: Components, rows: np.ndarray, is_dense: bool, has_tolerance: bool
    ) -> None:
        self._components = components
        self._small = _SMALL_IF_DENSE if is_dense or has_tolerance else _SMALL_IF_SPARSE
        self._shares = np.minimum(_SHARE_PER_RESIDUAL * rows, _LARGEST_SHARE)
        if is_dense:
            self._shares[:] = _DENSE_SHARE
        if has_tolerance:
            self._shares[:] = 0.0
        self.restart()

    def restart(self) -> None:
        """Give the components that are stuck another try."""
        count = self._components.count
        self.is_stuck = np.zeros(count, bool)
        self._has_failed = np.zeros(count, bool)
        self._record = np.full(count, np.inf)  # The latest gain that was large, or had halved.
        self._idle_steps = np.zeros(count, int)

    def update(self, model: Model, eps: float) -> None:
        """Go on to a new model."""
        dot = self._components.dot_of_residuals
        errors = eps * model.magnitudes
        self._model = model
        self.costs = self._components.sum_of_residuals(model.costs)
        self.noise = 2 * dot(errors, np.abs(model.residuals))
        self.floor = dot(errors, errors) / 2
        self.negligible = self._shares * self.costs + self.floor

    def note_remaining(self, gains: np.ndarray, is_damped: np.ndarray) -> None:
        """Take note of the gain that is left. Where it is that of a damped step, more may be."""
        self.has_converged = (gains <= self.negligible) & ~is_damped
        is_small = gains <= self._small * self.costs + self.noise
        is_idle = is_small & (gains > self._record / 2)
        if not some(is_idle):
            self._idle_steps.fill(0)
            self._record = gains
            return
        self._idle_steps = (self._idle_steps + 1) * is_idle
        self._record = np.where(is_idle, self._record, gains)
        self.is_stuck |= self._idle_steps >= _PATIENCE

    def note_outcome(self, has_failed: np.ndarray) -> None:
        """Take note of which components' steps were poor."""
        self._has_failed = has_failed

    def note_proposal(self, gains: np.ndarray) -> None:
        """Take note of the gain that the next step would have."""
        if some(self._has_failed):
            matters = np.abs(gains) > np.maximum(self.negligible, self.noise)
            self.is_stuck |= self._has_failed & ~matters

    @property
    def is_active(self) -> np.ndarray:
        return ~(self.has_converged | self.is_stuck)

    @property
    def is_exact(self) -> bool:
        """Whether all residuals are rounding errors."""
        return every(self.costs <= self.floor)

    def can_gain(self, extents: np.ndarray) -> np.ndarray:
        """For each component, whether a single coordinate has more than a small gain left.

        By the model, one coordinate gains g^2 / (2 |J_j|^2), over a step of g / |J_j|^2. That does
        not count if the cost is level over the coordinate's extent, or the step is lost in it.
        """
        spread = self._components.spread
        norms = self._model.norms
        small = self._small * self.costs + 10 * self.noise + self.floor
        slopes = np.abs(self._model.projected_gradient())
        can_gain = (slopes / norms) ** 2 / 2 > spread(small)
        can_gain &= slopes * extents > spread(_LEVEL * self.costs)
        can_gain &= slopes / norms**2 > _SHORTEST * extents
        return self._components.any(can_gain)

    @property
    def has_failed_early(self) -> bool:
        """Whether all components are stuck although a large gain was last predicted."""
        return every(self.is_stuck & (self._record > 100 * _SMALL_IF_SPARSE * self.costs))
