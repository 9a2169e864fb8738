"""The named optimizers.

Each takes pymanopt's seven options, `scaling`, `gradient`, `normal`, `callback` and `seed`
(see `TGPOptimizer`), beside those in its signature.
"""

from collections.abc import Callable
from typing import Any

from pymanopt_tgp import checks
from pymanopt_tgp.optimizers.base import TGPOptimizer
from pymanopt_tgp.steps.backtracking import Backtracking
from pymanopt_tgp.steps.fixed import FixedStep
from pymanopt_tgp.steps.trial import BarzilaiBorwein, GrowShrink, Schedule, TrialStep, UnitStep

_MAX_BACKTRACKS = 50


def _trial_rule(trial_step: Any, default: TrialStep, normal: Any) -> TrialStep:
    if trial_step is None:
        # A shift is sized against a unit step.
        return default if normal is None else GrowShrink(1.0)
    if isinstance(trial_step, type):
        raise TypeError(f"trial_step must be an instance: write {trial_step.__name__}()")
    return trial_step if isinstance(trial_step, TrialStep) else Schedule(trial_step, "trial_step")


class TGP_A(TGPOptimizer):
    """Transformed gradient projection with Armijo backtracking: the cost never rises.

    Args:
        trial_step: `BarzilaiBorwein()`, `GrowShrink(initial)` or a constant. The default is
            `BarzilaiBorwein()`, or `GrowShrink(1.0)` if `normal` is given.
        sufficient_decrease: The Armijo constant gamma. The default is 1e-4 for Barzilai-Borwein
            and quasi-Newton steps, and the paper's 0.5 for others.
        contraction_factor: The factor beta of each backtrack. By default Barzilai-Borwein and
            quasi-Newton steps backtrack by interpolation, and others by halving.
        max_backtracks: The most backtracks in one line search.
        explore: Whether to try jumps to better minima.
        **options: `scaling`, `gradient`, `normal`, `callback`, `seed` and pymanopt's options.
    """

    def __init__(
        self,
        *,
        trial_step: TrialStep | float | None = None,
        sufficient_decrease: float | None = None,
        contraction_factor: float | None = None,
        max_backtracks: int = _MAX_BACKTRACKS,
        explore: bool = False,
        **options: Any,
    ) -> None:
        trial = _trial_rule(trial_step, BarzilaiBorwein(), options.get("normal"))
        rule = Backtracking(sufficient_decrease, contraction_factor, max_backtracks)
        super().__init__(trial, rule, 0, explore, **options)


class TGP_NA(TGPOptimizer):
    """Transformed gradient projection with Zhang and Hager's nonmonotone backtracking.

    Args:
        nonmonotonicity: The weight eta of past costs, in [0, 1). With 0 this is `TGP_A`.
        shrink_nonmonotonicity: Whether to cap eta as the global convergence theorem asks.
        **options: Everything that `TGP_A` takes.
    """

    def __init__(
        self,
        *,
        nonmonotonicity: float = 0.85,
        shrink_nonmonotonicity: bool = False,
        trial_step: TrialStep | float | None = None,
        sufficient_decrease: float | None = None,
        contraction_factor: float | None = None,
        max_backtracks: int = _MAX_BACKTRACKS,
        explore: bool = False,
        **options: Any,
    ) -> None:
        trial = _trial_rule(trial_step, BarzilaiBorwein(), options.get("normal"))
        search = sufficient_decrease, contraction_factor, max_backtracks
        rule = Backtracking(*search, nonmonotonicity, shrink_nonmonotonicity)
        super().__init__(trial, rule, 0, explore, **options)


class TGP_F(TGPOptimizer):
    """Transformed gradient projection with a fixed step and no line search.

    Args:
        step_size: The step tau, or a function of the number of steps taken (0 at first).
        **options: `scaling`, `gradient`, `normal`, `callback`, `seed` and pymanopt's options.
    """

    def __init__(self, step_size: float | Callable[[int], float], **options: Any) -> None:
        super().__init__(Schedule(step_size, "step_size"), FixedStep(), **options)


class TGP_LBFGS(TGPOptimizer):
    """Transformed gradient projection with a limited-memory BFGS tangent component.

    Args:
        memory: The number of stored pairs. Each takes the space of two points. The default
            goes from 8 on large points to 100 on small ones.
        nonmonotonicity: As in `TGP_NA`.
        **options: Everything that `TGP_A` takes. The default trial step is 1, and `scaling`
            is the first guess of the inverse Hessian.
    """

    def __init__(
        self,
        memory: int | None = None,
        *,
        nonmonotonicity: float = 0.0,
        trial_step: TrialStep | float | None = None,
        sufficient_decrease: float | None = None,
        contraction_factor: float | None = None,
        max_backtracks: int = _MAX_BACKTRACKS,
        explore: bool = False,
        **options: Any,
    ) -> None:
        trial = _trial_rule(trial_step, UnitStep(), options.get("normal"))
        rule = Backtracking(
            sufficient_decrease, contraction_factor, max_backtracks, nonmonotonicity
        )
        memory = None if memory is None else checks.count("memory", memory, 1)
        super().__init__(trial, rule, memory, explore, **options)


class RiemannianLBFGS(TGP_LBFGS):
    """Limited-memory BFGS on the manifold's own retraction, transport and metric.

    Args:
        memory: The number of stored pairs, all of which are transported at each step.
        **options: Everything that `TGP_LBFGS` takes, except what leaves the tangent space:
            `gradient`, `normal` and `explore`.
    """

    _retracts = True

    def __init__(self, memory: int = 30, **options: Any) -> None:
        for name in options.keys() & {"gradient", "normal", "explore"}:
            raise TypeError(f"{self} has no option {name!r}, since it retracts: use TGP_LBFGS")
        super().__init__(memory, **options)
