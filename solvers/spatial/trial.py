"""Whether a matrix is singular, as far as an iterative solve can tell."""

from collections.abc import Callable

from slspg.solvers.arrays import Array
from slspg.solvers.errors import ConvergenceError, InputError
from slspg.solvers.linalg.pattern import Pattern
from slspg.solvers.spatial.regularity import MOST_ERROR, trial_errors
from slspg.solvers.spatial.solver import SpatialSolver

# The trial solve iterates nearly to round-off, so that a large error can only be the matrix's.
_TRIAL_RTOL = 1e-13
# With a larger backward error, it may be the solver that is to blame.
_MOST_BACKWARD_ERROR = 1e-11


def iterates_to_another_answer(
    pattern: Pattern, values: Array, make: Callable[[Array, float], SpatialSolver]
) -> bool:
    """Return whether the solver `make(values, rtol)` solves A·y = A·x with a y far from x.

    A Krylov method converges on a singular system that has solutions, and gives no sign of it. Only
    the middle one of several matrices is tried.
    """
    middle = values[:, [values.shape[1] // 2]]
    try:
        solver = make(middle, _TRIAL_RTOL)
    except InputError:
        return False  # The user's options allow no accurate solve.
    try:
        (forward,), (backward,) = trial_errors(pattern, middle, solver.solve)
    except ConvergenceError:
        return False
    finally:
        solver.destroy()
    return bool(forward > MOST_ERROR and backward <= _MOST_BACKWARD_ERROR)
