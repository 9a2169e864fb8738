"""The options of a run, with their defaults and checks. `TGPOptimizer` describes them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pymanopt_tgp.support import checks, seeding

DEFAULT_TOLERANCE = 1e-6  # pymanopt's.


@dataclass(frozen=True, kw_only=True)
class Options:
    """Every keyword of every optimizer. One that an optimizer does not take keeps its default."""

    # The step rule. For a run, the optimizer turns `trial_step` or `step_size` into a `TrialStep`.
    step_size: Any = None
    trial_step: Any = None
    gives_trial_step: bool = False  # Whether that came from the user.
    sufficient_decrease: float | None = None
    contraction_factor: float | None = None
    max_backtracks: int = 50
    nonmonotonicity: float = 0.0
    shrink_nonmonotonicity: bool = False
    # What follows a minimum.
    explore: bool = False
    leave_saddles: bool = False
    # The direction.
    scaling: Callable | None = None
    gradient: str = "riemannian"
    normal: Any = None
    memory: int | None = 0
    max_memory: float | None = None
    kappa: float = 0.1
    theta: float = 0.5
    mininner: int = 1
    maxinner: float | None = None
    Delta0: float | None = None
    Delta_bar: float | None = None
    # Constraints.
    optimizer: Any = None
    equalities: Any = None
    inequalities: Any = None
    constraint_tolerance: float | None = None
    # The run.
    callback: Callable | None = None
    seed: int | None = None
    jit: bool | None = None
    max_time: float = 1000
    max_iterations: float = 1000
    max_cost_evaluations: Any = None  # It is infinite once `checked`.
    min_gradient_norm: float | None = None
    min_step_size: float = 0.0
    verbosity: int = 2
    log_verbosity: int = 0

    @property
    def has_line_search(self) -> bool:
        return self.step_size is None


def checked(name: str, value: Any) -> Any:
    """The value to store for a keyword. Raises an error that names it if the value is wrong."""
    if value is None and (name in _NONE_MEANS or getattr(Options, name) is None):
        return _NONE_MEANS.get(name)
    return _CHECKS[name](name, value) if name in _CHECKS else value


def _level(name: str, value: Any) -> int:
    """pymanopt only compares a level with 1 and 2, so any number serves."""
    number = int(value) if isinstance(value, bool | np.bool_) else value
    return int(min(max(checks.number(name, number, "[-inf, inf]"), 0), 3))


def _gradient(name: str, value: Any) -> str:
    if not isinstance(value, str) or value not in ("riemannian", "euclidean"):
        raise ValueError(f'{name} must be "riemannian" or "euclidean", got {value!r}')
    return value


def _hooks(name: str, value: Any) -> Any:
    if isinstance(value, list | tuple):
        return tuple(checks.optional_function(name, hook) for hook in value)
    return checks.optional_function(name, value)


def _within(interval: str) -> Callable:
    return partial(checks.number, interval=interval)


_NONE_MEANS = {
    **dict.fromkeys(("max_time", "max_iterations", "max_cost_evaluations"), math.inf),
    "kappa": Options.kappa,
    "theta": Options.theta,
    "memory": None,
}
_CHECKS: dict[str, Any] = {
    name: check
    for names, check in [
        ("max_time max_memory", _within("[0, inf]")),
        ("max_iterations", checks.limit),
        ("max_cost_evaluations maxinner", partial(checks.limit, minimum=1)),
        ("min_gradient_norm", _within("[-inf, inf]")),
        ("min_step_size kappa theta", _within("[0, inf)")),
        ("verbosity log_verbosity", _level),
        ("callback scaling", checks.optional_function),
        ("mininner max_backtracks", checks.count),
        ("seed", seeding.checked),
        ("jit shrink_nonmonotonicity explore leave_saddles", checks.flag),
        ("gradient", _gradient),
        ("normal", _hooks),
        ("memory", partial(checks.count, minimum=1)),
        ("Delta0 Delta_bar", _within("(0, inf]")),
        ("sufficient_decrease contraction_factor", _within("(0, 1)")),
        ("nonmonotonicity", _within("[0, 1)")),
        ("constraint_tolerance", _within("(0, inf)")),
    ]
    for name in names.split()
}
