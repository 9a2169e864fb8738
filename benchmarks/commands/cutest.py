"""TGP_LBFGS and TGP_Newton against SciPy's and pymanopt's solvers, on unconstrained CUTEst.

A solver has solved a problem once it evaluates a cost within 1e-6 of the lowest that any solver
found. Its work until then is the number of distinct points at which it asked for the cost or the
gradient, plus its Hessian products. Ours run with their defaults. Each peer runs to a tight
tolerance with each of a few settings, and gets its best result on each problem.
"""

from benchmarks.measuring import options, work
from benchmarks.peers import pymanopt_solvers, scipy_solvers
from benchmarks.problems.cutest import UNCONSTRAINED

PEERS = scipy_solvers.ON_CUTEST | pymanopt_solvers.ON_CUTEST


def main():
    parser = options.parser(__doc__, "names", "jobs", solvers=[*work.OURS, *PEERS], seconds=2)
    work.add_selection(parser, UNCONSTRAINED)
    work.race_collection(UNCONSTRAINED, PEERS, parser.parse_args())
