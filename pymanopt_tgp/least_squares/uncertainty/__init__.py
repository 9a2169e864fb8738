"""Covariances: of a least-squares fit, and of any other cost. Start with `covariance`.

The curvature comes from `fits` or `likelihood`. Both take their differences by `axes` and `slopes`.
It is inverted by `inverses` on small components, and by `connected` and `blocks` on large ones.
"""
