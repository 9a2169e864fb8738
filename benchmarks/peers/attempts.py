"""The runs of Ipopt or SCS with each setting, and the choice of the best."""

from typing import NamedTuple

# The peers' own tolerance on optimality, and the violation that our default also allows.
ACCURACY, VIOLATION = 1e-6, 1e-8


class Attempt(NamedTuple):
    """A run with one setting.

    `point` is on our manifold, so that our functions judge it. `has_converged` is by the solver's
    own test, and `is_capped` says that its time ran out.
    """

    point: object
    seconds: float
    has_converged: bool
    is_capped: bool


def best_attempt(attempts, problem, goal):
    """How the best ended ("reached", "capped" or "ended"), its cost, violation and seconds.

    That is the fastest to converge with a cost as low as `goal`, or else the fastest to converge.
    If none did, it is the least infeasible.
    """

    def judge(attempt):
        violation, outcome = problem.violation(attempt.point), "ended"
        # The projection onto our manifold may add to the violation that the peer saw.
        if attempt.has_converged and violation <= 10 * VIOLATION:
            outcome = "reached"
        elif attempt.is_capped:
            outcome = "capped"
        return outcome, problem.cost(attempt.point), violation, attempt.seconds

    def rank(judged):
        outcome, cost, violation, seconds = judged
        if outcome != "reached":
            return 2, violation
        return cost > goal + 10 * ACCURACY * abs(goal), seconds

    return min(map(judge, attempts), key=rank)
