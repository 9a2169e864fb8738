"""Time to a fraction of the initial gradient norm, with each peer at its best."""

import warnings

import numpy as np
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions

from pymanopt_tgp import TGP_A, TGP_LBFGS, compare, fused_problem

MAX_ITERATIONS = 100_000
MAX_TIME = 4
REPEATS = 5
BETA_RULES = ("HestenesStiefel", "PolakRibiere", "HagerZhang")


class PatientTrustRegions(TrustRegions):
    """With rounding, an ill-conditioned inner solve needs more steps than the default cap."""

    def run(self, problem, *, initial_point=None):
        return super().run(problem, initial_point=initial_point, maxinner=20 * problem.manifold.dim)


class Race:
    """One instance, one start and one tolerance."""

    def __init__(self, instance, seed, reduction=1e-6):
        self.instance = instance
        self.problem = instance.problem()
        manifold = self.problem.manifold
        np.random.seed(seed)
        self.start = manifold.random_point()
        gradient = self.problem.riemannian_gradient(self.start)
        self.tolerance = reduction * manifold.norm(self.start, gradient)
        self.options = {
            "min_gradient_norm": self.tolerance,
            "max_iterations": MAX_ITERATIONS,
            "max_time": MAX_TIME,
        }

    def pymanopt_field(self):
        """For each solver, its entries: pairs of an optimizer and a problem."""
        # Their default of 1e-10 ends some runs that would have reached the tolerance.
        options = self.options | {"min_step_size": 1e-15}
        problems = [self.instance.problem(name) for name in self.instance.retractions]
        return {
            "TGP_LBFGS": [(TGP_LBFGS(**self.options), self.problem)],
            "TGP_A": [(TGP_A(**self.options), self.problem)],
            "SteepestDescent": [(SteepestDescent(**options), p) for p in problems],
            "ConjugateGradient": [
                (ConjugateGradient(rule, **options), p) for p in problems for rule in BETA_RULES
            ],
            "TrustRegions": [
                (kind(**options), p)
                for p in problems
                for kind in (TrustRegions, PatientTrustRegions)
            ],
        }

    def specialist_field(self):
        from benchmarks.specialists import SOLVERS, Specialist

        problem = fused_problem(self.problem.manifold, self.instance.fused)
        field = {"TGP_LBFGS": [(TGP_LBFGS(**self.options), problem)], "pystop": [], "smopt": []}
        for name in SOLVERS:
            field[name.split()[0]].append((Specialist(name, self.tolerance, 3000), problem))
        return field

    def measure(self, optimizer, problem, curves=False):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Some peers overflow when they diverge.
            table = compare([optimizer], problem, [self.start], verbose=False, curves=curves)
        [[run]] = table.runs.values()
        return run

    def reached(self, run):
        # SteepestDescent and the specialists test one point and return the next, so peers get
        # some slack. The TGP optimizers, which have `converged`, get none.
        slack = 1 if hasattr(run.result, "converged") else 3
        return run.gradient_norm <= slack * self.tolerance

    def best_entries(self, field):
        def rank(entry):
            run = self.measure(*entry)
            if run.time < 0.2:  # Short enough for a cold start to matter.
                run = self.measure(*entry)
            return not self.reached(run), run.time

        return {name: min(entries, key=rank) for name, entries in field.items()}

    def best_runs(self, field):
        """The fastest run of each solver's best entry. Solvers take turns, to share any noise."""
        entries = self.best_entries(field)
        runs = {name: [] for name in entries}
        for _ in range(REPEATS):
            for name, entry in entries.items():
                if sum(run.time for run in runs[name]) < 1.5:
                    runs[name].append(self.measure(*entry))
        return {name: min(tries, key=lambda run: run.time) for name, tries in runs.items()}
