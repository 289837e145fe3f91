"""A PETSc or a Firedrake that slspg cannot use is refused before anything is done."""

import re
import warnings
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest
from petsc4py import PETSc

import slspg
from slspg import stack

ROOT = Path(__file__).parents[2]
SUPPORTED = "Firedrake {}.{} to {}.{}".format(*stack.OLDEST_FIREDRAKE, *stack.NEWEST_FIREDRAKE)


@pytest.fixture
def pretend_firedrake(monkeypatch):
    """Has the installed Firedrake give another version."""
    real = metadata.version

    def pretend(version):
        monkeypatch.setattr(
            metadata, "version", lambda name: version if name == "firedrake" else real(name)
        )

    stack._check_firedrake_version.cache_clear()
    return pretend


@pytest.mark.parametrize(
    ("scalar", "cause"), [(np.complex128, "complex numbers"), (np.float32, "another precision")]
)
def test_petsc_must_have_real_doubles(scalar, cause, springs, command, monkeypatch, tmp_path):
    stack.require_firedrake()  # Imported later, it would keep the false type for other tests.
    monkeypatch.setattr(PETSc, "ScalarType", scalar)
    for start in (
        lambda: slspg.from_matrices(np.eye(2), np.ones(2), laws={}),
        lambda: slspg.from_forms(None, None, laws={}),
        lambda: slspg.from_file(springs.case),
    ):
        with pytest.raises(slspg.InputError, match=f"{cause}.*--with-scalar-type=real"):
            start()
    done = command("run", springs.case, "--output", tmp_path / "results")
    assert done.status == 2
    assert cause in done.err
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize("version", ["2025.10.4", "2025.4.0.post0", "0.13.0+6118.g149f8fda6"])
def test_an_old_firedrake_is_refused(version, pretend_firedrake, strip, command, tmp_path):
    pretend_firedrake(version)
    message = f"Firedrake {version} is too old: slspg supports {SUPPORTED}."
    for start in (
        lambda: slspg.from_forms(None, None, laws={}),
        lambda: slspg.random_field(None, [], "gaussian", 1.0),
        lambda: slspg.from_file(strip),
    ):
        with pytest.raises(slspg.InputError, match=f"{re.escape(message)}.*SLSPG_PYTHON"):
            start()
    output = ["--output", tmp_path / "results"]
    for words in (["run", strip, *output], ["check", strip], ["paper", *output]):
        done = command(*words)
        assert done.status == 2 and message in done.err
    assert not (tmp_path / "results").exists()


def test_matrices_do_not_mind_an_old_firedrake(pretend_firedrake, springs, command):
    pretend_firedrake("2025.10.4")
    done = command("check", springs.case)
    assert (done.status, done.err) == (0, "")


@pytest.mark.parametrize(
    ("version", "untested"),
    [
        *((v, False) for v in ("2026.4.0", "2026.5.0.dev0", "2026.10.12", "2026.10.1+site")),
        *((v, False) for v in ("0+unknown", "0.0.0", "main", None)),
        *((v, True) for v in ("2099.4.0", "2099.5.0.dev0", "2025.11.0.dev0")),
    ],
)
def test_any_other_firedrake_runs_with_one_warning_at_most(version, untested, pretend_firedrake):
    pretend_firedrake(version)
    with warnings.catch_warnings(record=True, action="always") as caught:
        stack.require_firedrake()
        stack.require_firedrake()
    assert [SUPPORTED in str(w.message) for w in caught].count(True) == untested


@pytest.mark.parametrize("count", ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"])
def test_ranks_that_mpi_did_not_join_are_never_silent(count, springs, command, monkeypatch):
    stack.start_petsc([])
    stack._require_one_job.cache_clear()
    monkeypatch.setenv(count, "4")
    done = command("check", springs.case)
    assert "4 processes were started, but MPI did not join them" in done.err
    assert done.status == (0 if count.startswith("SLURM") else 2)


def test_the_manual_and_the_installer_keep_to_the_supported_range():
    assert SUPPORTED in (ROOT / "docs/install.md").read_text(encoding="utf-8")
    pinned = "FIREDRAKE_VERSION={}.{}.".format(*stack.NEWEST_FIREDRAKE)
    assert pinned in (ROOT / "run_scripts/stack/routes.sh").read_text()
