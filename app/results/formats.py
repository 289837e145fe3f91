"""Formats 1 and 2 differ only in the coordinate t of SciPy's log-type laws."""

from slspg.results.layout import FORMAT, LOGARITHMIC_FORMAT
from slspg.solvers.chaos.laws import Law, Logarithmic, Variables, law, linear


def _needs_format_2(made: Law) -> bool:
    if not isinstance(made, Logarithmic):
        return False
    return not (made.name in ("lognormal", "lognorm") and made.loc == 0)


def format_of(variables: Variables) -> int:
    """The oldest format that holds expansions in these variables."""
    return LOGARITHMIC_FORMAT if any(map(_needs_format_2, variables.laws)) else FORMAT


def stored_law(file_format: int, distribution: str, parameters: dict[str, float]) -> Law:
    """The law in the coordinate that a file of this format means."""
    made = law(distribution, **parameters)
    return linear(made) if file_format < LOGARITHMIC_FORMAT and _needs_format_2(made) else made
