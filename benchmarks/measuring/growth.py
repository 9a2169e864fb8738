"""The solver's own time for a step, and its memory."""

from benchmarks.measuring.resources import traced_peak
from pymanopt_tgp import compare


def step_time_and_memory(optimizer, problem, start):
    """Seconds per step outside the user's functions, the best of three, and the peak in bytes."""
    peak = traced_peak(lambda: optimizer.run(problem, initial_point=start))
    [runs] = compare([optimizer], problem, [start] * 3, verbose=False, curves=False).runs.values()
    return min((run.time - run.function_time) / run.result.iterations for run in runs), peak
