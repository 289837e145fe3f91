"""How a user's forms depend on time. Firedrake is not imported here."""

import math
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import Any

from slspg.forms.problem import FRAMES
from slspg.solvers.errors import InputError


@dataclass(frozen=True, eq=False)
class Time:
    """mass(∂u/∂t, v) joins the equation, which is solved from t = 0 to `end` in equal `steps`.

    `mass` is a bilinear form. `initial` is a number, a Function or an expression, which may hold
    uncertain constants. By default it is the problem's function as it is now, or else zero. `t` is
    the Constant that stands for the time. Saved results have fields at `frames` later times.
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
