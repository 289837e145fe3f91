"""Writing the result file. Each function leaves a staged file, to be published."""

import json
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from slspg.collective import on_each, on_root
from slspg.results.files import new_hdf5
from slspg.results.formats import format_of
from slspg.results.layout import LOW_RANK_FORMAT, array_names
from slspg.results.reader import Results
from slspg.results.rows import StoredOrder
from slspg.solvers.expansion import Expansion
from slspg.solvers.system import Geometry, ParameterizedSystem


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
    path: Path,
    system: ParameterizedSystem,
    geometry: Geometry | None,
    problem: dict[str, Any],
    provenance: dict[str, Any],
) -> None:
    """A result file that has no runs yet, on one rank."""
    with new_hdf5(path) as file:
        file.attrs["format"] = format_of(system.variables)
        file["problem"] = json.dumps(problem)
        file["provenance"] = json.dumps(provenance)
        file["notes"] = json.dumps(strict(system.notes))
        laws = system.variables.marginals
        file["variables/names"] = list(system.variables.names)
        file["variables/distributions"] = [law.name for law in laws]
        file["variables/parameters"] = [json.dumps(law.parameters) for law in laws]
        file["variables/shift"] = np.array([law.shift for law in laws], dtype=float)
        file["variables/scale"] = np.array([law.scale for law in laws], dtype=float)
        if copula := system.variables.copula:
            file["variables/correlation"] = copula.matrix
        if geometry is not None:
            file["mesh/points"], file["mesh/cells"] = geometry.points, geometry.cells
            file["mesh"].attrs.update(cell_type=geometry.cell_type, degree=geometry.degree)
        file.create_group("runs")


def write_run(
    path: Path,
    name: str,
    expansion: Expansion,
    summary: dict[str, Any],
    warnings: Sequence[str],
    order: StoredOrder,
) -> None:
    """A file of one run. Rank 0 lays it out, then all ranks write their rows at once."""
    free, prescribed = array_names(is_factored=expansion.mixing is not None)
    blocks = {free: order.to_block(expansion.columns)}
    n_x = order.comm.allreduce(len(blocks[free]))
    if expansion.varies is not None:
        blocks["varies"] = order.to_block(expansion.varies[:, None])[:, 0].astype("u1")

    def lay_out() -> list[int]:
        with new_hdf5(path) as file:
            file.attrs["format"] = format_of(expansion.basis.variables)
            run = file.create_group(f"runs/{name}")
            run.attrs.update(method=summary["method"], degree=summary["degree"])
            run["summary"] = json.dumps(strict(summary))
            run["warnings"] = json.dumps(list(warnings))
            run["indices"] = expansion.basis.indices.astype("<i4")
            run[prescribed] = expansion.prescribed[np.argsort(order.prescribed)]
            if expansion.mixing is not None:
                run["mixing"] = expansion.mixing
                _mark_as_factored(file)
            if (outputs := expansion.outputs) is not None:
                run["outputs/factors"] = json.dumps([f.to_list() for f in outputs.factors])
                run["outputs/coefficients"] = outputs.coefficients
                if outputs.varies is not None:
                    run["outputs/varies"] = outputs.varies.astype("u1")
            placed = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            placed.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            datasets = [
                run.create_dataset(
                    key, (n_x, *rows.shape[1:]), rows.dtype, dcpl=placed, fill_time="never"
                )
                for key, rows in blocks.items()
            ]
            return [int(data.id.get_offset() or 0) for data in datasets]

    for offset, rows in zip(on_root(order.comm, lay_out), blocks.values(), strict=True):
        on_each(order.comm, partial(order.write_block, path, offset, rows))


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
