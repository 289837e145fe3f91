"""The names in a results folder. docs/results.md describes what the files hold."""

from slspg.solvers.methods import METHODS

FORMAT = 1
# An HDF5 file has format 2 only if a reader of format 1 would misread one of its distributions.
LOGARITHMIC_FORMAT = 2
# Format 3 is for a correlation, data, a truncation, or a lognormal given by its mean and std.
INPUTS_FORMAT = 3
# Format 4 is for a file that holds a low-rank run.
LOW_RANK_FORMAT = 4
# Format 5 is for a run whose outputs have modes of their own, as nonlinear outputs do.
OUTPUT_MODES_FORMAT = 5
# Format 6 is for a distribution that is stored as a table of its quantiles.
TABULATED_FORMAT = LATEST_FORMAT = 6

RESULT = "result.h5"
SUMMARY = "summary.json"
RUNS_TABLE = "runs.csv"
RESOLVED = "resolved.toml"
REPORT = "index.html"
LOCK = ".slspg.lock"
# Until a sweep ends, each finished run has a file of its own.
UNMERGED_RUN = "unmerged-{}.h5"
# Each save of unfinished work has an index file, and a file with each rank's rows.
PARTIAL = "partial-{}.npz"
PARTIAL_ROWS = "partial-rows-{}.npz"
# Earlier versions saved only an iterate, which is still read.
ITERATE = "iterate.h5"
FIELDS = "{}.vtu"
# A transient run has a ParaView series, which lists a file for each saved time.
SERIES, FRAME = "{}.pvd", "{}-frame-{}.vtu"
# A file has this name until it is complete.
STAGED = ".{}.partial"


def array_names(is_factored: bool) -> tuple[str, str]:
    """Return the names of a run's datasets at the free nodes and at the prescribed nodes."""
    return ("columns", "prescribed_columns") if is_factored else ("coefficients", "prescribed")


def unmerged_files() -> list[str]:
    """Return glob patterns for the files that a folder holds only until its sweep ends."""
    return [ITERATE, *(name.format("[0-9]*") for name in (PARTIAL, PARTIAL_ROWS, UNMERGED_RUN))]


def own_files() -> list[str]:
    """Return glob patterns for all the files that a run may replace or delete.

    The record of the problem comes last, so that an interrupted deletion never leaves runs whose
    problem is unknown.
    """
    fields = (name.format(m, "[0-9]*") for name in (FIELDS, SERIES, FRAME) for m in METHODS.names)
    return [SUMMARY, RUNS_TABLE, REPORT, *fields, *unmerged_files(), RESOLVED, RESULT]
