"""Writing the result file. Each function leaves a staged file, to be published."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from slspg.results.checksums import write_datasets
from slspg.results.files import new_hdf5
from slspg.results.formats import format_of
from slspg.results.funnel import Stream, write_on_root
from slspg.results.layout import LOW_RANK_FORMAT, array_names
from slspg.results.reader import Results
from slspg.results.rows import StoredOrder
from slspg.solvers.expansion import Expansion
from slspg.solvers.system import ParameterizedSystem


def strict(value: Any) -> Any:
    """Data for strict JSON. A number that is not finite is left out, or is null in a list."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: kept for key, item in value.items() if (kept := strict(item)) is not None}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _mark_as_factored(file: h5py.File) -> None:
    if "variables_format" not in file.attrs:
        file.attrs.update(variables_format=file.attrs["format"], format=LOW_RANK_FORMAT)


def write_header(
    path: Path, system: ParameterizedSystem, problem: dict[str, Any], provenance: dict[str, Any]
) -> None:
    """A result file that has no runs yet. This is collective."""
    geometry, laws = system.space.geometry() if system.space else None, system.variables.marginals
    datasets: dict[str, Any] = {
        "problem": json.dumps(problem),
        "provenance": json.dumps(provenance),
        "notes": json.dumps(strict(system.notes)),
        "variables/names": list(system.variables.names),
        "variables/distributions": [law.name for law in laws],
        "variables/parameters": [json.dumps(law.parameters) for law in laws],
        "variables/shift": np.array([law.shift for law in laws], dtype=float),
        "variables/scale": np.array([law.scale for law in laws], dtype=float),
    }
    if copula := system.variables.copula:
        datasets["variables/correlation"] = copula.matrix

    def write(streams: dict[str, Stream]) -> None:
        with new_hdf5(path) as file:
            file.attrs["format"] = format_of(system.variables)
            write_datasets(file, datasets | streams)
            if geometry:
                file["mesh"].attrs.update(cell_type=geometry.cell_type, degree=geometry.degree)
            file.create_group("runs")

    blocks = {"mesh/points": geometry.points, "mesh/cells": geometry.cells} if geometry else {}
    write_on_root(system.comm, blocks, write)


def write_run(
    path: Path,
    name: str,
    expansion: Expansion,
    summary: dict[str, Any],
    warnings: Sequence[str],
    order: StoredOrder,
) -> None:
    """A file of one run. This is collective."""
    free, prescribed = array_names(is_factored=expansion.mixing is not None)
    blocks = {
        free: order.to_block(expansion.columns),
        prescribed: order.prescribed.to_block(expansion.prescribed),
    }
    if expansion.varies is not None:
        blocks["varies"] = order.to_block(expansion.varies[:, None])[:, 0].astype("u1")
    datasets: dict[str, Any] = {
        "summary": json.dumps(strict(summary)),
        "warnings": json.dumps(list(warnings)),
        "indices": expansion.basis.indices.astype("<i4"),
    }
    if expansion.mixing is not None:
        datasets["mixing"] = expansion.mixing
    if (outputs := expansion.outputs) is not None:
        datasets["outputs/factors"] = json.dumps([f.to_list() for f in outputs.factors])
        datasets["outputs/coefficients"] = outputs.coefficients
        if outputs.varies is not None:
            datasets["outputs/varies"] = outputs.varies.astype("u1")

    def write(streams: dict[str, Stream]) -> None:
        with new_hdf5(path) as file:
            file.attrs["format"] = format_of(expansion.basis.variables)
            run = file.create_group(f"runs/{name}")
            run.attrs.update(method=summary["method"], degree=summary["degree"])
            write_datasets(run, datasets | streams)
            if expansion.mixing is not None:
                _mark_as_factored(file)

    write_on_root(order.comm, blocks, write)


def write_merged(results: Results) -> None:
    """The result file with every finished run in it, on one rank."""
    with new_hdf5(results.path) as merged, h5py.File(results.path, "r", locking=False) as header:
        merged.attrs.update(header.attrs)
        for name in header.keys() - {"runs"}:
            header.copy(name, merged)
        runs = merged.create_group("runs")
        for run in results.runs:
            with h5py.File(run.path, "r", locking=False) as source:
                source.copy(f"runs/{run.name}", runs)
            if "mixing" in runs[run.name]:
                _mark_as_factored(merged)
