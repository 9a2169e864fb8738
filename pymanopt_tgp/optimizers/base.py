"""What all presets share: checked options, and `run`."""

import copy
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from pymanopt import Problem
from pymanopt.optimizers.optimizer import Optimizer

from pymanopt_tgp import bridge, checks, seeding
from pymanopt_tgp.exploration import Explorer
from pymanopt_tgp.geometry.registry import geometry_of
from pymanopt_tgp.objective import Objective
from pymanopt_tgp.optimizers.loop import Descent, Method, minimize
from pymanopt_tgp.optimizers.monitor import Monitor
from pymanopt_tgp.optimizers.report import Report
from pymanopt_tgp.optimizers.result import State, TGPResult
from pymanopt_tgp.start import first_iterate
from pymanopt_tgp.status import Status, attach_partial_result
from pymanopt_tgp.steps.backtracking import Backtracking
from pymanopt_tgp.steps.fixed import FixedStep
from pymanopt_tgp.steps.trial import TrialStep


class TGPOptimizer(Optimizer):
    """Holds settings only, so it can be reused, pickled and shared between threads.

    The presets pass the positional arguments. The keywords are the user's.

    Args:
        scaling: A function `(point, tangent) -> tangent`. The default is the problem's
            preconditioner.
        gradient: "riemannian", or "euclidean" to keep the normal part of the gradient in H.
        normal: A function `(point, euclidean_gradient) -> array`, whose normal part is added to
            H. On a product it may be a list, with a function or None for each factor.
        callback: Called with the state after each step. Returning True or raising StopIteration
            ends the run.
        seed: For the random start and exploration. Without it, `np.random.seed` governs.
        max_time: The limit in seconds, checked between steps.
        max_iterations: The limit on steps.
        min_gradient_norm: The run has converged below this norm of the Riemannian gradient.
        min_step_size: A step shorter than this ends the run.
        max_cost_evaluations: The limit on cost evaluations. The default is none.
        verbosity: 0 is silent, 1 prints why the run ended, and 2 prints each step.
        log_verbosity: With 1, the result's log holds each iterate.
    """

    _retracts = False

    def __init__(
        self,
        trial_step: TrialStep,
        step_rule: Backtracking | FixedStep,
        memory: int | None = 0,
        explore: bool = False,
        /,
        *,
        scaling: Callable | None = None,
        gradient: str = "riemannian",
        normal: Any = None,
        callback: Callable[[State], Any] | None = None,
        seed: int | None = None,
        max_time: float = 1000,
        max_iterations: float | None = 1000,
        min_gradient_norm: float = 1e-6,
        min_step_size: float = 0.0,
        max_cost_evaluations: float | None = None,
        verbosity: int = 2,
        log_verbosity: int = 0,
        **unknown: Any,
    ) -> None:
        if unknown:
            raise TypeError(f"{self} has no option {', '.join(map(repr, unknown))}")
        super().__init__(
            max_time=checks.number(
                "max_time", math.inf if max_time is None else max_time, "[0, inf]"
            ),
            max_iterations=checks.limit("max_iterations", max_iterations),
            min_gradient_norm=checks.number("min_gradient_norm", min_gradient_norm, "[0, inf]"),
            min_step_size=checks.number("min_step_size", min_step_size, "[0, inf)"),
            max_cost_evaluations=checks.limit("max_cost_evaluations", max_cost_evaluations, 1),
            verbosity=_level("verbosity", verbosity),
            log_verbosity=_level("log_verbosity", log_verbosity),
        )
        if not isinstance(gradient, str) or gradient not in ("riemannian", "euclidean"):
            raise ValueError(f'gradient must be "riemannian" or "euclidean", got {gradient!r}')
        if isinstance(normal, list | tuple):
            normal = tuple(checks.optional_function("normal", hook) for hook in normal)
        else:
            checks.optional_function("normal", normal)
        checks.optional_function("scaling", scaling)
        self._method = Method(trial_step, step_rule, scaling, gradient, normal, memory)
        self._explore = checks.flag("explore", explore)
        self._callback = checks.optional_function("callback", callback)
        self._seed = seeding.checked_seed(seed)

    def with_default_seed(self, seed: int) -> "TGPOptimizer":
        """A copy that uses `seed`, unless this optimizer has a seed of its own."""
        duplicate = copy.copy(self)
        duplicate._seed = seed if self._seed is None else self._seed
        return duplicate

    def run(
        self, problem: Problem, *, initial_point: Any = None, reuse_line_searcher: bool = False
    ) -> TGPResult:
        """Minimise the problem's cost.

        An exception during the run, Ctrl-C included, carries the last iterate as its attribute
        `partial_result`.

        Args:
            problem: The problem.
            initial_point: The start. The default is a random point.
            reuse_line_searcher: Accepted as in `SteepestDescent`, but without effect.
        """
        checks.problem(problem)
        start_time = time.perf_counter()
        options, method = bridge.options_of(self), self._method
        geometry = geometry_of(problem.manifold, retract=self._retracts)
        objective = Objective(problem, geometry, options["max_cost_evaluations"])
        descent = Descent(method, objective)
        if initial_point is None:
            initial_point = seeding.random_point(problem.manifold, self._seed)
        explorer = None
        if self._explore:
            explorer = Explorer(objective, lambda: Descent(method, objective), self._seed)
        parameters = vars(method) | {"explore": self._explore, "seed": self._seed}
        # A trial outside the cost's domain is a rejected step, and nothing to warn about.
        with np.errstate(all="ignore"):
            monitor = Monitor(
                objective,
                first_iterate(objective, initial_point),
                options,
                Report(str(self), options, parameters),
                self._callback,
                start_time,
                expects_descent=isinstance(method.step_rule, Backtracking),
            )
            del initial_point
            try:
                status = minimize(descent, monitor, explorer)
            except BaseException as error:
                attach_partial_result(error, monitor.result(Status.INTERRUPTED))
                raise
        return monitor.result(status)


def _level(name: str, value: Any) -> int:
    return checks.count(name, int(value) if isinstance(value, bool) else value)
