"""The base classes of the optimizers: how they store their settings, and `run`."""

import abc
import copy
import dataclasses
import time
from collections.abc import Callable, Collection, Mapping
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, cast

import numpy as np
from pymanopt import Problem
from pymanopt.manifolds.manifold import Manifold
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.geometry.registry import geometry_of
from pymanopt_tgp.manifolds.stacking import has_like_factors
from pymanopt_tgp.optimizers import keywords
from pymanopt_tgp.optimizers.stacked import stacked
from pymanopt_tgp.solver.driver import Driver
from pymanopt_tgp.solver.examination import Goal
from pymanopt_tgp.solver.method import Method
from pymanopt_tgp.solver.recorder import Recorder
from pymanopt_tgp.solver.result import TGPResult
from pymanopt_tgp.step.scalings import Scaling
from pymanopt_tgp.step.trial import GrowShrink, Schedule, TrialStep
from pymanopt_tgp.support import bridge, checks, seeding
from pymanopt_tgp.support.options import DEFAULT_TOLERANCE, Options, checked
from pymanopt_tgp.support.status import Status, attach_partial_result

if TYPE_CHECKING:
    from typing_extensions import Self  # `typing` has it from Python 3.11 on.

_Result = TypeVar("_Result", bound=TGPResult)
# The keywords of `TrustRegions.run`.
RUN_KEYWORDS = ("mininner", "maxinner", "Delta0", "Delta_bar")
# The options in a log's `optimizer_parameters`, and in its entry `step_rule`.
_LOGGED = ("memory", "explore", "seed", "scaling", "gradient", "normal", "kappa", "theta")
_LOGGED_OF_RULE = (
    *("sufficient_decrease", "contraction_factor", "max_backtracks"),
    *("nonmonotonicity", "shrink_nonmonotonicity"),
)


class SeededOptimizer(Optimizer):
    """An optimizer whose keywords are checked, and stored as plain values that pickle.

    pymanopt's seven options are stored in the attributes of its `Optimizer`. The callback and the
    seed have attributes of their own, and all other settings are in `_settings`.
    """

    _keywords: ClassVar[dict[str, Any]]  # With their defaults.
    _accepted: ClassVar[Collection[str]] = ()  # Further keywords, which only warn.

    def __init__(self, **given: Any) -> None:
        values = self._keywords | keywords.sift(str(self), given, self._keywords, self._accepted)
        settings = {name: checked(name, value) for name, value in values.items()}
        settings["gives_tolerance"] = settings["min_gradient_norm"] is not None
        if not settings["gives_tolerance"]:
            settings["min_gradient_norm"] = DEFAULT_TOLERANCE
        super().__init__(**{name: settings.pop(name) for name in bridge.OPTIONS})
        self._callback = settings.pop("callback")
        self._seed = settings.pop("seed")
        self._settings = settings

    def __setattr__(self, name: str, value: Any) -> None:
        # A subclass of the user's may keep its own attributes under such names.
        if name in self._keywords and type(self).__module__.startswith("pymanopt_tgp."):
            checks.warn(f"Setting {name} on an optimizer has no effect: write {self}({name}=...)")
        super().__setattr__(name, value)

    @property
    @abc.abstractmethod
    def draws_for_exploration(self) -> bool:
        """Whether exploration is on, and has no seed but numpy's global generator."""

    @property
    def jit_setting(self) -> bool | None:
        """The keyword `jit`. It is None if the optimizer does not take it."""
        return self._stored_options().jit

    def with_default_seed(self, seed: int | None) -> "Self":
        """A copy that uses `seed`, unless this optimizer has a seed of its own."""
        duplicate = copy.copy(self)
        duplicate._seed = seed if self._seed is None else self._seed
        return duplicate

    def _stored_options(self) -> Options:
        """The settings as `Options`. One that an older release's pickle lacks gets its default."""
        values = self._settings | bridge.options_of(self)
        if not values.pop("gives_tolerance") and values["min_gradient_norm"] == DEFAULT_TOLERANCE:
            values["min_gradient_norm"] = None
        return Options(**values, callback=self._callback, seed=self._seed)

    def __repr__(self) -> str:
        """The class, and the keywords that differ from their defaults."""
        values = vars(self._stored_options())
        given = (
            f"{name}={values[name]!r}"
            for name, default in self._keywords.items()
            if values[name] != checked(name, default)
        )
        return f"{type(self).__name__}({', '.join(given)})"


class TGPOptimizer(SeededOptimizer):
    """Holds settings only, so it can be reused, pickled and shared between threads.

    A preset names its keywords, its method and its default trial step.

    Args:
        scaling: A function `(point, tangent) -> tangent`. The default is the problem's
            preconditioner.
        gradient: "riemannian", or "euclidean" to step along the gradient's normal part as well.
        normal: A function `(point, euclidean_gradient) -> array`, whose normal part is added to
            the search direction. On a product, also a list with a function or None for each factor.
        callback: Called with the state after each step. Returning True or raising StopIteration
            ends the run.
        seed: For the random start and exploration: a number, or a numpy generator from which each
            run draws one. Without it, `np.random.seed` governs.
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
        **pymanopt_keywords: Those of `SteepestDescent`, `ConjugateGradient` and `TrustRegions`. One
            warning names those that have no effect.
    """

    _accepted = keywords.PymanoptKeywords.__annotations__
    _heeded_by_run: Collection[str] = ()
    _method: Method
    _default_trial: TrialStep

    def __init__(self, **given: Any) -> None:
        super().__init__(**given)
        self._trial_step(self._stored_options())  # Raises now if the trial step is invalid.

    def options(self, **changes: Any) -> Options:
        """The options of one run: `trial_step` is a `TrialStep`, and `seed` a number or None."""
        stored = self._stored_options()
        return dataclasses.replace(
            stored,
            trial_step=self._trial_step(stored),
            gives_trial_step=stored.trial_step is not None or not stored.has_line_search,
            seed=seeding.checked_seed(stored.seed),
            **changes,
        )

    def _trial_step(self, stored: Options) -> TrialStep:
        trial = stored.trial_step
        if "step_size" in self._keywords:
            return Schedule(stored.step_size, "step_size")
        if trial is None:
            # With a normal component, whose size the user chose for tau near 1, trials start at 1.
            return self._default_trial if stored.normal is None else GrowShrink(1.0)
        if isinstance(trial, type):
            raise TypeError(f"trial_step must be an instance: write {trial.__name__}()")
        return trial if isinstance(trial, TrialStep) else Schedule(trial, "trial_step")

    def _geometry(self, manifold: Manifold) -> Geometry:
        return geometry_of(manifold)

    @property
    def draws_for_exploration(self) -> bool:
        return self._stored_options().explore and self._seed is None

    def prepare(
        self, problem: Problem, start: Any, options: Options, start_time: float
    ) -> tuple[Driver, Recorder]:
        """A driver for this preset's method, and a recorder at the evaluated start."""
        to_users = None
        if self._stacks_factors(options) and has_like_factors(problem.manifold):
            problem, start, to_users = stacked(problem, start, options.scaling)
            options = dataclasses.replace(options, scaling=None)  # It became the preconditioner.
        limits = options.max_cost_evaluations, start_time + options.max_time
        objective = Objective(problem, self._geometry(problem.manifold), *limits)
        # A function of the user's that runs between two steps may change the data of the cost.
        hooks = options.callback, options.trial_step.as_option()
        objective.backend.begin(options.jit, any(map(callable, hooks)), not options.has_line_search)
        driver = Driver(objective, self._method, options)
        return driver, Recorder(objective.first_iterate(start), options, start_time, to_users)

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
            initial_point: The start, or a result to go on from. The default is a random point.
            reuse_line_searcher: Accepted as in `SteepestDescent`, but without effect.
            **others: `mininner`, `maxinner`, `Delta0` and `Delta_bar`, as in `TrustRegions`. Only
                `TGP_Newton` heeds them.
        """
        checks.problem(problem)
        heeded = keywords.sift(str(self), others, self._heeded_by_run, RUN_KEYWORDS)
        options = self.options(
            **{name: checked(name, value) for name, value in heeded.items() if value is not None}
        )
        start_time = time.perf_counter()
        header = self._log_header(options)
        start = first_point(problem, initial_point, options.seed)
        # A trial outside the cost's domain is a rejected step, and nothing to warn about.
        with np.errstate(all="ignore"):
            driver, recorder = self.prepare(problem, start, options, start_time)

            def result(status: Status) -> TGPResult:
                remark = _advice(status, options, recorder.iterations)
                return recorder.result(TGPResult, status, driver.objective, header, remark)

            # Without a stop condition, every reason to stop is a status.
            return finish(lambda: cast(Status, driver.solve(recorder, options, Goal())), result)

    def _stacks_factors(self, options: Options) -> bool:
        """Whether identical factors of a product may be merged into batches (see `stacked`).

        The built-in scalings and the `normal` functions rule that out: they work factor by factor.
        """
        return options.normal is None and not isinstance(options.scaling, Scaling)

    def _log_header(self, options: Options) -> dict[str, Any]:
        parameters = {name: getattr(options, name) for name in (*_LOGGED, *self._heeded_by_run)}
        rule = SimpleNamespace(**{name: getattr(options, name) for name in _LOGGED_OF_RULE})
        parameters |= {"trial_step": options.trial_step.as_option(), "step_rule": rule}
        return {"optimizer": str(self), "optimizer_parameters": parameters}


def first_point(problem: Problem, given: Any, seed: int | None) -> Any:
    """The start that the user's `initial_point` stands for."""
    if given is None:
        return seeding.random_point(problem.manifold, seed)
    if isinstance(given, Mapping) and geometry_of(problem.manifold).is_plain:
        raise ValueError(
            "initial_point must be an array, or on a Product a list with an entry for each factor, "
            f"but is a {type(given).__name__}"
        )
    return given.point if isinstance(given, OptimizerResult) else given


def finish(solve: Callable[[], Status], result: Callable[[Status], _Result]) -> _Result:
    """The result of a run. An exception carries it instead, as its `partial_result`."""
    try:
        status = solve()
    except BaseException as error:
        attach_partial_result(error, result(Status.INTERRUPTED))
        raise
    return result(status)


def _advice(status: Status, options: Options, iterations: int) -> str:
    if not options.has_line_search:
        if status is Status.PRECISION_LIMIT:
            return " With a fixed step, that may only mean that step_size is too small."
        return ""
    if status is Status.CONVERGED and not (iterations or options.explore or options.leave_saddles):
        return " The start is stationary. If it may be a saddle, set leave_saddles=True."
    return ""
