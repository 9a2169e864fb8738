"""Time to a fraction of the initial gradient norm, with each peer at its best."""

import math
import time
import warnings
from typing import NamedTuple

import numpy as np

from benchmarks.peers import pymanopt_solvers
from pymanopt_tgp import TGP_A, TGP_LBFGS, TGP_Newton, compare

OURS = {kind.__name__: kind for kind in (TGP_LBFGS, TGP_Newton, TGP_A)}
MARKS = {"solved": "", "higher minimum": "^", "unconverged": "*", "error": "!"}
REPEATS = 5
# In seconds: how long a solver is repeated for, and how long each of its settings first gets.
ENOUGH, FIRST_HEAT = 1.2, 0.3


class Outcome(NamedTuple):
    """A solver's best run, with one of the verdicts in `MARKS`.

    `over_functions` is the run's time over that in the user's functions.
    """

    verdict: str
    seconds: float
    evaluations: int
    over_functions: float = math.nan

    @property
    def time(self):
        """To the lowest minimum that any solver found."""
        return self.seconds if self.verdict == "solved" else math.inf

    @property
    def has_converged(self):
        return self.verdict in ("solved", "higher minimum")


def speedup(ours, peers):
    """Over the fastest peer that converged, and whether it is a lower bound since none did.

    None if no peer can run the problem, or if neither side converged.
    """
    peers = [peer for peer in peers if peer.verdict != "error"]
    if finishers := [peer.seconds for peer in peers if peer.has_converged]:
        return min(finishers) / ours.seconds, False
    if not (peers and ours.has_converged):
        return None
    return max(peer.seconds for peer in peers) / ours.seconds, True


class Race:
    """One instance, one start and one tolerance.

    A field has a list of entries for each solver. An entry is a pair of a function that makes an
    optimizer from pymanopt's stopping options, and a problem.
    """

    def __init__(self, instance, seed, reduction=1e-6, seconds=10.0):
        self.instance, self.seconds = instance, seconds
        self.problem = instance.problem()
        np.random.seed(seed)
        self.start = (
            self.problem.manifold.random_point() if instance.start is None else instance.start
        )
        self._deadline = math.inf
        self.options = {"max_iterations": 0}
        self.first = self.measure(TGP_A, self.problem)
        self.tolerance = reduction * self.first.gradient_norm
        self.options = {"min_gradient_norm": self.tolerance, "max_iterations": 10**6}

    def _identity(self, point, vector):
        """pymanopt's default preconditioner, with a time limit on TrustRegions' inner loop."""
        if time.perf_counter() > self._deadline:
            raise TimeoutError
        return vector

    def pymanopt_field(self):
        problems = [
            self.instance.problem(name, preconditioner=self._identity)
            for name in self.instance.retractions
        ]
        ours = {name: [(kind, self.problem)] for name, kind in OURS.items()}
        return ours | pymanopt_solvers.field(problems)

    def measure(self, make, problem, seconds=None):
        seconds = seconds or self.seconds
        optimizer = make(max_time=seconds, **self.options)
        self._deadline = time.perf_counter() + 1.2 * seconds
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Some peers overflow when they diverge.
            table = compare([optimizer], problem, [self.start], verbose=False, curves=False)
        [[run]] = table.runs.values()
        return run

    def reached(self, run):
        # SteepestDescent and the specialists test one point and return the next, so peers get
        # some slack. The TGP optimizers, which have `converged`, get none.
        slack = 1 if hasattr(run.result, "converged") else 3
        return run.gradient_norm <= slack * self.tolerance

    def best_entry(self, entries):
        """The fastest to get there. Until one does, the better half goes on for twice as long."""
        seconds = FIRST_HEAT
        while len(entries) > 1:
            runs = [self.measure(*entry, seconds) for entry in entries]
            if any(map(self.reached, runs)):
                return self._fastest(entries, runs, seconds)
            ranks = [(run.time < seconds, np.nan_to_num(run.cost, nan=np.inf)) for run in runs]
            order = sorted(range(len(entries)), key=ranks.__getitem__)
            entries, seconds = [entries[i] for i in order[: len(entries) // 2]], 2 * seconds
        return entries[0]

    def _fastest(self, entries, runs, seconds):
        def fastest_time(entry, run):
            # A short run is short enough for a cold start to matter.
            return min(run.time, self.measure(*entry, seconds).time) if run.time < 0.2 else run.time

        finishers = [pair for pair in zip(entries, runs, strict=True) if self.reached(pair[1])]
        return min(finishers, key=lambda pair: fastest_time(*pair))[0]

    def outcomes(self, field, repeats=REPEATS):
        """The fastest run of each solver's best entry. Solvers take turns, to share any noise."""
        entries = {name: self.best_entry(candidates) for name, candidates in field.items()}
        tries = {name: [] for name in entries}
        for _ in range(repeats):
            for name, entry in entries.items():
                if (
                    all(map(self.reached, tries[name]))
                    and sum(run.time for run in tries[name]) < ENOUGH
                ):
                    tries[name].append(self.measure(*entry))
        runs = {name: min(each, key=lambda run: run.time) for name, each in tries.items()}
        lowest = min(run.cost for run in runs.values() if run.error is None)
        return {
            name: Outcome(
                self._verdict(run, lowest),
                min(run.time, self.seconds),
                run.cost_evaluations + run.hessian_evaluations,
                run.time / run.function_time if run.function_time else math.nan,
            )
            for name, run in runs.items()
        }

    def _verdict(self, run, lowest):
        if run.error is not None and not isinstance(run.error, TimeoutError):
            return "error"
        if not self.reached(run):
            return "unconverged"
        margin = 1e-6 * (self.first.cost - lowest) + 1e-12 * abs(lowest)
        return "solved" if run.cost - lowest <= margin else "higher minimum"
