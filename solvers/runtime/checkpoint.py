"""Where long work may be stopped, and what it leaves for a later job to go on from.

Work `put`s what it has under a name, and `poll`s where it may end. A later job does the same work
again, and skips what it can `get`. So a name must say all that its entry depends on, apart from the
problem and the run, and nothing that changes with the number of ranks.
"""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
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
# A rank remembers at most so many numbers of solutions at samples (800 MB).
REMEMBERED_NUMBERS = 1e8

_OF_A_STEP = "of this step: "
_PROJECTED = "projected on "
# Marks an entry whose small rows are not those of the subspace.
_AS_GIVEN = "as given"


def digest(*arrays: Array) -> str:
    """Return a name for arrays that are the same on every rank."""
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:24]


def digest_of_rows(comm: Any, rows: Array) -> str:
    """Return a name for a distributed matrix. Sums of integers do not depend on the partition."""
    return digest(comm.allreduce(np.asarray(rows, float).view(np.uint64).sum(axis=0)))


def of_step(name: str) -> str:
    """Return the name of an entry that ends with the run, or with the adaptive step."""
    return _OF_A_STEP + name


class Checkpoint:
    """The checkpoint of a run that keeps nothing, and never stops. Every method is collective."""

    def get(self, name: str) -> Entry | None:
        return None

    def listed(self, prefix: str) -> dict[str, Entry]:
        """The `lasting` entries of earlier jobs whose names begin so. They may lack their rows."""
        return {}

    def put(
        self, name: str, entry: Entry, *, lasting: bool = False, is_progress: bool = True
    ) -> None:
        """Keep an entry for this run, or if it is `lasting` for all. Its arrays must not change.

        Unless it `is_progress`, it is saved only along with others.
        """

    def drop(self, is_spent: Callable[[str], bool]) -> None:
        """Forget the run's entries that have such names."""

    def poll(self) -> None:
        """Save if it is time to, and raise if the job must stop."""

    def poll_with(self, name: str, make: Callable[[], Entry] | None) -> None:
        """Poll within an `iteration`, with an entry that is made only to be saved."""

    @contextmanager
    def iteration(self) -> Iterator[None]:
        """Here `poll` does nothing: it would lose the iterate, and cannot raise through PETSc."""
        yield

    def end_step(self) -> None:
        self.drop(lambda name: _OF_A_STEP in name)

    def total(self, name: str, rule: Rule, width: int, work: Callable[[Rule], Entry]) -> Entry:
        """The sums of `work` over the rule, `width` samples at a time. Do not change them."""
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
    """The checkpoint of the problem on a subspace of this `rank`. A run's subspace only grows."""

    def __init__(self, whole: Checkpoint, rank: int) -> None:
        self._whole, self._prefix = whole, f"{_PROJECTED}{rank}: "
        whole.drop(lambda name: name.startswith(_PROJECTED) and not name.startswith(self._prefix))

    def get(self, name: str) -> Entry | None:
        entry = self._whole.get(self._prefix + name)
        return entry if not entry or _AS_GIVEN in entry else _renamed(entry, SMALL_ROWS, ROWS)

    def listed(self, prefix: str) -> dict[str, Entry]:
        found = self._whole.listed(self._prefix + prefix)
        return {name.removeprefix(self._prefix): entry for name, entry in found.items()}

    def put(
        self, name: str, entry: Entry, *, lasting: bool = False, is_progress: bool = True
    ) -> None:
        # Nothing outlasts the subspace.
        small = _renamed(entry, ROWS, SMALL_ROWS) | (
            {_AS_GIVEN: True} if SMALL_ROWS in entry else {}
        )
        self._whole.put(self._prefix + name, small, is_progress=is_progress)

    def drop(self, is_spent: Callable[[str], bool]) -> None:
        self._whole.drop(lambda name: name.startswith(self._prefix) and is_spent(name))

    def poll(self) -> None:
        self._whole.poll()

    def poll_with(self, name: str, make: Callable[[], Entry] | None) -> None:
        small = make and (lambda: _renamed(make(), ROWS, SMALL_ROWS))
        self._whole.poll_with(self._prefix + name, small)

    @contextmanager
    def iteration(self) -> Iterator[None]:
        with self._whole.iteration():
            yield


def _renamed(entry: Entry, old: str, new: str) -> Entry:
    return {new if key == old else key: value for key, value in entry.items()}


class SampleTable:
    """The values of a function of ξ, which last for all the runs, and for later jobs.

    Each sample has an array that every rank knows. With the `bounds` of the ranks' rows, it has
    some vectors over the nodes instead.
    """

    def __init__(self, checkpoint: Checkpoint, name: str, bounds: Array | None = None) -> None:
        self._checkpoint, self._prefix, self._bounds = checkpoint, f"{name} at ", bounds
        self._saved = {
            sample.tobytes(): (entry, k)
            for entry, facts in checkpoint.listed(self._prefix).items()
            for k, sample in enumerate(facts["points"])
        }
        self._known: dict[bytes, Array] = {}
        self._recorded = len(self._saved)

    def recall(self, samples: Array) -> dict[int, Array]:
        """Return what earlier jobs found, by the numbers of the samples."""
        wanted: dict[str, list[tuple[int, int]]] = {}
        for number, sample in enumerate(samples if self._saved else ()):
            if where := self._saved.get(sample.tobytes()):
                wanted.setdefault(where[0], []).append((number, where[1]))
        found: dict[int, Array] = {}
        for name, pairs in wanted.items():
            entry = self._checkpoint.get(name)
            assert entry is not None
            if self._bounds is None:
                values = entry["values"]
            else:
                values = np.split(entry[ROWS].T, len(entry["points"]))
            found |= {number: values[k].copy() for number, k in pairs}
        return found

    def record(self, samples: Array, values: Array) -> None:
        """Keep some values for later jobs."""
        entry = {"values": values} if self._bounds is None else {ROWS: np.vstack(list(values)).T}
        name = self._prefix + digest(samples)
        self._checkpoint.put(name, {**entry, "points": samples}, lasting=True)

    def keep(self, samples: Array, values: Array) -> None:
        """Keep some values for this job too. If memory is short, the oldest ones make room."""
        size = values[0].size
        if self._bounds is not None:
            # Every rank must forget the same samples.
            size = values.shape[1] * np.diff(self._bounds).max()
        room = int(REMEMBERED_NUMBERS / max(size, 1))
        self._known.update(zip((sample.tobytes() for sample in samples), values, strict=True))
        for key in list(islice(self._known, max(len(self._known) - room, 0))):
            del self._known[key]
        # What memory cannot hold would fill the disk too, so callers keep sums of that.
        self._recorded += len(samples)
        if self._recorded <= room:
            self.record(samples, values)

    def __call__(
        self, samples: Array, work: Callable[[Array], Array], width: int, *, keep: bool = True
    ) -> Array:
        """Return the values of each sample. `work` gives the new ones, `width` at a time."""
        known = (self._known.get(sample.tobytes()) for sample in samples)
        found = {k: values for k, values in enumerate(known) if values is not None}
        new = [k for k in range(len(samples)) if k not in found]
        found |= {new[k]: values for k, values in self.recall(samples[new]).items()}
        new = [k for k in new if k not in found]
        for some in (new[first : first + width] for first in range(0, len(new), width)):
            self._checkpoint.poll()
            values = work(samples[some])
            if keep:
                self.keep(samples[some], values)
            found.update(zip(some, values, strict=True))
        return np.array([found[k] for k in range(len(samples))])
