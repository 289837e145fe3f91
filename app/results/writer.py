"""Writes the result file. Each function leaves a staged file, which the caller publishes."""

import json
import math
import re
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from slspg.results.checksums import write_datasets
from slspg.results.files import new_hdf5
from slspg.results.formats import format_of
from slspg.results.funnel import Stream, write_on_root
from slspg.results.layout import LOW_RANK_FORMAT, OUTPUT_MODES_FORMAT, array_names
from slspg.results.reader import Results
from slspg.results.rows import StoredOrder
from slspg.solvers.model.labels import Labels
from slspg.solvers.model.system import Frame
from slspg.solvers.surrogate.expansion import Expansion
from slspg.text import visible


def strict(value: Any) -> Any:
    """Return the data for strict JSON. A non-finite number is left out, or is null in a list."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: kept for key, item in value.items() if (kept := strict(item)) is not None}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _storable(names: Sequence[str]) -> list[str]:
    """Escape any name that HDF5 cannot hold, which is one with a null or invalid Unicode."""
    return [visible(name) if re.search(r"[\0\ud800-\udfff]", name) else name for name in names]


def _raise_format(file: h5py.File, run: h5py.Group) -> None:
    """Raise the file's format to the lowest one that can hold this run too."""
    needed = (
        OUTPUT_MODES_FORMAT if "outputs/indices" in run else LOW_RANK_FORMAT * ("mixing" in run)
    )
    if needed > (present := file.attrs["format"]):
        file.attrs.update(
            variables_format=file.attrs.get("variables_format", present), format=needed
        )


def write_header(
    path: Path, order: StoredOrder, problem: dict[str, Any], provenance: dict[str, Any]
) -> None:
    """Write a result file that has no runs yet. This is collective."""
    system, drawing = order.system, order.system.drawing
    geometry, laws = drawing and drawing.geometry(), system.variables.marginals
    datasets: dict[str, Any] = {
        "problem": json.dumps(problem),
        "provenance": json.dumps(provenance),
        "notes": json.dumps(strict(system.notes)),
        "variables/names": _storable(system.variables.names),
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
    if drawing and not drawing.has_own_mesh:
        free, prescribed = drawing.identity()
        blocks["identity/free"] = order.to_block(free)
        blocks["identity/prescribed"] = order.prescribed.to_block(prescribed)
    write_on_root(system.comm, blocks, write)


def write_run(
    path: Path,
    name: str,
    expansion: Expansion,
    summary: dict[str, Any],
    warnings: Sequence[str],
    order: StoredOrder,
    frames: Sequence[Frame],
) -> None:
    """Write a file that holds one run. This is collective."""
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
        if outputs.labels != Labels():
            datasets["outputs/labels"] = json.dumps(asdict(outputs.labels))
        if not np.array_equal(outputs.basis.indices, expansion.basis.indices):
            datasets["outputs/indices"] = outputs.basis.indices.astype("<i4")
        if outputs.varies is not None:
            datasets["outputs/varies"] = outputs.varies.astype("u1")
    groups = {f"frames/{k}": frame.field_moments for k, frame in enumerate(frames)}
    if frames and frames[0].field_moments:
        datasets["frames/times"] = np.array([frame.time for frame in frames])
    if (drawing := order.system.drawing) and not drawing.has_own_mesh:
        groups["pictures"] = drawing.field_moments(expansion.columns, expansion.prescribed)
    for group, moments in groups.items():
        for k, field in enumerate(moments):
            datasets[f"{group}/names"] = _storable([field.name for field in moments])
            blocks |= {f"{group}/{k}/mean": field.mean, f"{group}/{k}/std": field.std}

    def write(streams: dict[str, Stream]) -> None:
        with new_hdf5(path) as file:
            file.attrs["format"] = format_of(expansion.basis.variables)
            run = file.create_group(f"runs/{name}")
            run.attrs.update(method=summary["method"], degree=summary["degree"])
            write_datasets(run, datasets | streams)
            _raise_format(file, run)

    write_on_root(order.comm, blocks, write)


def write_merged(results: Results) -> None:
    """Write the result file with every finished run in it. One rank calls this."""
    with new_hdf5(results.path) as merged, h5py.File(results.path, "r", locking=False) as header:
        merged.attrs.update(header.attrs)
        for name in header.keys() - {"runs"}:
            header.copy(name, merged)
        runs = merged.create_group("runs")
        for run in results.runs:
            with h5py.File(run.path, "r", locking=False) as source:
                source.copy(f"runs/{run.name}", runs)
            _raise_format(merged, runs[run.name])
