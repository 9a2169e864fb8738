"""`TGP_LM`, the optimizer for sums of squares."""

import math
import time
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from pymanopt import Problem

from pymanopt_tgp.geometry.registry import geometry_of
from pymanopt_tgp.least_squares.linearization.coordinates import Coordinates
from pymanopt_tgp.least_squares.linearization.linearizer import linearizer_at
from pymanopt_tgp.least_squares.linearization.model import Model
from pymanopt_tgp.least_squares.method.loop import Loop, iterate_of
from pymanopt_tgp.least_squares.residuals.evaluator import Evaluator
from pymanopt_tgp.manifolds.stacking import has_like_factors
from pymanopt_tgp.optimizers import keywords
from pymanopt_tgp.optimizers.base import RUN_KEYWORDS, TGPOptimizer, finish, first_point
from pymanopt_tgp.optimizers.keywords import LeastSquaresKeywords, takes
from pymanopt_tgp.optimizers.stacked import stacked
from pymanopt_tgp.solver.recorder import Recorder
from pymanopt_tgp.solver.result import TGPResult
from pymanopt_tgp.step.trial import UnitStep
from pymanopt_tgp.support import arrays, checks
from pymanopt_tgp.support.options import Options
from pymanopt_tgp.support.status import Halt, Status

if TYPE_CHECKING:
    from typing_extensions import Unpack  # `typing` has it from Python 3.11 on.

_START = "the initial point"
_REASONS = MappingProxyType(
    {
        Status.CONVERGED: "converged (no step is predicted to lower the cost noticeably)",
        Status.PRECISION_LIMIT: (
            "noise or small jumps in the residuals stop the steps, a fraction of a standard "
            "deviation from the predicted minimum"
        ),
    }
)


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

    _default_trial = UnitStep()  # The log names it.

    def __init__(self, **options: "Unpack[LeastSquaresKeywords]") -> None:
        super().__init__(**options)

    def run(
        self,
        problem: Problem,
        *,
        initial_point: Any = None,
        reuse_line_searcher: bool = False,
        **others: Any,
    ) -> TGPResult:
        """Minimise the problem's cost. The result also has `residuals` and `converged_entries`.

        An exception during the run, Ctrl-C included, carries the last iterate as its attribute
        `partial_result`.

        Args:
            problem: A problem from `least_squares_problem`.
            initial_point: The start, or a result to go on from. The default is a random point.
            reuse_line_searcher: Accepted as in `SteepestDescent`, but without effect.
            **others: The keywords of `TrustRegions.run`, which have no effect either.
        """
        checks.problem(problem)
        keywords.sift(str(self), others, (), RUN_KEYWORDS)
        if not hasattr(problem, "tgp_residuals"):
            raise TypeError(
                f"{self} needs residuals, and this problem has only a cost. Make it with "
                "least_squares_problem, or use TGP_LBFGS"
            )
        options = self.options()
        header = self._log_header(options)
        header["optimizer_parameters"]["jit"] = options.jit  # `covariance` follows it.
        start = first_point(problem, initial_point, options.seed)
        # A trial outside the function's domain is a rejected step, and nothing to warn about.
        with np.errstate(all="ignore"):
            fit = _Fit(problem, start, options)
            return finish(fit.solve, lambda status: fit.result(status, header))


class _Fit:
    """One run, from the checks of its start to its result."""

    def __init__(self, problem: Problem, given: Any, options: Options) -> None:
        start_time = time.perf_counter()
        to_users = None
        if has_like_factors(problem.manifold):
            problem, given, to_users = stacked(problem, given, None)
        self._geometry = geometry_of(problem.manifold)
        limits = options.max_cost_evaluations, start_time + options.max_time
        self._evaluator = Evaluator(problem.tgp_residuals, *limits)
        linearizer, self._start = linearizer_at(
            self._evaluator, self._geometry, given, _START, bool(options.jit)
        )
        try:
            model = linearizer.first_model(self._start, _START)
        except Halt:  # The limit on calls allows no Jacobian.
            model = None
        norm = arrays.norm(model.projected_gradient()) if model else math.nan
        first = iterate_of(self._start, norm, self._evaluator.definition)
        self._recorder = Recorder(first, options, start_time, to_users)
        self._loop = model and Loop(linearizer, model, self._recorder, options)
        self._linearizer = linearizer

    def solve(self) -> Status:
        try:
            return self._loop.run() if self._loop else Status.MAX_COST_EVALUATIONS
        except Halt as halt:
            return halt.status

    def result(self, status: Status, header: dict[str, Any]) -> TGPResult:
        loop = self._loop
        components = self._linearizer.components
        values = loop.model.values if loop else self._start
        at = loop.model.coordinates if loop else Coordinates(self._geometry, values.point)
        has_converged = loop.has_converged(status) if loop else np.zeros(components.count, bool)
        entries = at.flags_by_entry(has_converged[components.of_coordinate])
        residuals = values.as_returned()
        return self._recorder.result(
            TGPResult,
            status,
            self._evaluator,
            header,
            self._remark(status, has_converged),
            _REASONS,
            residuals=residuals if self._evaluator.definition.is_list else residuals[0],
            converged_entries=self._recorder.to_users(entries),
        )

    def _remark(self, status: Status, has_converged: np.ndarray) -> str:
        """What the message of the status should add."""
        remark = ""
        noise = self._linearizer.noise
        if self._loop and noise is not None and _is_above_rounding(noise, self._loop.model):
            size = arrays.norm(noise) / math.sqrt(np.count_nonzero(noise))
            remark += f" The residuals have noise of about {size:.0e}, which limits the accuracy."
        if status is Status.LINE_SEARCH_FAILED:
            remark += " In a fit, the usual cause is a kink or a jump in the residuals."
        if status is not Status.CONVERGED and has_converged.any():
            remark += (
                f" Of {len(has_converged):,} independent parts, {has_converged.sum():,} have "
                "converged: see result.converged_entries."
            )
        return remark


def _is_above_rounding(noise: np.ndarray, model: Model) -> bool:
    """Whether noise makes up nearly all of the errors that the model allows for."""
    return arrays.norm(model.weighted(noise)) > 0.999 * model.eps * arrays.norm(model.magnitudes)
