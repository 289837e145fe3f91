"""Refuses a table of moments, modes or polynomials that would not fit in memory, before it is made.

Such tables are the same on every rank, and so is the limit. All ranks therefore refuse together.
"""

import math

from slspg.solvers.errors import InputError

# A table may take this fraction of a rank's memory. The rest is left for the libraries, the system
# and the solution.
_USABLE_FRACTION = 0.6
_limit = math.inf


class NoRoomError(InputError):
    """A basis is too large for memory, although its coefficients would fit."""


def limit_memory(bytes_per_rank: float) -> None:
    """Set the memory of a rank, which the caller must find since this package has no MPI."""
    global _limit
    _limit = bytes_per_rank


def require_room(needed: float, what: str) -> None:
    """Raise a `NoRoomError` unless the `needed` bytes, temporary copies included, fit."""
    if needed > _USABLE_FRACTION * _limit:
        raise NoRoomError(
            f"the job is too large for memory: {what} would take {needed / 1e9:.2g} GB or more, "
            f"and a rank has {_limit / 1e9:.2g} GB for everything. Use fewer variables or a "
            "smaller basis, as with basis.weights or basis.kind = 'hyperbolic'",
            "basis",
        )
