"""`TGP_LM`, the optimizer for sums of squares."""

from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from pymanopt import Problem

from pymanopt_tgp.least_squares.method.direction import LevenbergMarquardt
from pymanopt_tgp.least_squares.method.examiner import GainExaminer
from pymanopt_tgp.least_squares.method.objective import LeastSquaresObjective
from pymanopt_tgp.least_squares.method.steps import DampedSteps
from pymanopt_tgp.optimizers.base import TGPOptimizer
from pymanopt_tgp.optimizers.keywords import LeastSquaresKeywords, takes
from pymanopt_tgp.solver.driver import Driver
from pymanopt_tgp.solver.method import Method
from pymanopt_tgp.solver.recorder import Recorder
from pymanopt_tgp.step.trial import UnitStep
from pymanopt_tgp.support.options import Options
from pymanopt_tgp.support.status import Status

if TYPE_CHECKING:
    from typing_extensions import Unpack  # `typing` has it from Python 3.11 on.


@takes(LeastSquaresKeywords)
class TGP_LM(TGPOptimizer):
    """Levenberg-Marquardt, for a problem from `least_squares_problem`.

    It is the TGP step with the scaling (J'J + lambda D)^-1. By default a run has converged when its
    model predicts no gain that matters, in any units. Each call of the residuals counts as a cost
    evaluation, also for a difference, and each Jacobian as a gradient.

    Args:
        **options: `callback`, `seed` and pymanopt's options. With `jit=True`, residuals that are
            written for JAX are compiled.
    """

    _method = Method(LevenbergMarquardt, DampedSteps, GainExaminer)
    _objective_class = LeastSquaresObjective
    _default_trial = UnitStep()
    _reasons = MappingProxyType(
        {Status.CONVERGED: "converged (no step is predicted to lower the cost noticeably)"}
    )

    def __init__(self, **options: "Unpack[LeastSquaresKeywords]") -> None:
        super().__init__(**options)

    def prepare(
        self, problem: Problem, start: Any, options: Options, start_time: float
    ) -> tuple[Driver, Recorder]:
        if not hasattr(problem, "tgp_residuals"):
            raise TypeError(
                f"{self} needs residuals, and this problem has only a cost. Make it with "
                "least_squares_problem, or use TGP_LBFGS"
            )
        return super().prepare(problem, start, options, start_time)
