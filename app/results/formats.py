"""Chooses the format of a result file from its variables, and reads older formats' variables.

Format 1 expands SciPy's log-type distributions in the variable itself, and format 2 in its
logarithm. Format 3 adds correlations and more kinds of distribution. Format 4 adds low-rank runs,
and format 5 adds outputs with modes of their own. A file of format 4 or 5 has the attribute
`variables_format`, which says which earlier format its variables follow. Format 6 is format 5 with
the variables of format 3, and adds distributions that have no name.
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
    """Return the oldest format that holds expansions in these variables."""
    if any(made.name == "tabulated" for made in variables.marginals):
        return TABULATED_FORMAT
    if variables.copula or any(map(_needs_format_3, variables.laws)):
        return INPUTS_FORMAT
    return LOGARITHMIC_FORMAT if any(map(_needs_format_2, variables.laws)) else FORMAT


def stored_law(file_format: int, distribution: str, parameters: dict[str, Any]) -> Law:
    """Return the distribution, with the coordinate that a file of this format uses for it."""
    made = law(distribution, **parameters)
    return linear(made) if file_format < LOGARITHMIC_FORMAT and _needs_format_2(made) else made
