"""Notices that a run is slow, tries a remedy, and keeps it only while it does better.

The first remedy is the measured scaling. Where that is out of reach, L-BFGS turns to truncated
Newton steps. Work is counted in steps, and never timed.
"""

import enum

from pymanopt_tgp.directions.base import Guide, ScaledGuide
from pymanopt_tgp.directions.pace import Pace, Stretch
from pymanopt_tgp.evaluation.objective import Iterate, Objective
from pymanopt_tgp.scalings.measured.surveyor import Surveyor
from pymanopt_tgp.steps.curve import Heading, Step
from pymanopt_tgp.support.arrays import Vector

# The run is reviewed after this much work, and then each time that its work has grown by a share.
_SHORTEST_WINDOW = 16.0
_WINDOW_SHARE = 0.25
# The work that remains is believed up to this multiple of the work done.
_FORESIGHT = 8.0
# A remedy may take this share of the run's expected work, which is lost if it fails, and this
# share of the work that it could save.
_RISK = 0.25
_PROFIT = 0.5
# A remedy that failed waits for this many times the work that it wasted.
_PENALTY = 5.0
# Newton steps are tried once this much work is done, and this much remains.
_NEWTON_AFTER, _NEWTON_BEFORE = 60.0, 250.0
DEBUG = False


class _Mode(enum.Enum):
    PLAIN = enum.auto()
    MEASURED = enum.auto()
    FALLBACK = enum.auto()


class AdaptiveGuide(Guide):
    """Args:
    objective: The objective.
    main: The guide, without a scaling of the user's.
    fallback: The one to turn to where nothing can be measured.
    """

    uses_curvature = True

    def __init__(
        self, objective: Objective, main: ScaledGuide, fallback: ScaledGuide | None
    ) -> None:
        self._objective, self._main, self._fallback = objective, main, fallback
        self._active, self._mode = main, _Mode.PLAIN
        self._surveyor: Surveyor | None = None
        self._stretch: Stretch | None = None
        self._work, self._counted = 0.0, 0
        self._next_review = _SHORTEST_WINDOW
        self._no_remedy_before = 2 * _SHORTEST_WINDOW
        self._plain_pace = self._dropped_pace = Pace(0.0, 0.0)
        self._wasted = 0.0

    def like_gradient(self, vector: Vector) -> Vector:
        return self._active.like_gradient(vector)

    def __call__(self, current: Iterate, last: Step | None) -> Heading:
        before = self._active
        if self._stretch is None:
            self._counted = self._evaluations()
            self._stretch = Stretch(0.0, current.gradient_norm)
        elif last is None:
            # The last direction failed, so the run goes on with what needs no measurement.
            if self._mode is not _Mode.PLAIN:
                self._drop_remedy(current, Pace(0.0, 0.0))
        else:
            self._stretch.add(last)
            self._count_work()
            if self._work >= self._next_review:
                self._review(self._stretch, current)
        self._active.allow(
            max(2 * (self._next_review - self._work), self._work, 2 * _SHORTEST_WINDOW)
        )
        return self._active(current, last if self._active is before else None)

    def _evaluations(self) -> int:
        return self._objective.cost_evaluations + self._objective.hessian_evaluations

    def _count_work(self) -> None:
        new, self._counted = self._evaluations() - self._counted, self._evaluations()
        surcharge = (
            self._surveyor.surcharge if self._surveyor and self._mode is _Mode.MEASURED else 0
        )
        self._work += new * (1 + surcharge)

    def _review(self, stretch: Stretch, current: Iterate) -> None:
        stretch.mark(self._work)
        pace = stretch.pace()
        goal = max(self._objective.goal, current.gradient_noise, 1e-300)
        remaining = min(stretch.remaining(goal), _FORESIGHT * self._work)
        if DEBUG:
            print(
                self._mode.name,
                f"work {self._work:.0f} g {current.gradient_norm:.1e} f {current.cost:.8g} {pace.fall:.1e} {pace.rate:.1e} R {remaining:.0f}",
                self._surveyor and round(min(self._surveyor.price, 1e9)),
            )
        self._next_review = self._work + max(_SHORTEST_WINDOW, _WINDOW_SHARE * self._work)
        if self._mode is _Mode.PLAIN:
            self._plain_pace = pace
            was_better = self._dropped_pace.fall > 4 * pace.fall
            self._dropped_pace = Pace(0.0, 0.0)
            if self._work >= self._no_remedy_before or was_better:
                self._try_remedy(current, remaining)
        elif not pace.beats(self._plain_pace):
            self._drop_remedy(current, pace)
        else:
            self._window_start = self._work
            if not self._measure(current, _PROFIT * remaining) and self._mode is _Mode.MEASURED:
                self._review_measurement_soon()

    def _try_remedy(self, current: Iterate, remaining: float) -> None:
        self._window_start = self._work
        allowance = min(_RISK * (self._work + remaining) - self._wasted, _PROFIT * remaining)
        if self._measure(current, allowance):
            return
        if self._fallback and self._work >= _NEWTON_AFTER and remaining >= _NEWTON_BEFORE:
            self._enter(_Mode.FALLBACK, self._fallback, current)

    def _measure(self, current: Iterate, allowance: float) -> bool:
        self._surveyor = surveyor = self._surveyor or Surveyor(self._objective, current)
        spent = surveyor.spent
        measured = surveyor.measure(current, allowance)
        self._counted = self._evaluations()
        if DEBUG:
            print(
                "   measure",
                allowance,
                measured is not None,
                surveyor.spent - spent,
                surveyor.surcharge,
                [getattr(r, "_rung", "dense") for r in surveyor._routes],
            )
        if measured:
            self._main.use(measured)
            self._enter(_Mode.MEASURED, self._main, current)
            self._work += surveyor.spent - spent
            self._review_measurement_soon()
        else:
            self._wasted += surveyor.spent - spent
        return measured is not None

    def _review_measurement_soon(self) -> None:
        """It may have gone stale when its steps have taken a good part of its price."""
        price = self._surveyor.price if self._surveyor else 0.0
        self._next_review = self._work + max(_SHORTEST_WINDOW, min(price, self._work) / 2)

    def _drop_remedy(self, current: Iterate, pace: Pace) -> None:
        self._dropped_pace = pace
        self._no_remedy_before = self._work + _PENALTY * (self._work - self._window_start)
        self._next_review = self._work + max(2 * _SHORTEST_WINDOW, self._work - self._window_start)
        self._main.use(None)
        self._enter(_Mode.PLAIN, self._main, current)

    def _enter(self, mode: _Mode, guide: ScaledGuide, current: Iterate) -> None:
        self._mode, self._active = mode, guide
        self._stretch = Stretch(self._work, current.gradient_norm)
