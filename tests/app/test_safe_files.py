"""One rank writes each file, and a damaged one is never taken for a result."""

import errno
import shutil

import h5py
import numpy as np
import pytest
from mpi4py import MPI

import slspg
from slspg.results import files
from slspg.results.funnel import write_on_root

COMM = MPI.COMM_WORLD


@pytest.fixture
def folder(strip, tmp_path):
    return slspg.run(strip, output=tmp_path / "whole")


def contents(u):
    return [u.coefficients, u.prescribed, u.basis.indices, u.outputs.mean, u([2, 0.3])]


@pytest.mark.parametrize(
    "name",
    ["runs/0001/coefficients", "runs/0001/prescribed", "runs/0001/outputs/coefficients",
     "runs/0001/indices", "mesh/points", "variables/scale"],
)  # fmt: skip
def test_a_zeroed_row_is_refused(folder, name):
    with h5py.File(folder / "result.h5", "r+") as file:
        file[name][-1] = 0
    with pytest.raises(slspg.InputError, match=f"damaged: /{name} does not match"):
        slspg.load(folder)


def test_any_zeroed_stretch_is_refused_or_changes_nothing(folder, tmp_path):
    whole, expected = (folder / "result.h5").read_bytes(), contents(slspg.load(folder))
    copy, refused = shutil.copy(folder / "result.h5", tmp_path), 0
    for start in range(0, len(whole), 128):
        with open(copy, "wb") as file:
            file.write(whole[:start] + bytes(128) + whole[start + 128 :])
        try:
            found = contents(slspg.load(tmp_path))
        except slspg.InputError:
            refused += 1
        else:
            assert all(map(np.array_equal, found, expected))
    assert refused > 20


@pytest.mark.parallel(3)
def test_only_the_first_rank_writes(strip, shared_tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_SLAB_NUMBERS", 7)
    if COMM.rank:
        monkeypatch.delattr("os.pwrite")
        monkeypatch.delattr("os.fsync")
    folder = slspg.run(COMM.bcast(strip), output=shared_tmp_path / "out")
    # The nodes at x = 1 are the second of each row of three.
    assert slspg.load(folder)([2, 0.3])[1::3] == pytest.approx([1.3] * 4)


@pytest.mark.parallel(3)
@pytest.mark.parametrize("taken", [0, 2])
def test_a_failed_write_leaves_no_rank_waiting(monkeypatch, taken):
    monkeypatch.setattr(files, "_SLAB_NUMBERS", 4)

    def write(streams):
        assert streams["rows"].shape == (18,)
        assert [next(streams["rows"].slabs)[0] for _ in range(taken)] == [1, 1][:taken]
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(OSError, match="No space"):
        write_on_root(COMM, {"rows": np.full(6 * COMM.rank, COMM.rank)}, write)
