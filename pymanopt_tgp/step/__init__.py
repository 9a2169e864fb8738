"""The step of transformed gradient projection (Ding, Li and Zhang, arXiv:2404.19392):

    X+ = P(X - tau H),    H = L grad f(X) R + N

`descent.Descent.step` takes one such step. Start there. The symbols are in these files:

    H       direction.py    `ScaledGradient` gives L grad f R, and `normal.WithNormal` adds N.
    L, R    scalings.py     The paper's. `given_scaling` applies one of them, or a user's function.
    N       normal.py       `Shift` is the paper's a X S.
    P       curve.py        `Curve.at`. Each manifold's nearest point is in `geometry/`.
    tau     armijo.py       TGP-A: the largest t beta^i with f(X+) - f(X) <= -gamma tau <grad f, H>.
            nonmonotone.py  TGP-NA: the same test, with a mean c of past costs in place of f(X).
            fixed.py        TGP-F: a given tau, with no test.
    t       trial.py        The first tau that is tried. `GrowShrink` is the paper's rule.

`cost_change` is not in the paper. It computes f(X+) - f(X) where rounding or noise would hide it.

The classes `TGP_A`, `TGP_NA` and `TGP_F` in `optimizers/presets.py` each name a direction and a
rule for tau. `optimizers/paper.py` has the settings of each variant, such as TGP-A-E. A scaling or
a normal component of your own needs no change here: pass a function, as in

    TGP_A(scaling=lambda X, V: L @ V @ R, normal=lambda X, G: X @ S)

where V is grad f and G is the Euclidean gradient. N is the normal part of what the function
`normal` returns. With it, or in a variant of the paper, t is by default that of `GrowShrink`.
Otherwise `TGP_A` and `TGP_NA` use `BarzilaiBorwein`, which goes beyond the paper.
"""
