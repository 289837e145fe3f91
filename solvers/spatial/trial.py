"""Whether a matrix is singular, as far as an iterative solve can tell."""

from collections.abc import Callable

from slspg.solvers.arrays import Array
from slspg.solvers.errors import ConvergenceError, InputError
from slspg.solvers.linalg.pattern import Pattern
from slspg.solvers.spatial.regularity import MOST_ERROR, trial_errors
from slspg.solvers.spatial.solver import SpatialSolver

_RTOL = 1e-13
# With a larger backward error, it may be the solver that is to blame.
_SOLVED = 1e-11


def iterates_to_another_answer(
    pattern: Pattern, values: Array, make: Callable[[Array, float], SpatialSolver]
) -> bool:
    """Whether a solver from `make(values, rtol)` meets A·y = A·x with a y that is far from x.

    A Krylov method converges on a singular system that has solutions, and gives no sign of it.
    Only the middle one of several matrices is tried.
    """
    middle = values[:, [values.shape[1] // 2]]
    try:
        solver = make(middle, _RTOL)
    except InputError:
        return False  # The user's options allow no accurate solve.
    try:
        (forward,), (backward,) = trial_errors(pattern, middle, solver.solve)
    except ConvergenceError:
        return False
    finally:
        solver.destroy()
    return bool(forward > MOST_ERROR and backward <= _SOLVED)
