"""Work that runs share, with what it cost, so that each run can be charged as if it ran alone."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, TypeVar

from petsc4py import PETSc

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])


def logged(name: str) -> Callable[[Function], Function]:
    """Return a decorator that gives a hot function its own line in PETSc's `-log_view`."""
    decorator: Callable[[Function], Function] = PETSc.Log.EventDecorator(f"slspg.{name}")
    return decorator


@dataclass(eq=False)
class Cost:
    """The time that a task took. Its `seconds` leave out the other tasks, which it `uses`."""

    category: str
    seconds: float = 0.0
    uses: set["Cost"] = field(default_factory=set)

    def by_category(self) -> dict[str, float]:
        """Return the seconds in each category, counting each task that this one uses once."""
        counted, waiting = {self}, [self]
        while waiting:
            new = waiting.pop().uses - counted
            counted |= new
            waiting += new
        seconds: dict[str, float] = {}
        for cost in counted:
            seconds[cost.category] = seconds.get(cost.category, 0.0) + cost.seconds
        return seconds

    def summary(self) -> dict[str, float]:
        """Return the entry `seconds` of a run's summary: the total, and each category."""
        parts = {"assemble": 0.0, "solve": 0.0} | self.by_category()
        return {"total": sum(parts.values()), **dict(sorted(parts.items()))}


# Results that are kept, each with what it cost.
Store = dict[Hashable, tuple[Any, Cost]]


class Ledger:
    """Times tasks, which may be nested, and records which of them used which."""

    def __init__(self) -> None:
        self._open: list[Cost] = []

    def measure(self, category: str, work: Callable[[], T]) -> tuple[T, Cost]:
        """Do the work now, charge it to the enclosing task, and return its result and cost."""
        cost, start = Cost(category), perf_counter()
        self._open.append(cost)
        try:
            return work(), cost
        finally:
            elapsed = perf_counter() - start
            cost.seconds += elapsed
            self._open.pop()
            if self._open:
                self._open[-1].seconds -= elapsed
                self._open[-1].uses.add(cost)

    def timed(self, category: str, work: Callable[[], T]) -> T:
        return self.measure(category, work)[0]

    def kept(self, store: Store, key: Hashable, category: str, work: Callable[[], T]) -> T:
        """Return the result of the work, which is done only if `store` does not have `key` yet."""
        if key not in store:
            store[key] = self.measure(category, work)
        elif self._open:
            self._open[-1].uses.add(store[key][1])
        value: T = store[key][0]
        return value
