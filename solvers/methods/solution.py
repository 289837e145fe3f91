"""What a method finds."""

from dataclasses import dataclass

from slspg.solvers.arrays import Array
from slspg.solvers.methods.history import History


@dataclass(frozen=True)
class Solution:
    """`coefficients` is this rank's rows of U, which in time is the last one of a `history`.

    `solver` says, for people, what found them.
    """

    coefficients: Array
    iterations: int = 0
    quadrature_error: float = 0.0
    solver: str | None = None
    history: History | None = None
