"""Reads results, finished or not, without MPI, PETSc or Firedrake."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from slspg.results.checksums import verify
from slspg.results.files import slabs
from slspg.results.formats import stored_law
from slspg.results.layout import LATEST_FORMAT, RESULT, UNMERGED_RUN, array_names
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.errors import InputError
from slspg.solvers.model.labels import Labels
from slspg.solvers.model.system import FieldMoments, Frame, Geometry
from slspg.solvers.surrogate.expansion import Expansion
from slspg.solvers.surrogate.outputs import Outputs
from slspg.text import reason

_ALL, _NONE = slice(None), slice(0)


@contextmanager
def _reading(path: Path) -> Iterator[h5py.File]:
    try:
        with h5py.File(path, "r", locking=False) as file:
            if (found := int(file.attrs["format"])) > LATEST_FORMAT:
                raise ValueError(f"it has format {found}, which needs a later version of slspg")
            yield file
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"cannot read '{path}' as a result of slspg: {reason(error)}") from None


def _varies(group: h5py.Group, rows: slice = _ALL) -> Array | None:
    return group["varies"][rows].astype(bool) if "varies" in group else None


def _outputs(group: h5py.Group, basis: Basis) -> Outputs:
    if "indices" in group:
        basis = Basis(basis.variables, group["indices"][()].astype(int))
    values = [basis.variables.formula(m) for m in range(len(basis.variables))]
    factors = [Formula.from_list(data, values) for data in json.loads(group["factors"][()])]
    labels = Labels(**json.loads(group["labels"][()])) if "labels" in group else Labels()
    return Outputs(basis, factors, group["coefficients"][()], _varies(group), labels)


@dataclass(frozen=True)
class StoredRun:
    """The group `runs/NAME` of the file at `path`. `summary` is its entry of summary.json."""

    path: Path
    name: str
    summary: dict[str, Any]
    warnings: list[str]

    def verify(self) -> None:
        """Refuse a damaged run. This reads all of it, a slab at a time."""
        with _reading(self.path) as file:
            verify(file[f"runs/{self.name}"])

    def expansion(self, variables: Variables, *, with_nodes: bool = True) -> Expansion:
        """Verify the run and return its expansion. Without `with_nodes` it has only the outputs."""
        self.verify()
        return self.rows(variables, *[_ALL if with_nodes else _NONE] * 2)

    def rows(self, variables: Variables, free: slice, prescribed: slice) -> Expansion:
        """Return the expansion at these rows of each kind of node, with its outputs."""
        with _reading(self.path) as file:
            run = file[f"runs/{self.name}"]
            basis = Basis(variables, run["indices"][()].astype(int))
            outputs = _outputs(run["outputs"], basis) if "outputs" in run else None
            mixing = run["mixing"][()] if "mixing" in run else None
            names = array_names(is_factored=mixing is not None)
            values = run[names[0]][free], run[names[1]][prescribed]
            return Expansion(basis, *values, outputs, None, _varies(run, free), mixing)

    def field_moments(self, name: str = "pictures") -> list[FieldMoments]:
        """Return each field's mean and std from the group `name`, as arrays mapped from the file.

        The default group exists only for a space whose nodes are not the mesh's points.
        """
        with _reading(self.path) as file:
            if (group := file[f"runs/{self.name}"].get(name)) is None:
                return []
            return [
                FieldMoments(
                    field, *(_mapped(self.path, group[f"{k}/{kind}"]) for kind in ("mean", "std"))
                )
                for k, field in enumerate(group["names"].asstr()[()])
            ]

    def frames(self) -> Iterator[Frame]:
        """Return the field moments at each saved time of a transient run."""
        with _reading(self.path) as file:
            times = file[f"runs/{self.name}"].get("frames/times", np.zeros(0))[()].tolist()
        return (Frame(time, self.field_moments(f"frames/{k}")) for k, time in enumerate(times))

    def slabs(self, variables: Variables, with_prescribed: bool = True) -> Iterator[Expansion]:
        """Yield the expansion for one block of nodes at a time, so that it need not fit in memory.

        The free nodes come first. Each block has its coefficients in `columns`, whether its nodes
        are free or prescribed.
        """
        empty = self.expansion(variables, with_nodes=False)
        with _reading(self.path) as file:
            run = file[f"runs/{self.name}"]
            free, prescribed = (run[name] for name in array_names(empty.mixing is not None))
            for rows in slabs(free.shape):
                yield replace(empty, columns=free[rows], varies=_varies(run, rows))
            for rows in slabs(prescribed.shape) if with_prescribed else ():
                yield replace(empty, columns=prescribed[rows], varies=None)


def runs_in(path: Path) -> list[StoredRun]:
    with _reading(path) as file:
        found = []
        for name in file["runs"]:
            run = file["runs"][name]  # `items` would give None for one that is damaged.
            verify(run, only=("summary", "warnings"))
            texts = (json.loads(run[key][()]) for key in ("summary", "warnings"))
            found.append(StoredRun(path, name, *texts))
        return found


def _mapped(path: Path, dataset: h5py.Dataset) -> Array:
    """Return the dataset as a memory map of the file, or read it if it is not contiguous."""
    if (offset := dataset.id.get_offset()) is None:
        return np.asarray(dataset[()])
    return np.asarray(np.memmap(path, dataset.dtype, "r", offset, dataset.shape))


class Results:
    """The contents of a results folder.

    `runs` are in the order in which they were solved. `format` is the format that the stored
    variables follow.
    """

    def __init__(self, folder: str | PathLike[str]) -> None:
        given = Path(folder)
        self.path = given if given.is_file() else given / RESULT
        if not self.path.is_file():
            raise InputError(f"'{folder}' holds no results: there is no {RESULT} in it")
        with _reading(self.path) as file:
            verify(file)
            self.format = int(file.attrs.get("variables_format", file.attrs["format"]))
            self.problem: dict[str, Any] = json.loads(file["problem"][()])
            self.provenance: dict[str, Any] = json.loads(file["provenance"][()])
            self.notes: dict[str, Any] = json.loads(file["notes"][()])
        unmerged = sorted(self.path.parent.glob(UNMERGED_RUN.format("[0-9]*")))
        found = {run.name: run for path in (*unmerged, self.path) for run in runs_in(path)}
        self.runs = [found[name] for name in sorted(found, key=int)]

    @cached_property
    def variables(self) -> Variables:
        with _reading(self.path) as file:
            names, kinds, parameters = (
                file["variables"][key].asstr()[()].tolist()
                for key in ("names", "distributions", "parameters")
            )
            described = list(zip(kinds, parameters, strict=True))
            laws = {
                (kind, text): stored_law(self.format, kind, json.loads(text))
                for kind, text in set(described)
            }
            variables = Variables(names, [laws[description] for description in described])
            correlation = file["variables"].get("correlation")
            return variables if correlation is None else variables.correlated(correlation[()])

    @cached_property
    def geometry(self) -> Geometry | None:
        """The mesh, or None for a problem of matrices."""
        with _reading(self.path) as file:
            if (mesh := file.get("mesh")) is None:
                return None
            kind, degree = mesh.attrs["cell_type"], int(mesh.attrs["degree"])
            points, cells = (_mapped(self.path, mesh[name]) for name in ("points", "cells"))
            return Geometry(points, cells, kind, degree)

    @cached_property
    def identity(self) -> Array | None:
        """The rows of `Drawing.identity`, free nodes first.

        None if the nodes are the mesh's points.
        """
        with _reading(self.path) as file:
            if (group := file.get("identity")) is None:
                return None
            return np.vstack([group["free"][()], group["prescribed"][()]])

    def find(self, method: str | None = None, degree: int | None = None) -> StoredRun:
        """Return the matching run with the largest basis, and the last one if there are several."""
        matches = [
            run
            for run in self.runs
            if (method is None or run.summary["method"] == method.strip().lower())
            and degree in (None, run.summary["degree"])
        ]
        if not matches:
            stored: dict[str, list[int]] = {}
            for run in self.runs:
                stored.setdefault(run.summary["method"], []).append(run.summary["degree"])
            listing = ", ".join(f"{name} at degrees {found}" for name, found in stored.items())
            raise InputError(f"'{self.path}' has no such run; it has {listing or 'no runs yet'}")
        return max(reversed(matches), key=lambda run: run.summary["n_psi"])
