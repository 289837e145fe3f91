"""Newton's attempts on x³ − 2x + 2 = 0, whose full steps from 0 go to 1 and back for ever."""

import numpy as np
import pytest
from mpi4py import MPI

from slspg import ConvergenceError
from slspg.solvers.equations.newton import QUICK, NonlinearEquations, newton


class Cubic(NonlinearEquations):
    comm, is_linear, is_cheap, forcing = MPI.COMM_SELF, False, True, 1e-12
    typical_jacobian = times = noise = None

    def function(self, x):
        return x**3 - 2 * x + 2

    def linearise(self, x):
        self.slope = 3 * x**2 - 2

    def solve(self, block, rtol=None):
        return block / self.slope

    def sizes(self, block):
        return np.abs(block)

    def allowed(self, x):
        return np.full_like(x, 1e-10)

    def release(self):
        pass


def test_a_quick_attempt_gives_up_a_cycle_after_a_few_steps():
    cubic, cycling = Cubic(), (np.zeros((1, 1)), QUICK)
    with pytest.raises(ConvergenceError, match="its steps did not shrink"):
        newton(cubic, [cycling])
    assert cubic.steps == 4
    root = newton(cubic, [cycling, (np.full((1, 1), -3.0), QUICK)])
    assert root.item() == pytest.approx(np.roots([1, 0, -2, 2]).real.min(), rel=1e-10)
