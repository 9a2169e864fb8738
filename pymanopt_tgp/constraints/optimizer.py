"""The optimizer for constraints on top of a manifold. `method` has the algorithm."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from pymanopt import Problem

from pymanopt_tgp.constraints.functions import checked_constraint
from pymanopt_tgp.constraints.method import solve
from pymanopt_tgp.constraints.result import ConstrainedResult
from pymanopt_tgp.constraints.run import ConstrainedRun
from pymanopt_tgp.optimizers.base import SeededOptimizer, TGPOptimizer
from pymanopt_tgp.optimizers.presets import TGP_F, TGP_LBFGS
from pymanopt_tgp.optimizers.result import State
from pymanopt_tgp.support import checks, seeding
from pymanopt_tgp.support.status import Status, attach_partial_result

_Constraint = Callable | tuple[Callable, Callable] | None


class AugmentedLagrangian(SeededOptimizer):
    """Minimizes a cost on a manifold subject to h(X) = 0 and g(X) <= 0.

    Each round minimizes the augmented Lagrangian with `optimizer`, and updates the multipliers.

    A constraint is a function of the cost's arguments, in the cost's backend, that returns a real
    array of any shape. For numpy code it is a pair `(function, gradient)`, where
    `gradient(*arguments, weights)` is the Euclidean gradient of `sum(weights * function(...))`.

    Args:
        optimizer: Any preset with a line search. The default is `TGP_LBFGS()`. Its own limits hold
            for each round, and it prints nothing.
        equalities: The function h.
        inequalities: The function g.
        constraint_tolerance: The largest violation of a feasible point. A given value is absolute.
            By default each entry must be below 1e-8 and below 1e-8 of its own scale. If rounding
            stops the run before that, the second bound is enough.
        callback: Called with the state after each round. Returning True or raising StopIteration
            ends the run.
        seed: For the random start, and for `optimizer` unless it has its own.
        max_time: The limit in seconds for the whole run.
        max_iterations: The limit on the steps of all rounds together.
        min_gradient_norm: The tolerance for the Riemannian gradient of the Lagrangian. The default
            is that of `optimizer`.
        min_step_size: A round that ends on a step shorter than this ends the run.
        max_cost_evaluations: The limit on cost evaluations for the whole run. The default is none.
        verbosity: 0 is silent, 1 prints why the run ended, and 2 prints each round.
        log_verbosity: With 1, the result's log holds each round.
    """

    def __init__(
        self,
        optimizer: TGPOptimizer | None = None,
        *,
        equalities: _Constraint = None,
        inequalities: _Constraint = None,
        constraint_tolerance: float | None = None,
        callback: Callable[[State], Any] | None = None,
        seed: int | None = None,
        max_time: float = 1000,
        max_iterations: float | None = 100_000,
        min_gradient_norm: float | None = None,
        min_step_size: float = 0.0,
        max_cost_evaluations: float | None = None,
        verbosity: int = 2,
        log_verbosity: int = 0,
    ) -> None:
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
        if not isinstance(optimizer, TGPOptimizer | None) or isinstance(optimizer, TGP_F):
            raise TypeError(
                "optimizer must be an instance of a preset with a line search, such as "
                f"TGP_LBFGS() or TGP_Newton(), got {optimizer!r}"
            )
        if equalities is None and inequalities is None:
            raise ValueError(f"{self} needs a constraint: give equalities, inequalities or both")
        if constraint_tolerance is not None:
            constraint_tolerance = checks.number(
                "constraint_tolerance", constraint_tolerance, "(0, inf)"
            )
        self._settings |= {
            "optimizer": optimizer,
            "equalities": checked_constraint("equalities", equalities),
            "inequalities": checked_constraint("inequalities", inequalities),
            "constraint_tolerance": constraint_tolerance,
        }

    def _inner(self) -> TGPOptimizer:
        inner = self._settings["optimizer"] or TGP_LBFGS()
        return inner if self._seed is None else inner.with_default_seed(self._seed)

    @property
    def draws_for_exploration(self) -> bool:
        return self._inner().draws_for_exploration

    def run(self, problem: Problem, *, initial_point: Any = None) -> ConstrainedResult:
        """Minimize the problem's cost subject to the constraints.

        An exception during the run, Ctrl-C included, carries the last iterate as its attribute
        `partial_result`.

        Args:
            problem: The problem.
            initial_point: The start, which need not be feasible. The default is a random point.
        """
        checks.problem(problem)
        start_time, inner = time.perf_counter(), self._inner()
        options, own = self._options(), inner._options()
        if options["has_default_tolerance"]:
            options |= {key: own[key] for key in ("min_gradient_norm", "has_default_tolerance")}
        options |= {"inner": inner, "jit": own.get("jit"), "callback": self._callback}
        if initial_point is None:
            seed = own["seed"] if self._seed is None else self._seed
            initial_point = seeding.random_point(problem.manifold, seed)
        with np.errstate(all="ignore"):  # A probe outside the domain is nothing to warn about.
            run = ConstrainedRun(str(self), problem, initial_point, options, start_time)
            try:
                status = solve(run)
            except BaseException as error:
                attach_partial_result(error, run.result(Status.INTERRUPTED))
                raise
            return run.result(status)
