"""What a factorisation tells of its matrix: whether it is singular, and its inertia."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.errors import InputError
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.linalg.pattern import Pattern
from slspg.solvers.linalg.scaling import equilibrate
from slspg.solvers.runtime import parallel

# A matrix counts as singular if a trial solve has a larger relative error, which is the loosest
# accuracy that any result may have.
MOST_ERROR = 1e-3


class SingularError(InputError):
    """A(ξ) has no inverse."""


def singular(advice: str) -> SingularError:
    return SingularError(
        f"the problem is singular: A(ξ) has no inverse, to working precision. {advice}".strip()
    )


@dataclass(frozen=True)
class Inertia:
    """The number of negative pivots, which is that of negative eigenvalues if `is_exact`.

    The two are equal for L·D·Lᵀ, by Sylvester's law of inertia. Otherwise the number tells only the
    determinant's sign.
    """

    negative: int
    is_exact: bool

    def differs(self, other: Inertia, size: int) -> bool:
        """Return whether a singular matrix lies between two matrices of this size."""
        if self.is_exact and other.is_exact:
            return self.negative != other.negative
        every_sign_turned = {self.negative, other.negative} == {0, size}
        return every_sign_turned or self.negative % 2 != other.negative % 2


def trial_errors(
    pattern: Pattern, values: Array, solve: Callable[[Array], Array], *, are_alike: bool = False
) -> tuple[Array, Array]:
    """Return the forward and backward errors of a solve with a known answer, for each matrix.

    With the answer x > 0 and the error e = solve(A·x) − x, they are max_i |e_i| / x_i and max_i
    |A·e|_i / (|A|·x)_i. The answer is of order 1 in the equilibrated unknowns, so neither depends
    on units. `values` has a column for each matrix. If they `are_alike`, one answer
    serves them all.
    """
    typical = np.abs(values).mean(axis=1, keepdims=True) if are_alike else values
    scales = equilibrate(pattern, typical).columns
    generator = np.random.default_rng(pattern.comm.rank)
    known = scales * generator.uniform(1, 2, (len(scales), 1))
    with np.errstate(all="ignore"):
        error = solve(np.ascontiguousarray(pattern.times(values, known))) - known
        residual = MatrixStack(pattern, values).each_times(error)
        sizes = pattern.times(np.abs(values), known)
        forward, backward = np.abs(error / known), np.abs(residual / sizes)
    return (
        parallel.largest(pattern.comm, forward.max(axis=0, initial=0.0)),
        parallel.largest(pattern.comm, backward.max(axis=0, initial=0.0)),
    )
