"""The named optimizers. Each pairs a direction with a step rule.

"The paper" is that of Ding, Li and Zhang on transformed gradient projection, arXiv:2404.19392.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

from pymanopt.manifolds.manifold import Manifold

from pymanopt_tgp.curvature.adaptive import adaptive_lbfgs, adaptive_newton
from pymanopt_tgp.curvature.quasi_newton import QuasiNewton
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.geometry.registry import retraction_geometry_of
from pymanopt_tgp.optimizers.base import RUN_KEYWORDS, TGPOptimizer
from pymanopt_tgp.optimizers.keywords import (
    BacktrackingKeywords,
    CurvatureKeywords,
    NormalKeywords,
    SearchKeywords,
    takes,
)
from pymanopt_tgp.solver.method import Method
from pymanopt_tgp.step.armijo import Armijo
from pymanopt_tgp.step.direction import ScaledGradient
from pymanopt_tgp.step.fixed import FixedStep
from pymanopt_tgp.step.nonmonotone import ZhangHager
from pymanopt_tgp.step.trial import BarzilaiBorwein, UnitStep
from pymanopt_tgp.support.options import Options

if TYPE_CHECKING:
    from typing_extensions import Unpack  # `typing` has it from Python 3.11 on.

# pymanopt's limit of 1,000 steps would cut off healthy runs of L-BFGS and of Newton's method.
_LONG_RUN = 10_000


@takes(SearchKeywords)
class TGP_A(TGPOptimizer):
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

    _method = Method(ScaledGradient, Armijo, uses_units=True)
    _default_trial = BarzilaiBorwein()

    def __init__(self, **options: "Unpack[SearchKeywords]") -> None:
        super().__init__(**options)


@takes(SearchKeywords)
class TGP_NA(TGPOptimizer):
    """Transformed gradient projection with Zhang and Hager's nonmonotone backtracking.

    Args:
        nonmonotonicity: The weight eta of past costs, in [0, 1). With 0 this is `TGP_A`.
        shrink_nonmonotonicity: Whether to cap eta as the global convergence theorem asks.
        **options: Everything that `TGP_A` takes.
    """

    _method = Method(ScaledGradient, ZhangHager, uses_units=True)
    _default_trial = BarzilaiBorwein()

    def __init__(
        self,
        *,
        nonmonotonicity: float = 0.85,
        shrink_nonmonotonicity: bool = False,
        **options: "Unpack[SearchKeywords]",
    ) -> None:
        super().__init__(
            nonmonotonicity=nonmonotonicity,
            shrink_nonmonotonicity=shrink_nonmonotonicity,
            **options,
        )


@takes(NormalKeywords)
class TGP_F(TGPOptimizer):
    """Transformed gradient projection with a fixed step and no line search.

    Args:
        step_size: The step tau, or a function of the number of steps taken (0 at first).
        **options: `scaling`, `gradient`, `normal`, `callback`, `seed` and pymanopt's options.
    """

    _method = Method(ScaledGradient, FixedStep)

    def __init__(
        self, step_size: float | Callable[[int], float], **options: "Unpack[NormalKeywords]"
    ) -> None:
        super().__init__(step_size=step_size, **options)


@takes(CurvatureKeywords, max_iterations=_LONG_RUN)
class TGP_LBFGS(TGPOptimizer):
    """Transformed gradient projection with a limited-memory BFGS tangent component.

    Args:
        memory: The number of stored pairs. Each takes the space of two points. The default
            goes from 5 on large points to 100 on small ones.
        nonmonotonicity: As in `TGP_NA`.
        max_memory: The bytes that an estimated Hessian may take at its peak, as predicted from
            counts. None is a quarter of the memory that the process may use. 0 turns the estimate
            off.
        **options: Everything that `TGP_A` takes. The default trial step is 1, and the default
            `max_iterations` is 10,000. `scaling` is the initial inverse Hessian. Without one, the
            run estimates its own, and may turn to Newton steps if it is slow.
    """

    _method = Method(adaptive_lbfgs, ZhangHager, uses_units=True)
    _default_trial = UnitStep()

    def __init__(
        self,
        memory: int | None = None,
        *,
        nonmonotonicity: float = 0.0,
        **options: "Unpack[CurvatureKeywords]",
    ) -> None:
        super().__init__(memory=memory, nonmonotonicity=nonmonotonicity, **options)


@takes(CurvatureKeywords, max_iterations=_LONG_RUN)
class TGP_Newton(TGPOptimizer):
    """Transformed gradient projection with a truncated Newton step as the tangent component.

    It uses the problem's Hessian if one is given, else autodiff's, else gradient differences.

    Args:
        kappa: An inner solve ends at a relative residual of min(kappa, (|g| / max |g|)^theta),
            where max |g| is the largest gradient norm of the run.
        theta: See `kappa`.
        max_memory: As in `TGP_LBFGS`.
        **options: Everything that `TGP_A` takes. The default trial step is 1, and the default
            `max_iterations` is 10,000. `scaling` is the preconditioner of the inner solve.
    """

    _method = Method(adaptive_newton, Armijo, uses_units=True)
    _default_trial = UnitStep()
    _heeded_by_run = RUN_KEYWORDS

    def __init__(  # type: ignore[misc]
        self,
        *,
        kappa: float | None = Options.kappa,
        theta: float | None = Options.theta,
        **options: "Unpack[CurvatureKeywords]",
    ) -> None:
        super().__init__(kappa=kappa, theta=theta, **options)


@takes(BacktrackingKeywords)
class RiemannianLBFGS(TGP_LBFGS):
    """Limited-memory BFGS on the manifold's own retraction, transport and metric.

    Args:
        memory: The number of stored pairs, all of which are transported at each step.
        **options: Everything that `TGP_LBFGS` takes, except `max_memory` and what leaves the
            tangent space: `gradient`, `normal` and `explore`.
    """

    _method = Method(QuasiNewton, ZhangHager)

    def __init__(
        self,
        memory: int = 30,
        *,
        nonmonotonicity: float = 0.0,
        **options: "Unpack[BacktrackingKeywords]",
    ) -> None:
        refused = sorted(options.keys() & {"gradient", "normal", "explore"})
        if refused:
            raise TypeError(
                f"{self} has no option {refused[0]!r}, since it retracts: use TGP_LBFGS"
            )
        super().__init__(memory, nonmonotonicity=nonmonotonicity, **options)

    def _geometry(self, manifold: Manifold) -> Geometry:
        return retraction_geometry_of(manifold)

    def _stacks_factors(self, options: Options) -> bool:
        return False  # Each factor has a retraction of its own.
