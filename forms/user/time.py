"""How a user's forms depend on time. Firedrake is not imported here."""

import math
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import Any

from slspg.forms.problem import FRAMES
from slspg.solvers.errors import InputError


@dataclass(frozen=True, eq=False)
class Time:
    """Makes a problem transient, when passed as `time=` to `from_forms` or `from_residual`.

    The equation becomes mass(∂u/∂t, v) + a(u, v) = L(v), or mass(∂u/∂t, v) + F(u; v) = 0, from
    t = 0 to `end`. A run's `expansion` and `outputs` are then those at the end, and its `history`
    has the outputs' mean and standard deviation with a row for each time.

    Args:
        mass: A bilinear form on the problem's space. It may be zero for some fields, such as a
            pressure, and with `from_residual` it may depend on u.
        end: The final time, which is positive.
        steps: The number of equal time steps.
        initial: The solution at t = 0: a number, a `Function`, or an expression of u's shape that
            may hold uncertain constants. The default is the value that the problem's function has
            when the system is made, or zero if there is none.
        t: The scalar `Constant` that stands for the time in the forms. It must have no law.
        frames: The number of times after t = 0 at which a saved result has the fields.

    Raises:
        InputError: If `end` is not positive, or `steps` or `frames` is not a whole number from 1.
    """

    mass: Any
    end: float
    steps: int
    _: KW_ONLY
    initial: Any = None
    t: Any = None
    frames: int = FRAMES

    def __post_init__(self) -> None:
        if not (isinstance(self.end, Real) and 0 < float(self.end) < math.inf):
            raise InputError(f"expected a positive number, got {self.end!r}", "time.end")
        for name in ("steps", "frames"):
            if not isinstance(count := getattr(self, name), Integral) or int(count) < 1:
                raise InputError(f"expected a whole number from 1, got {count!r}", f"time.{name}")
