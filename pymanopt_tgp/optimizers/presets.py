"""The named optimizers. Each pairs a direction with a step rule.

"The paper" is that of Ding, Li and Zhang on transformed gradient projection, arXiv:2404.19392.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

from pymanopt.manifolds.manifold import Manifold

from pymanopt_tgp.directions.base import Direction
from pymanopt_tgp.directions.gradient import ScaledGradient
from pymanopt_tgp.directions.newton import Newton
from pymanopt_tgp.directions.quasi_newton import QuasiNewton
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.geometry.registry import retraction_geometry_of
from pymanopt_tgp.optimizers import keywords
from pymanopt_tgp.optimizers.base import TGPOptimizer
from pymanopt_tgp.optimizers.keywords import (
    NormalKeywords,
    RunKeywords,
    TruncationKeywords,
    with_inherited,
)
from pymanopt_tgp.steps.backtracking import Backtracking
from pymanopt_tgp.steps.fixed import FixedStep
from pymanopt_tgp.steps.rule import StepRule
from pymanopt_tgp.steps.trial import BarzilaiBorwein, GrowShrink, Schedule, TrialStep, UnitStep
from pymanopt_tgp.support import checks

if TYPE_CHECKING:
    from typing_extensions import Unpack  # `typing` has it from Python 3.11 on.

# A step of L-BFGS is cheap, and pymanopt's limit of 1,000 would cut off healthy runs.
_LBFGS_ITERATIONS = 10_000


class _BacktrackingKeywords(RunKeywords, total=False):
    trial_step: TrialStep | float | Callable[[int], float] | None
    sufficient_decrease: float | None
    contraction_factor: float | None
    max_backtracks: int
    leave_saddles: bool


class _FixedStepKeywords(RunKeywords, NormalKeywords, TruncationKeywords):
    pass


class _NewtonKeywords(_BacktrackingKeywords, NormalKeywords, total=False):
    explore: bool


class _SearchKeywords(_NewtonKeywords, TruncationKeywords):
    pass


class _RetractingKeywords(_BacktrackingKeywords, TruncationKeywords, total=False):
    nonmonotonicity: float


class _Searching(TGPOptimizer):
    """The presets that backtrack. `TGP_A` describes the keywords."""

    _default_trial: TrialStep = BarzilaiBorwein()

    def __init__(
        self,
        *,
        trial_step: TrialStep | float | Callable[[int], float] | None = None,
        sufficient_decrease: float | None = None,
        contraction_factor: float | None = None,
        max_backtracks: int = 50,
        explore: bool = False,
        leave_saddles: bool = False,
        **options: "Unpack[_FixedStepKeywords]",
    ) -> None:
        super().__init__(**options)
        checks.flag("leave_saddles", leave_saddles)
        self._settings |= {
            "trial_step": trial_step,
            "sufficient_decrease": sufficient_decrease,
            "contraction_factor": contraction_factor,
            "max_backtracks": max_backtracks,
            "explore": explore,
            "leave_saddles": leave_saddles,
        }

    def _tangent_direction(self) -> Direction:
        return ScaledGradient(self._settings["scaling"])

    def _step_rule(self) -> StepRule:
        settings = self._settings
        return Backtracking(
            self._trial_step(),
            settings["sufficient_decrease"],
            settings["contraction_factor"],
            settings["max_backtracks"],
            settings.get("nonmonotonicity", 0.0),
            settings.get("shrink_nonmonotonicity", False),
        )

    def _trial_step(self) -> TrialStep:
        given = self._settings["trial_step"]
        if given is None:
            # With a normal component, whose size the user chose for tau near 1, trials start at 1.
            return self._default_trial if self._settings["normal"] is None else GrowShrink(1.0)
        if isinstance(given, type):
            raise TypeError(f"trial_step must be an instance: write {given.__name__}()")
        return given if isinstance(given, TrialStep) else Schedule(given, "trial_step")


@with_inherited(_SearchKeywords)
class TGP_A(_Searching):
    """Transformed gradient projection with Armijo backtracking: only noise lets the cost rise.

    Args:
        trial_step: `BarzilaiBorwein()`, `GrowShrink(initial)` or a constant. The default is
            `BarzilaiBorwein()`, or `GrowShrink(1.0)` if `normal` is given.
        sufficient_decrease: The Armijo constant gamma. The default is 1e-4 for Barzilai-Borwein
            and quasi-Newton steps, and the paper's 0.5 for others.
        contraction_factor: The factor beta of each backtrack. By default Barzilai-Borwein and
            quasi-Newton steps backtrack by interpolation, and others by halving.
        max_backtracks: The most backtracks in one line search.
        explore: Whether to try jumps to better minima. It includes `leave_saddles`.
        leave_saddles: Whether to look for negative curvature where the run would converge, and to
            go on along it.
        **options: `scaling`, `gradient`, `normal`, `callback`, `seed` and pymanopt's options.
    """

    def __init__(self, **options: "Unpack[_SearchKeywords]") -> None:
        super().__init__(**options)
        self._configure()


@with_inherited(_SearchKeywords)
class TGP_NA(_Searching):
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
        **options: "Unpack[_SearchKeywords]",
    ) -> None:
        super().__init__(**options)
        self._configure(
            nonmonotonicity=nonmonotonicity, shrink_nonmonotonicity=shrink_nonmonotonicity
        )


@with_inherited(_FixedStepKeywords)
class TGP_F(TGPOptimizer):
    """Transformed gradient projection with a fixed step and no line search.

    Args:
        step_size: The step tau, or a function of the number of steps taken (0 at first).
        **options: `scaling`, `gradient`, `normal`, `callback`, `seed` and pymanopt's options.
    """

    def __init__(
        self, step_size: float | Callable[[int], float], **options: "Unpack[_FixedStepKeywords]"
    ) -> None:
        super().__init__(**options)
        self._configure(step_size=step_size)

    def _tangent_direction(self) -> Direction:
        return ScaledGradient(self._settings["scaling"])

    def _step_rule(self) -> StepRule:
        return FixedStep(Schedule(self._settings["step_size"], "step_size"))


@with_inherited(_SearchKeywords, max_iterations=_LBFGS_ITERATIONS)
class TGP_LBFGS(_Searching):
    """Transformed gradient projection with a limited-memory BFGS tangent component.

    Args:
        memory: The number of stored pairs. Each takes the space of two points. The default
            goes from 5 on large points to 100 on small ones.
        nonmonotonicity: As in `TGP_NA`.
        **options: Everything that `TGP_A` takes. The default trial step is 1, and the default
            `max_iterations` is 10,000. `scaling` is the initial inverse Hessian. Without one, the
            run estimates its own, and may turn to Newton steps if it is slow.
    """

    _default_trial = UnitStep()

    def __init__(
        self,
        memory: int | None = None,
        *,
        nonmonotonicity: float = 0.0,
        **options: "Unpack[_SearchKeywords]",
    ) -> None:
        options.setdefault("max_iterations", _LBFGS_ITERATIONS)
        super().__init__(**options)
        memory = None if memory is None else checks.count("memory", memory, 1)
        self._configure(memory=memory, nonmonotonicity=nonmonotonicity)

    def _tangent_direction(self) -> Direction:
        return QuasiNewton(self._settings["scaling"], self._settings["memory"])


@with_inherited(_NewtonKeywords)
class TGP_Newton(_Searching):
    """Transformed gradient projection with a truncated Newton step as the tangent component.

    It uses the problem's Hessian if one is given, else autodiff's, else gradient differences.

    Args:
        kappa: An inner solve ends at a relative residual of min(kappa, (|g| / max |g|)^theta),
            where max |g| is the largest gradient norm of the run.
        theta: See `kappa`.
        **options: Everything that `TGP_A` takes. The default trial step is 1, and `scaling`
            is the preconditioner of the inner solve.
    """

    _default_trial = UnitStep()
    _heeded_by_run = keywords.OF_RUN

    def __init__(
        self,
        *,
        kappa: float | None = Newton.kappa,
        theta: float | None = Newton.theta,
        **options: "Unpack[_NewtonKeywords]",
    ) -> None:
        super().__init__(**options)
        self._configure(
            kappa=Newton.kappa if kappa is None else kappa,
            theta=Newton.theta if theta is None else theta,
        )

    def _tangent_direction(self) -> Direction:
        return Newton(self._settings["scaling"], self._settings["kappa"], self._settings["theta"])


@with_inherited(_RetractingKeywords, max_iterations=1000)
class RiemannianLBFGS(TGP_LBFGS):
    """Limited-memory BFGS on the manifold's own retraction, transport and metric.

    Args:
        memory: The number of stored pairs, all of which are transported at each step.
        **options: Everything that `TGP_LBFGS` takes, except what leaves the tangent space:
            `gradient`, `normal` and `explore`.
    """

    def __init__(self, memory: int = 30, **options: "Unpack[_RetractingKeywords]") -> None:
        for name in options.keys() & {"gradient", "normal", "explore"}:
            raise TypeError(f"{self} has no option {name!r}, since it retracts: use TGP_LBFGS")
        options.setdefault("max_iterations", 1000)
        super().__init__(memory, **options)

    def _tangent_direction(self) -> Direction:
        return QuasiNewton(self._settings["scaling"], self._settings["memory"], adapts=False)

    def _geometry(self, manifold: Manifold) -> Geometry:
        return retraction_geometry_of(manifold)

    def _stacks_factors(self) -> bool:
        return False  # Each factor has a retraction of its own.
