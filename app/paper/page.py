"""Writes the report on the paper's experiments from their data."""

from pathlib import Path

from slspg.paper.claims import judge_claims
from slspg.paper.data import NORMS, PUBLISHED_CONSTANTS, Data
from slspg.paper.figures import plots, write_plot
from slspg.report.style import render_page
from slspg.results.files import write_text
from slspg.results.layout import REPORT


def write_page(data: Data, folder: Path) -> None:
    """Write index.html, and the figures and tables that it links to."""
    figures = {f"figure-{k}-{plot.name}": plot for k, plot in enumerate(plots(data), 1)}
    for stem, plot in figures.items():
        write_plot(plot, data, folder / stem)
    page = render_page(
        "slspg.paper",
        "paper.html",
        title="Stochastic least-squares Petrov–Galerkin: the paper's experiments",
        figures=figures,
        claims=judge_claims(data),
        constants=data.constants,
        published=PUBLISHED_CONSTANTS,
        norms=NORMS,
        ranks=data.ranks,
    )
    write_text(folder / REPORT, page)
