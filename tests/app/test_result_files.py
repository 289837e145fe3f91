import base64
import math
import shutil
import zlib
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from mpi4py import MPI

import slspg
from slspg.results.reader import Results
from slspg.results.rows import StoredOrder

# The strip of conftest.py with f lognormal (mu 0.5, sigma 0.25), b beta (2, 3), degree 8 and
# qoi.scale "1 + b". It was written by version 0.1.0, and is never to be written again.
FORMAT_1 = Path(__file__).parent / "data" / "format-1"


def bump(x):
    return x * (2 - x) / 2


def read_vtu(path):
    """The arrays of a VTK XML file, by its specification and not by the library that wrote it."""
    root = ElementTree.parse(path).getroot()
    assert (root.get("type"), root.get("compressor")) == (
        "UnstructuredGrid",
        "vtkZLibDataCompressor",
    )
    count = np.dtype(root.get("header_type", "UInt32").lower())
    arrays = {}
    for array in root.iter("DataArray"):
        text = array.text.strip()
        blocks = int(np.frombuffer(base64.b64decode(text[:12]), count, 1)[0])
        split = 4 * math.ceil((3 + blocks) * count.itemsize / 3)
        ends = np.cumsum(np.frombuffer(base64.b64decode(text[:split]), count)[3:]).tolist()
        packed = base64.b64decode(text[split:])
        data = b"".join(
            zlib.decompress(packed[a:b]) for a, b in zip([0, *ends], ends, strict=False)
        )
        arrays[array.get("Name")] = np.frombuffer(data, array.get("type").lower())
    return arrays


def assert_holds_the_strip(folder):
    with h5py.File(folder / "result.h5") as file:
        assert file.attrs["format"] == 1 and list(file["runs"]) == ["0000", "0001"]
        points, run = file["mesh/points"][()], file["runs/0001"]
        coefficients = np.vstack([run["coefficients"], run["prescribed"]])
        assert run["indices"][:3].tolist() == [[0, 0], [1, 0], [0, 1]]
    free = [(x, y) for y in np.linspace(0, 1, 4) for x in (0.5, 1, 1.5)]
    np.testing.assert_allclose(points[:12, :2], free, atol=1e-12)
    shape = bump(points[:, 0])
    expected = np.column_stack([0.5 + 3 * shape, shape, 0 * shape + 12**-0.5, np.zeros((20, 3))])
    np.testing.assert_allclose(coefficients, expected, atol=1e-9)
    np.testing.assert_allclose(slspg.load(folder).outputs([[4, 0.25]]), [[2.25]])

    grid = read_vtu(folder / "galerkin.vtu")
    nodes = grid["Points"].reshape(-1, 3)
    shape = bump(nodes[:, 0])
    np.testing.assert_allclose(grid["mean"], 0.5 + 3 * shape)
    np.testing.assert_allclose(grid["std"], np.sqrt(shape**2 + 1 / 12))
    np.testing.assert_allclose(grid["sobol_total_f"], shape**2 / (shape**2 + 1 / 12), atol=1e-9)
    assert grid["types"].tolist() == [9] * 12
    x, y, _ = nodes[grid["connectivity"].reshape(-1, 4)].T
    areas = (x * np.roll(y, 1, 0) - y * np.roll(x, 1, 0)).sum(axis=0) / 2
    np.testing.assert_allclose(abs(areas), 1 / 6)


@pytest.mark.parallel([1, 3])
def test_the_files_hold_the_closed_form_on_any_ranks(strip, shared_tmp_path):
    folder = slspg.run(MPI.COMM_WORLD.bcast(strip), output=shared_tmp_path / "résultats 1")
    assert_holds_the_strip(folder)
    assert sorted(path.name for path in folder.glob("[!.]*")) == [
        "galerkin.vtu", "index.html", "resolved.toml", "result.h5", "runs.csv", "summary.json",
    ]  # fmt: skip


@pytest.mark.parallel(3)
@pytest.mark.parametrize("cells", [[2, 1], [5, 4]])
def test_rows_come_back_to_their_ranks(strip, cells):
    system = slspg.from_file(MPI.COMM_WORLD.bcast(strip), {"mesh.cells": cells})
    order = StoredOrder(system)
    own = system.space.ordering()[0][:, None] * np.array([1.0, -2.0])
    block = order.to_block(own)
    assert block[:, 0].tolist() == list(range(system.n_x))[order.block]
    assert order.from_block(block).tolist() == own.tolist()


def test_format_1_still_opens():
    u = slspg.load(FORMAT_1)
    x = Results(FORMAT_1).geometry.points[:12, 0]
    mean_f, mean_b, variance_b = math.exp(0.5 + 0.25**2 / 2), 2 / 5, 1 / 25
    np.testing.assert_allclose(u.mean, mean_b + mean_f * bump(x), rtol=1e-8)
    variance_f = mean_f**2 * math.expm1(0.25**2)
    np.testing.assert_allclose(u.variance, variance_b + variance_f * bump(x) ** 2, rtol=1e-8)
    np.testing.assert_allclose(u([2, 0.25]), 0.25 + 2 * bump(x), rtol=1e-7)
    np.testing.assert_allclose(u.outputs([[2, 0.25]]), [[1.25 * 1.25]], rtol=1e-7)
    expected = (1 + mean_b) * (mean_b + mean_f / 2) + variance_b
    np.testing.assert_allclose(u.outputs.mean, [expected], rtol=1e-8)


def test_what_cannot_be_loaded_is_explained(tmp_path):
    with pytest.raises(slspg.InputError, match=r"it has galerkin at degrees \[8\]"):
        slspg.load(FORMAT_1, degree=2)
    path = Path(shutil.copy(FORMAT_1 / "result.h5", tmp_path))
    with h5py.File(path, "r+") as file:
        file.attrs["format"] = 99
    with pytest.raises(slspg.InputError, match="format 99, which needs a later version"):
        slspg.load(tmp_path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(slspg.InputError, match=r"cannot read .*result\.h5"):
        slspg.load(tmp_path)
