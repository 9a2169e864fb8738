"""The optimizer for constraints on top of a manifold. `rounds` has the algorithm."""

import dataclasses
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from pymanopt import Problem

from pymanopt_tgp.constraints.collection import checked_constraint
from pymanopt_tgp.constraints.result import ConstrainedResult
from pymanopt_tgp.constraints.rounds import Rounds
from pymanopt_tgp.constraints.run import ConstrainedRun
from pymanopt_tgp.least_squares.optimizer import TGP_LM
from pymanopt_tgp.optimizers.base import SeededOptimizer, TGPOptimizer, finish, first_point
from pymanopt_tgp.optimizers.keywords import RunKeywords, takes
from pymanopt_tgp.optimizers.presets import TGP_F, TGP_LBFGS
from pymanopt_tgp.support import checks

if TYPE_CHECKING:
    from typing_extensions import Unpack  # `typing` has it from Python 3.11 on.

_Constraints = Callable | Sequence | None


@takes(RunKeywords, max_iterations=100_000)
class AugmentedLagrangian(SeededOptimizer):
    """Minimizes a cost on a manifold subject to h(X) = 0 and g(X) <= 0.

    Each round minimizes the augmented Lagrangian with `optimizer`, and updates the multipliers.

    A constraint is a function of the cost's arguments, in the cost's backend, that returns a real
    array of any shape. For numpy code it is a pair `(function, gradient)`, where
    `gradient(*arguments, weights)` is the Euclidean gradient of `sum(weights * function(...))`.
    Several constraints go in a list, and their multipliers are then a list too.

    Args:
        optimizer: Any preset with a line search. The default is `TGP_LBFGS()`. Its own limits hold
            for each round, and it prints nothing.
        equalities: The function h, or a list.
        inequalities: The function g, or a list. An entry may be minus infinity.
        constraint_tolerance: The largest violation of a feasible point. A given value is absolute.
            By default each entry must be below 1e-8 and below 1e-8 of its own scale. If rounding
            stops the run before that, the second bound is enough.
        callback: Called after each round with the state, which has the `constraint_violation`.
            Returning True or raising StopIteration ends the run.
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
        equalities: _Constraints = None,
        inequalities: _Constraints = None,
        constraint_tolerance: float | None = None,
        **options: "Unpack[RunKeywords]",
    ) -> None:
        if isinstance(optimizer, TGP_LM):
            raise TypeError(
                f"TGP_LM cannot be the optimizer of {self}, whose inner problems are not sums of "
                "squares. Leave optimizer out: the default takes a least-squares problem too"
            )
        if not isinstance(optimizer, TGPOptimizer | None) or isinstance(optimizer, TGP_F):
            raise TypeError(
                "optimizer must be an instance of a preset with a line search, such as "
                f"TGP_LBFGS() or TGP_Newton(), got {optimizer!r}"
            )
        if not (equalities or inequalities):
            raise ValueError(f"{self} needs a constraint: give equalities, inequalities or both")
        super().__init__(
            optimizer=optimizer,
            equalities=checked_constraint("equalities", equalities),
            inequalities=checked_constraint("inequalities", inequalities),
            constraint_tolerance=constraint_tolerance,
            **options,
        )

    def _inner(self) -> TGPOptimizer:
        return (self._stored_options().optimizer or TGP_LBFGS()).with_default_seed(self._seed)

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
                A result resumes its run: a constrained one brings its multipliers and its penalty.
        """
        checks.problem(problem)
        start_time = time.perf_counter()
        inner = self._inner()
        options = self._stored_options()
        own = inner.options()
        tolerance = (
            own.min_gradient_norm
            if options.min_gradient_norm is None
            else options.min_gradient_norm
        )
        options = dataclasses.replace(options, min_gradient_norm=tolerance, jit=own.jit)
        start = first_point(
            problem, initial_point, own.seed if options.seed is None else options.seed
        )
        parameters = {"optimizer": str(inner), "seed": options.seed}
        header = {"optimizer": str(self), "optimizer_parameters": parameters}
        with np.errstate(all="ignore"):  # A probe outside the domain is nothing to warn about.
            resumed = initial_point if isinstance(initial_point, ConstrainedResult) else None
            run = ConstrainedRun(problem, start, resumed, inner, options, start_time)
            rounds = Rounds(run, resumed._penalty if resumed else 0.0)
            return finish(rounds.solve, lambda status: run.result(status, header, rounds.penalty))
