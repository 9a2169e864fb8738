"""Trial steps: the tau that a line search tries first.

It is a constant or a schedule, Ding, Li and Zhang's grow-and-shrink rule, the unit step of a
quasi-Newton direction, or a Barzilai-Borwein step. The lengths of the last two are capped at
`Lengths.step_scale`, or at twice that of the last step if that is more.
"""

import abc
import collections
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pymanopt_tgp.evaluation.first_step import step_scale
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.step.curve import Curve, Step
from pymanopt_tgp.support import checks

# Gives the trial step on a curve, knowing the step that led there (None at the start).
Proposer = Callable[[Curve, Step | None], float]

# The ABBmin rule of Frassoldati, Zanni and Zanghirati: if the short step is below a share of the
# long one, the least of this many recent short steps is taken.
_SHORT_STEP_WINDOW = 3
# That share starts at 1/2. It is multiplied by this factor after a short step and divided by it
# after a long one, which favours the other kind next time (Bonettini, Zanella and Zanni). With a
# fixed share, a run near the level of rounding takes only short steps.
_SHARE_FACTOR = 0.9


def _longest_step(objective: Objective, curve: Curve, last: Step | None) -> float:
    """A cap, since curvature near zero asks for steps far longer than the manifold is wide."""
    lengths = objective.lengths
    point = curve.origin.point
    if last:
        length = max(lengths.step_scale(point), 2 * last.length)
    else:  # The factor keeps a fresh start after a failed search from trying the same points.
        length = 0.9 * step_scale(objective, curve.origin)
    return min(length / curve.speed, lengths.largest_tau(point, curve.tangent))


class TrialStep(abc.ABC):
    """The settings of a rule. `start` makes the state of one run."""

    # Whether the rule follows a model of the cost. The line search then trusts it more.
    follows_model = False

    @abc.abstractmethod
    def start(self, objective: Objective) -> Proposer: ...

    def as_option(self) -> Any:
        """What a user passes to get this rule."""
        return self


@dataclass(frozen=True)
class Schedule(TrialStep):
    """A constant, or a function of the number of steps taken."""

    value: float | Callable[[int], float]
    name: str

    def __post_init__(self) -> None:
        if not callable(self.value):
            checks.number(self.name, self.value, "(0, inf)")

    def start(self, objective: Objective) -> Proposer:
        value = self.value
        iterations = itertools.count()
        if callable(value):
            return lambda curve, last: checks.number(self.name, value(next(iterations)), "(0, inf)")
        return lambda curve, last: float(value)

    def as_option(self) -> Any:
        return self.value


@dataclass(frozen=True)
class GrowShrink(TrialStep):
    """The paper's rule: t becomes min(1.1 t, initial) if it was accepted, else 0.9 t.

    Args:
        initial: The first trial step, and the largest.
    """

    initial: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "initial", checks.number("initial", self.initial, "(0, inf)"))

    def start(self, objective: Objective) -> Proposer:
        def propose(curve: Curve, last: Step | None) -> float:
            if last is None:
                return self.initial
            accepted = last.tau == last.trial
            return min(1.1 * last.trial, self.initial) if accepted else 0.9 * last.trial

        return propose


@dataclass(frozen=True)
class UnitStep(TrialStep):
    """The natural step of a quasi-Newton direction."""

    follows_model = True

    def start(self, objective: Objective) -> Proposer:
        return lambda curve, last: min(1.0, _longest_step(objective, curve, last))

    def as_option(self) -> Any:
        return None


@dataclass(frozen=True)
class BarzilaiBorwein(TrialStep):
    """Steps from the curvature along the last step s, over which the gradient changed by y.

    The long step <s,s>/<s,y> is taken when the short one, <s,y>/<y,y>, nearly agrees with it;
    otherwise the smallest recent short step is. Under negative curvature the step grows
    tenfold. With a scaling, both are measured in the metric that it defines.
    """

    follows_model = True

    def start(self, objective: Objective) -> Proposer:
        recent_short: collections.deque[float] = collections.deque(maxlen=_SHORT_STEP_WINDOW)
        geometry = objective.geometry
        share = 0.5

        def from_curvature(curve: Curve, last: Step) -> float:
            nonlocal share
            before = last.curve
            end = last.end
            point = end.point
            if before.has_normal or objective.bounds:
                s, y = last.secant()
                sy = geometry.inner(point, s, y)
                ss = geometry.inner(point, s, s) / before.speed * before.slope / before.speed
            else:  # Then s is -tau H to second order, which saves a pass over the point.
                y = end.gradient - before.carry(before.origin.gradient, end)
                sy = -last.tau * geometry.inner(point, before.carry(before.tangent, end), y)
                ss = last.tau * before.slope * last.tau
            if not sy > 0:
                recent_short.clear()
                return 10 * last.tau
            is_scaled = curve.tangent is not end.gradient
            scaled_y = curve.tangent - before.carry(before.tangent, end) if is_scaled else y
            yy = geometry.inner(point, y, scaled_y)
            long = ss / sy
            short = sy / yy if yy > 0 else long
            recent_short.append(short)
            is_short = short < share * long
            share *= _SHARE_FACTOR if is_short else 1 / _SHARE_FACTOR
            return min(recent_short) if is_short else long

        def propose(curve: Curve, last: Step | None) -> float:
            longest = _longest_step(objective, curve, last)
            return min(from_curvature(curve, last), longest) if last else longest

        return propose
