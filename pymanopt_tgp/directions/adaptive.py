"""Notices that a run is slow, tries a remedy, and keeps it only while it does better.

The first remedy is the measured scaling. Where that is out of reach, L-BFGS turns to truncated
Newton steps. Work is counted in steps, and never timed.
"""

import enum
import math

from pymanopt_tgp.directions.base import DirectionState, PreconditionedState
from pymanopt_tgp.directions.pace import Pace, Stretch
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.scalings.measured.prices import EXACT_PRODUCT
from pymanopt_tgp.scalings.measured.surveyor import Surveyor
from pymanopt_tgp.steps.curve import SearchDirection, Step
from pymanopt_tgp.support.arrays import Vector

# The run is reviewed after this much work, and then each time that its work has grown by a share.
_SHORTEST_WINDOW = 16.0
_WINDOW_SHARE = 0.25
# The work that remains is believed up to this multiple of the work done.
_FORESIGHT = 12.0
# A measurement may take this share of the work that it could save. One that may fail may take
# this share of the run's expected work. With no forecast, all get this share of the work done.
_PROFIT, _RISK, _BLIND_RISK = 0.6, 0.25, 0.12
# A remedy that failed waits for this many times the work of its last window.
_PENALTY = 4.0
# Newton steps are tried once this much work is done, and this much remains.
_NEWTON_AFTER, _NEWTON_BEFORE = 60.0, 300.0


class _Mode(enum.Enum):
    PLAIN = enum.auto()
    MEASURED = enum.auto()
    FALLBACK = enum.auto()


class AdaptiveState(DirectionState):
    """Chooses between guides, and between their scalings.

    Args:
        objective: The objective.
        main: The guide, without a scaling of the user's.
        fallback: The one to turn to where nothing can be measured.
    """

    uses_curvature = True

    def __init__(
        self, objective: Objective, main: PreconditionedState, fallback: PreconditionedState | None
    ) -> None:
        self._objective, self._main, self._fallback = objective, main, fallback
        self._surveyor = Surveyor(objective)
        self._active, self._mode = main, _Mode.PLAIN
        self._stretch: Stretch | None = None
        self._work = 0.0
        self._counted = (0, 0)
        self._no_remedy_before = 2 * _SHORTEST_WINDOW
        self._plain_pace = Pace(0.0, 0.0, 0.0)
        self._dropped_pace: Pace | None = None
        self._has_credit = False  # Whether the remedy's latest window was a good one.
        self._open_window()

    def like_gradient(self, vector: Vector) -> Vector:
        return self._active.like_gradient(vector)

    def __call__(self, current: Iterate, last: Step | None, target: float) -> SearchDirection:
        before, self._target = self._active, target
        if self._stretch is None:
            self._new_evaluations()
            self._stretch = Stretch(0.0, current.gradient_norm)
        elif last is not None:
            self._count_work()
            self._stretch.add(last, self._work)
            if self._work >= self._next_review:
                self._review(self._stretch, current)
                self._open_window()
        elif self._mode is not _Mode.PLAIN:  # The last direction has failed.
            self._drop_remedy(current, None)
            self._open_window()
        return self._active(current, last if self._active is before else None, target)

    def _new_evaluations(self) -> tuple[int, int]:
        """Those of the cost and of the Hessian since the last call."""
        costs, products = self._counted
        self._counted = self._objective.cost_evaluations, self._objective.hessian_evaluations
        return self._counted[0] - costs, self._counted[1] - products

    def _count_work(self) -> None:
        costs, products = self._new_evaluations()
        self._work += costs * self._active.work_per_evaluation + products * EXACT_PRODUCT
        if self._mode is _Mode.MEASURED:
            self._work += (costs + products) * self._surveyor.surcharge

    def _open_window(self) -> None:
        window = _WINDOW_SHARE * self._work
        if self._mode is _Mode.MEASURED:
            # It may have gone stale when its steps have taken a good part of its price.
            window = min(self._surveyor.price, self._work) / 2
        window = max(window, _SHORTEST_WINDOW)
        self._window_start, self._next_review = self._work, self._work + window
        self._active.allow(4 * window)

    def _review(self, stretch: Stretch, current: Iterate) -> None:
        pace, remaining = stretch.mark(self._work), self._remaining(stretch, current)
        if self._mode is _Mode.PLAIN:
            self._plain_pace = pace
            self._try_remedy(current, remaining, stretch.has_outliers)
            return
        had_credit, self._has_credit = self._has_credit, pace.beats(self._plain_pace)
        if had_credit or self._has_credit:
            self._measure(current, remaining)
        else:
            self._drop_remedy(current, pace)

    def _remaining(self, stretch: Stretch, current: Iterate) -> float:
        """The work that a remedy can hope to save."""
        goal = max(self._target, current.gradient_noise, 1e-300)
        remaining = min(stretch.remaining(goal), self._active.work_left(current, goal))
        if stretch.is_quadratic:
            return min(remaining, _FORESIGHT * self._work)
        return min(remaining, (_BLIND_RISK * self._work - self._surveyor.spent) / _PROFIT)

    def _try_remedy(self, current: Iterate, remaining: float, has_outliers: bool) -> None:
        dropped, self._dropped_pace = self._dropped_pace, None
        # The remedy was judged against an old pace. Against the present one it may have won.
        was_better = dropped and not self._plain_pace.beats(dropped._replace(rate=math.inf))
        if not (was_better or self._work >= self._no_remedy_before):
            return
        self._has_credit = False
        if self._measure(current, remaining) or self._fallback is None:
            return
        is_in_sight = self._surveyor.price < 1.5 * _RISK * _FORESIGHT * self._work
        is_long = self._work >= _NEWTON_AFTER and remaining >= _NEWTON_BEFORE
        if was_better or has_outliers or (is_long and not is_in_sight):
            self._fallback.learned = self._main.learned
            self._enter(_Mode.FALLBACK, self._fallback, current)

    def _measure(self, current: Iterate, remaining: float) -> bool:
        earlier = self._surveyor.spent
        worth, stake = _PROFIT * remaining, _RISK * (self._work + remaining)
        measured = self._surveyor.measure(current, worth, stake)
        self._new_evaluations()
        if measured is None:
            return False
        self._work += self._surveyor.spent - earlier
        self._main.use(measured)
        self._enter(_Mode.MEASURED, self._main, current)
        return True

    def _drop_remedy(self, current: Iterate, pace: Pace | None) -> None:
        self._dropped_pace = pace if self._mode is _Mode.FALLBACK else None
        self._no_remedy_before = self._work + _PENALTY * (self._work - self._window_start)
        self._main.use(None)
        self._enter(_Mode.PLAIN, self._main, current)

    def _enter(self, mode: _Mode, guide: PreconditionedState, current: Iterate) -> None:
        self._mode, self._active = mode, guide
        self._stretch = Stretch(self._work, current.gradient_norm)
