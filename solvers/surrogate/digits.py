"""Formats statistics with only the digits that their errors leave correct."""

import math

# A standard deviation is printed to at most this many digits, since the coupled solve lets an error
# of 1e-5 of it pass in silence.
_MOST_DIGITS = 5
# A variation below this fraction of a value is taken for the round-off of the solves.
_ROUND_OFF = 1e-10


def rounded(value: float, uncertainty: float) -> str:
    """Format the value down to the decimal place in which its error may be a unit or two."""
    if not (math.isfinite(value) and math.isfinite(uncertainty)):
        return f"{value:.2g}"
    uncertainty = max(uncertainty, _ROUND_OFF * abs(value))
    if uncertainty == 0:
        return "0"
    place = math.ceil(math.log10(uncertainty / 2))
    if (kept := round(value, -place)) == 0:
        return "0"
    exponent = math.floor(math.log10(abs(kept)))
    if -5 < exponent < 6:
        return f"{kept:.{max(-place, 0)}f}"
    return f"{kept:.{exponent - place}e}"


def uncertainty_of(std: float, error: float) -> float:
    """Return the uncertainty of an output's statistics, given its `error` relative to its std."""
    # Beyond this, not even the first digit of the std would be left to warn about.
    return std * min(max(error, 10.0**-_MOST_DIGITS), 0.05)


def described(mean: float, std: float, error: float) -> str:
    """Format an output's mean and std, given its `error` relative to that std."""
    if std <= _ROUND_OFF * abs(mean):
        return f"{mean:.8g}, which does not vary"
    uncertainty = uncertainty_of(std, error)
    return f"mean {rounded(mean, uncertainty)}, std {rounded(std, uncertainty)}"
