"""`Terms`: many like terms of a sum of squares, each of which sees a few blocks of the point."""

from collections.abc import Callable

from pymanopt_tgp.least_squares.residuals import losses


class Terms:
    """Many like terms at once, for `least_squares_problem`.

    Args:
        function: Takes the arrays that `select` returns, and gives one row of residuals for each
            term. Row k may depend only on row k of those arrays, and on data of your own.
        select: Takes the cost's arguments, only indexes them, and returns a tuple of arrays with
            one row for each term. A block that all terms share is repeated by `np.broadcast_to`.
        loss: It acts on the squared norm of a row. None means the problem's.
        f_scale: The norm of a row at which the loss sets in. None means the problem's.
    """

    def __init__(
        self,
        function: Callable,
        select: Callable,
        *,
        loss: str | None = None,
        f_scale: float | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"function must be a function, got {function!r}")
        if not callable(select):
            raise TypeError(f"select must be a function, got {select!r}")
        self.function = function
        self.select = select
        self.loss = None if loss is None else losses.checked_name(loss)
        self.f_scale = None if f_scale is None else losses.checked_scale(f_scale)
