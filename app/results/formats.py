"""The formats differ in the variables that they can hold, and in whether runs may be factored.

Formats 1 and 2 have other coordinates t for SciPy's log-type laws. Format 3 is format 2 with more
kinds of law, and with correlations. Format 4 adds runs of low rank, and format 5 outputs with
modes of their own. A file of either has `variables_format`, for which of the others its variables
follow. Format 6 is format 5 with laws that have no name, and the variables of format 3.
"""

from typing import Any

from slspg.results.layout import FORMAT, INPUTS_FORMAT, LOGARITHMIC_FORMAT, TABULATED_FORMAT
from slspg.solvers.chaos.laws.base import Law
from slspg.solvers.chaos.laws.families import Logarithmic, law, linear
from slspg.solvers.chaos.laws.variables import Variables


def _needs_format_2(made: Law) -> bool:
    if not isinstance(made, Logarithmic):
        return False
    return not (made.name in ("lognormal", "lognorm") and made.loc == 0)


def _needs_format_3(made: Law) -> bool:
    by_moments = made.name == "lognormal" and "mean" in made.parameters
    return by_moments or made.name == "data" or "truncate" in made.parameters


def format_of(variables: Variables) -> int:
    """The oldest format that holds expansions in these variables."""
    if any(made.name == "tabulated" for made in variables.marginals):
        return TABULATED_FORMAT
    if variables.copula or any(map(_needs_format_3, variables.laws)):
        return INPUTS_FORMAT
    return LOGARITHMIC_FORMAT if any(map(_needs_format_2, variables.laws)) else FORMAT


def stored_law(file_format: int, distribution: str, parameters: dict[str, Any]) -> Law:
    """The law in the coordinate that a file of this format means."""
    made = law(distribution, **parameters)
    return linear(made) if file_format < LOGARITHMIC_FORMAT and _needs_format_2(made) else made
