"""Where long work may be stopped, and what it leaves for a later job to go on from.

Work `put`s what it has under a name, and `poll`s where it may end. A later job does the same work
again, and skips what it can `get`. So a name must say all that its piece depends on, apart from the
problem and the run, and nothing that changes with the number of ranks.
"""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.rules.adaptive import Rule

# Arrays, or what NumPy makes them of. They are the same on every rank, apart from these two.
Entry = dict[str, Any]
# This rank's rows of a matrix over the free nodes.
ROWS = "rows"
# Its even share of the rows of a matrix over a subspace.
SMALL_ROWS = "small rows"

_OF_A_STEP = "of this step: "
_PROJECTED = "projected on "


def digest(*arrays: Array) -> str:
    """A name for arrays that are the same on every rank."""
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:24]


def digest_of_rows(comm: Any, rows: Array) -> str:
    """The same for a distributed matrix. Sums of integers do not depend on the partition."""
    return digest(comm.allreduce(np.asarray(rows, float).view(np.uint64).sum(axis=0)))


def of_step(name: str) -> str:
    """The name of a piece that ends with the run, or with the adaptive step."""
    return _OF_A_STEP + name


class Checkpoint:
    """This one keeps nothing, and never stops. Every method is collective."""

    def get(self, name: str) -> Entry | None:
        return None

    def listed(self, prefix: str) -> dict[str, Entry]:
        """The `lasting` pieces of earlier jobs whose names begin so. They may lack their rows."""
        return {}

    def put(
        self, name: str, piece: Entry, *, lasting: bool = False, is_progress: bool = True
    ) -> None:
        """Keep a piece for this run, or if it is `lasting` for all. Its arrays must not change.

        Unless it `is_progress`, it is saved only along with others.
        """

    def drop(self, is_spent: Callable[[str], bool]) -> None:
        """Forget the run's pieces that have such names."""

    def poll(self) -> None:
        """Save if it is time to, and raise if the job must stop."""

    def poll_with(self, name: str, make: Callable[[], Entry] | None) -> None:
        """The same within an `iteration`, with a piece that is made only to be saved."""

    @contextmanager
    def iteration(self) -> Iterator[None]:
        """Here `poll` does nothing: it would lose the iterate, and cannot raise through PETSc."""
        yield

    def end_step(self) -> None:
        self.drop(lambda name: _OF_A_STEP in name)

    def total(self, name: str, rule: Rule, width: int, work: Callable[[Rule], Entry]) -> Entry:
        """The sums of `work` over the rule, `width` points at a time. They must not be changed."""
        name = of_step(f"{name} at {digest(rule.points, rule.weights)}")
        sums = dict(self.get(name) or {})
        done = int(sums.pop("done", 0))
        for part in Rule(rule.points[done:], rule.weights[done:]).parts(width):
            self.poll()
            sums = {key: sums.get(key, 0.0) + value for key, value in work(part).items()}
            done += len(part)
            self.put(name, {**sums, "done": done})
        return sums


class Projected(Checkpoint):
    """That of the problem on a subspace of this `rank`. A run's subspace only ever grows."""

    def __init__(self, whole: Checkpoint, rank: int) -> None:
        self._whole, self._prefix = whole, f"{_PROJECTED}{rank}: "
        whole.drop(lambda name: name.startswith(_PROJECTED) and not name.startswith(self._prefix))

    def get(self, name: str) -> Entry | None:
        piece = self._whole.get(self._prefix + name)
        return piece and _renamed(piece, SMALL_ROWS, ROWS)

    def listed(self, prefix: str) -> dict[str, Entry]:
        found = self._whole.listed(self._prefix + prefix)
        return {name.removeprefix(self._prefix): piece for name, piece in found.items()}

    def put(
        self, name: str, piece: Entry, *, lasting: bool = False, is_progress: bool = True
    ) -> None:
        # Nothing outlasts the subspace.
        small = _renamed(piece, ROWS, SMALL_ROWS)
        self._whole.put(self._prefix + name, small, is_progress=is_progress)

    def poll(self) -> None:
        self._whole.poll()

    def poll_with(self, name: str, make: Callable[[], Entry] | None) -> None:
        small = make and (lambda: _renamed(make(), ROWS, SMALL_ROWS))
        self._whole.poll_with(self._prefix + name, small)

    @contextmanager
    def iteration(self) -> Iterator[None]:
        with self._whole.iteration():
            yield


def _renamed(piece: Entry, old: str, new: str) -> Entry:
    return {new if key == old else key: value for key, value in piece.items()}


class PointTable:
    """The values of a function of ξ, which last for all the runs.

    Each point has a vector that every rank knows, or if it `has_rows` some vectors over the nodes.
    """

    def __init__(self, checkpoint: Checkpoint, name: str, *, has_rows: bool = False) -> None:
        self._checkpoint, self._prefix, self._has_rows = checkpoint, f"{name} at ", has_rows
        self._places = {
            point.tobytes(): (piece, k)
            for piece, facts in checkpoint.listed(self._prefix).items()
            for k, point in enumerate(facts["points"])
        }

    def recall(self, points: Array) -> dict[int, Array]:
        """What earlier jobs found, by the numbers of the points."""
        wanted: dict[str, list[tuple[int, int]]] = {}
        for number, point in enumerate(points if self._places else ()):
            if place := self._places.get(point.tobytes()):
                wanted.setdefault(place[0], []).append((number, place[1]))
        found: dict[int, Array] = {}
        for name, pairs in wanted.items():
            piece = self._checkpoint.get(name)
            assert piece is not None
            if self._has_rows:
                values = np.split(piece[ROWS].T, len(piece["points"]))
            else:
                values = piece["values"]
            found |= {number: values[k].copy() for number, k in pairs}
        return found

    def record(self, points: Array, values: Array) -> None:
        piece = {ROWS: np.vstack(list(values)).T} if self._has_rows else {"values": values}
        name = self._prefix + digest(points)
        self._checkpoint.put(name, {**piece, "points": points}, lasting=True)

    def __call__(self, points: Array, work: Callable[[Array], Array]) -> Array:
        """A row of values for each point. `work` gives them for the points that are new."""
        found = self.recall(points)
        if new := [k for k in range(len(points)) if k not in found]:
            self._checkpoint.poll()
            values = work(points[new])
            self.record(points[new], values)
            found.update(zip(new, values, strict=True))
        return np.array([found[k] for k in range(len(points))])
