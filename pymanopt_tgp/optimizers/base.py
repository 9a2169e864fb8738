"""The base classes of the optimizers: the options that all share, and `run`."""

import abc
import copy
import dataclasses
import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from pymanopt import Problem
from pymanopt.manifolds.manifold import Manifold
from pymanopt.optimizers.optimizer import Optimizer

from pymanopt_tgp.directions.base import Direction
from pymanopt_tgp.directions.normal import WithNormal
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.geometry.registry import geometry_of
from pymanopt_tgp.manifolds.stacking import has_like_factors
from pymanopt_tgp.optimizers import keywords
from pymanopt_tgp.optimizers.result import State, TGPResult
from pymanopt_tgp.optimizers.run import OptimizerRun
from pymanopt_tgp.optimizers.stacked import StackedProblem
from pymanopt_tgp.optimizers.tolerance import DEFAULT_TOLERANCE
from pymanopt_tgp.optimizers.verified import solve_verified
from pymanopt_tgp.scalings.paper import Scaling
from pymanopt_tgp.steps.rule import StepRule
from pymanopt_tgp.support import bridge, checks, seeding
from pymanopt_tgp.support.status import Status, attach_partial_result

if TYPE_CHECKING:
    from typing_extensions import Self  # `typing` has it from Python 3.11 on.


class SeededOptimizer(Optimizer):
    """An optimizer with pymanopt's options, checked, and with a callback and a seed.

    `TGPOptimizer` describes the keywords.
    """

    def __init__(
        self,
        *,
        callback: Callable[[State], Any] | None,
        seed: int | None,
        max_time: float,
        max_iterations: float | None,
        min_gradient_norm: float | None,
        min_step_size: float,
        max_cost_evaluations: float | None,
        verbosity: int,
        log_verbosity: int,
    ) -> None:
        tolerance = DEFAULT_TOLERANCE if min_gradient_norm is None else min_gradient_norm
        super().__init__(
            max_time=checks.number(
                "max_time", math.inf if max_time is None else max_time, "[0, inf]"
            ),
            max_iterations=checks.limit("max_iterations", max_iterations),
            min_gradient_norm=checks.number("min_gradient_norm", tolerance, "[-inf, inf]"),
            min_step_size=checks.number("min_step_size", min_step_size, "[0, inf)"),
            max_cost_evaluations=checks.limit("max_cost_evaluations", max_cost_evaluations, 1),
            verbosity=_level("verbosity", verbosity),
            log_verbosity=_level("log_verbosity", log_verbosity),
        )
        self._settings: dict[str, Any] = {"gives_tolerance": min_gradient_norm is not None}
        self._callback = checks.optional_function("callback", callback)
        self._seed = seeding.checked_seed(seed)

    @property
    @abc.abstractmethod
    def draws_for_exploration(self) -> bool:
        """Whether exploration is on, and has no seed but numpy's global generator."""

    def with_default_seed(self, seed: int) -> "Self":
        """A copy that uses `seed`, unless this optimizer has a seed of its own."""
        duplicate = copy.copy(self)
        duplicate._seed = seed if self._seed is None else self._seed
        return duplicate

    def _options(self) -> dict[str, Any]:
        options = bridge.options_of(self)
        is_default = options["min_gradient_norm"] == DEFAULT_TOLERANCE
        has_default = is_default and not self._settings["gives_tolerance"]
        return self._settings | options | {"has_default_tolerance": has_default, "seed": self._seed}

    def __repr__(self) -> str:
        """The class, and the keywords that differ from their defaults."""
        values = self._options() | {"callback": self._callback}
        if values["has_default_tolerance"]:
            values["min_gradient_norm"] = None
        if values["max_cost_evaluations"] == math.inf:
            values["max_cost_evaluations"] = None
        return keywords.as_call(type(self), values)


class TGPOptimizer(SeededOptimizer):
    """Holds settings only, so it can be reused, pickled and shared between threads.

    A preset stores its own keywords with `_configure`, and names a direction and a step rule.

    Args:
        scaling: A function `(point, tangent) -> tangent`. The default is the problem's
            preconditioner.
        gradient: "riemannian", or "euclidean" to step along the gradient's normal part as well.
        normal: A function `(point, euclidean_gradient) -> array`, whose normal part is added to
            the search direction. On a product, also a list with a function or None for each factor.
        callback: Called with the state after each step. Returning True or raising StopIteration
            ends the run.
        seed: For the random start and exploration. Without it, `np.random.seed` governs.
        jit: For a JAX cost. By default it is compiled, and compared with fresh calls. False never
            compiles it. True promises that it is pure, so it is traced once for each run.
        max_time: The limit in seconds, checked between steps and between probes of curvature.
        max_iterations: The limit on steps.
        min_gradient_norm: The run has converged below this norm of the Riemannian gradient. A
            given value is absolute. By default the norm must be below 1e-6 and below 1e-6 of the
            problem's own scale, and a Newton step must gain nothing that matters. Where rounding
            puts one of the two bounds out of reach, the other is enough.
        min_step_size: A step shorter than this ends the run.
        max_cost_evaluations: The limit on cost evaluations. The default is none.
        verbosity: 0 is silent, 1 prints why the run ended and why it stopped using a faulty
            Hessian, and 2 prints each step.
        log_verbosity: With 1, the result's log holds each iterate.
        **others: The keywords of `SteepestDescent`, `ConjugateGradient` and `TrustRegions`. One
            warning names those that have no effect.
    """

    # The keywords of `run` that this preset passes on to its direction.
    _heeded_by_run: frozenset[str] = frozenset()

    def __init__(
        self,
        *,
        scaling: Callable | None = None,
        gradient: str = "riemannian",
        normal: Any = None,
        callback: Callable[[State], Any] | None = None,
        seed: int | None = None,
        jit: bool | None = None,
        max_time: float = 1000,
        max_iterations: float | None = 1000,
        min_gradient_norm: float | None = None,
        min_step_size: float = 0.0,
        max_cost_evaluations: float | None = None,
        verbosity: int = 2,
        log_verbosity: int = 0,
        **others: Any,
    ) -> None:
        keywords.sift(str(self), others, keywords.OF_CONSTRUCTORS)
        super().__init__(
            callback=callback,
            seed=seed,
            max_time=max_time,
            max_iterations=max_iterations,
            min_gradient_norm=min_gradient_norm,
            min_step_size=min_step_size,
            max_cost_evaluations=max_cost_evaluations,
            verbosity=verbosity,
            log_verbosity=log_verbosity,
        )
        if not isinstance(gradient, str) or gradient not in ("riemannian", "euclidean"):
            raise ValueError(f'gradient must be "riemannian" or "euclidean", got {gradient!r}')
        if isinstance(normal, list | tuple):
            normal = tuple(checks.optional_function("normal", hook) for hook in normal)
        else:
            checks.optional_function("normal", normal)
        checks.optional_function("scaling", scaling)
        self._settings |= {
            "scaling": scaling,
            "gradient": gradient,
            "normal": normal,
            "explore": False,
            "jit": None if jit is None else checks.flag("jit", jit),
        }

    def _configure(self, **settings: Any) -> None:
        """Store and check a preset's keywords. Only these plain values are ever pickled."""
        self._settings |= settings
        checks.flag("explore", self._settings["explore"])
        self._step_rule()
        self._tangent_direction()

    @abc.abstractmethod
    def _tangent_direction(self) -> Direction: ...

    @abc.abstractmethod
    def _step_rule(self) -> StepRule: ...

    def _geometry(self, manifold: Manifold) -> Geometry:
        return geometry_of(manifold)

    @property
    def draws_for_exploration(self) -> bool:
        return self._settings["explore"] and self._seed is None

    def for_subproblem(self, tolerance: float | None, **limits: float) -> "Self":
        """A silent copy with these limits, and this `min_gradient_norm` or else the default."""
        norm = DEFAULT_TOLERANCE if tolerance is None else tolerance
        silent = {"verbosity": 0, "log_verbosity": 0}
        duplicate = bridge.with_options(self, min_gradient_norm=norm, **silent, **limits)
        duplicate._settings = self._settings | {"gives_tolerance": tolerance is not None}
        return duplicate

    def _objective(self, problem: Problem, options: dict[str, Any], start_time: float) -> Objective:
        limits = options["max_cost_evaluations"], start_time + options["max_time"]
        geometry, is_verbose = self._geometry(problem.manifold), options["verbosity"] >= 1
        objective = Objective(problem, geometry, *limits, is_verbose)
        hooks = self._callback, self._settings.get("step_size"), self._settings.get("trial_step")
        fixed_steps = not self._step_rule().has_line_search
        objective.backend.begin(options["jit"], any(map(callable, hooks)), fixed_steps)
        return objective

    def run(
        self,
        problem: Problem,
        *,
        initial_point: Any = None,
        reuse_line_searcher: bool = False,
        **others: Any,
    ) -> TGPResult:
        """Minimise the problem's cost.

        An exception during the run, Ctrl-C included, carries the last iterate as its attribute
        `partial_result`.

        Args:
            problem: The problem.
            initial_point: The start. The default is a random point.
            reuse_line_searcher: Accepted as in `SteepestDescent`, but without effect.
            **others: `mininner`, `maxinner`, `Delta0` and `Delta_bar`, as in `TrustRegions`. Only
                `TGP_Newton` heeds them.
        """
        checks.problem(problem)
        heeded = keywords.sift(str(self), others, keywords.OF_RUN, self._heeded_by_run)
        start_time = time.perf_counter()
        # A trial outside the cost's domain is a rejected step, and nothing to warn about.
        with np.errstate(all="ignore"):
            if self._stacks_factors() and has_like_factors(problem.manifold):
                return self._solve_stacked(problem, initial_point, heeded, start_time)
            return self._solve(problem, initial_point, heeded, start_time)

    def _start(self, manifold: Manifold, given: Any) -> Any:
        return seeding.random_point(manifold, self._seed) if given is None else given

    def _stacks_factors(self) -> bool:
        """The built-in scalings and the normal hooks work factor by factor."""
        settings = self._settings
        return settings["normal"] is None and not isinstance(settings["scaling"], Scaling)

    def _solve_stacked(
        self, problem: Problem, initial_point: Any, heeded: dict[str, Any], start_time: float
    ) -> TGPResult:
        start = self._start(problem.manifold, initial_point)
        stacked = StackedProblem(problem, start, self._settings["scaling"])
        inner = copy.copy(self)
        inner._settings = self._settings | {"scaling": None}  # It is the preconditioner there.
        inner._callback = stacked.callback(self._callback)
        return inner._solve(stacked.problem, stacked.start, heeded, start_time, stacked.restore)

    def _solve(
        self,
        problem: Problem,
        initial_point: Any,
        heeded: dict[str, Any],
        start_time: float,
        restore: Callable[[TGPResult], TGPResult] = lambda result: result,
    ) -> TGPResult:
        options = self._options()
        objective = self._objective(problem, options, start_time)
        tangent = dataclasses.replace(self._tangent_direction(), **heeded)  # type: ignore[type-var]
        direction = WithNormal(tangent, options["normal"], options["gradient"])
        run = OptimizerRun(objective, direction, self._step_rule(), options)

        def restart(point: Any) -> OptimizerRun:
            silent = options | {"verbosity": 0, "log_verbosity": 0}
            later = OptimizerRun(objective, direction, self._step_rule(), silent)
            later.begin(str(self), point, None, start_time)
            return later

        run.begin(
            str(self), self._start(problem.manifold, initial_point), self._callback, start_time
        )
        try:
            status = solve_verified(run, objective, restart)
        except BaseException as error:
            attach_partial_result(error, restore(run.result(Status.INTERRUPTED)))
            raise
        return restore(run.result(status))


def _level(name: str, value: Any) -> int:
    """pymanopt only compares a level with 1 and 2, so any number serves."""
    level = checks.number(
        name, int(value) if isinstance(value, bool | np.bool_) else value, "[-inf, inf]"
    )
    return int(min(max(level, 0), 9))
