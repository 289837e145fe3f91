"""How a user's forms depend on time. Firedrake is not imported here."""

import math
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import Any

from slspg.forms.problem import FRAMES
from slspg.solvers.errors import InputError


@dataclass(frozen=True, eq=False)
class Time:
    """Makes a problem transient: mass(∂u/∂t, v) joins its equation, from t = 0 to `end`.

    Args:
        mass: A bilinear form.
        end: The final time.
        steps: The number of equal time steps.
        initial: A number, a Function or an expression, which may hold uncertain constants. By
            default it is the problem's function as it is now, or else zero.
        t: The Constant that stands for the time in the forms.
        frames: The number of times after the start at which saved results have fields.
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
