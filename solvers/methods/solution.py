"""What a method finds."""

from dataclasses import dataclass

from slspg.solvers.arrays import Array


@dataclass(frozen=True)
class Solution:
    """`coefficients` is this rank's rows of U. `solver` says, for people, what found them."""

    coefficients: Array
    iterations: int = 0
    quadrature_error: float = 0.0
    solver: str | None = None
