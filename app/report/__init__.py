"""Reports that open offline in a browser."""

from pathlib import Path


def write_report(folder: Path) -> None:
    """Write the report `index.html` of a results folder."""
    from slspg.report.run_report import write_run_report  # Matplotlib is slow to import.

    write_run_report(folder)
