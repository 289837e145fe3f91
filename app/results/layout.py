"""The names in a results folder. docs/results.md describes what the files hold."""

from slspg.solvers.methods import METHODS

FORMAT = 1
# HDF5 files have this format only if an earlier version would misread one of their laws.
LOGARITHMIC_FORMAT = 2
# And this one only for a correlation, data, a truncation, or a lognormal by its mean and std.
INPUTS_FORMAT = 3
# And this one only if it holds a run of low rank.
LOW_RANK_FORMAT = 4
# And this one only if a run's outputs have modes of their own, as nonlinear ones do.
OUTPUT_MODES_FORMAT = 5
# And this one only for a law that is stored as a table of its quantiles.
TABULATED_FORMAT = LATEST_FORMAT = 6

RESULT = "result.h5"
SUMMARY = "summary.json"
RUNS_TABLE = "runs.csv"
RESOLVED = "resolved.toml"
REPORT = "index.html"
LOCK = ".slspg.lock"
# Until a sweep ends, each finished run has a file of its own.
PIECE = "unmerged-{}.h5"
# Unfinished work: the index of a volume, and one rank's rows of it.
PARTIAL = "partial-{}.npz"
PARTIAL_ROWS = "partial-rows-{}.npz"
# Earlier versions saved only an iterate, which is still read.
ITERATE = "iterate.h5"
FIELDS = "{}.vtu"
# A method's fields over time, and those at one of its times.
SERIES, FRAME = "{}.pvd", "{}-frame-{}.vtu"
# A file has this name until it is complete.
STAGED = ".{}.partial"


def array_names(is_factored: bool) -> tuple[str, str]:
    """Those of a run's values at the free nodes, and at the prescribed ones."""
    return ("columns", "prescribed_columns") if is_factored else ("coefficients", "prescribed")


def unmerged_files() -> list[str]:
    """Patterns for what a folder holds only until its sweep ends."""
    return [ITERATE, *(name.format("[0-9]*") for name in (PARTIAL, PARTIAL_ROWS, PIECE))]


def own_files() -> list[str]:
    """Patterns for all that a run may replace or delete.

    The record of the problem goes last, so that an interrupted deletion never leaves runs whose
    problem is unknown.
    """
    fields = (name.format(m, "[0-9]*") for name in (FIELDS, SERIES, FRAME) for m in METHODS.names)
    return [SUMMARY, RUNS_TABLE, REPORT, *fields, *unmerged_files(), RESOLVED, RESULT]
