"""The exceptions and the warning that every layer uses, and the thresholds between them."""

import warnings

# An approximation that misses its target is used with a warning up to here, and refused beyond.
LOOSEST_ACCURACY = 1e-3
# A relative error below this passes without a warning, being far below the five digits printed.
_SILENT_ACCURACY = 1e-7


class InputError(ValueError):
    """The problem is wrong as it was stated. It is raised on every rank.

    `key` is the dotted key of the parameter file that is at fault, where there is one.
    """

    def __init__(self, cause: str, key: str | None = None) -> None:
        super().__init__(f"{key}: {cause}" if key else cause)
        self.cause = cause
        self.key = key


class ConvergenceError(RuntimeError):
    """A solve or an integral did not converge. It is raised on every rank."""


class AccuracyWarning(UserWarning):
    """A result stands, within the limit that the message states."""


def require_accuracy(error: float, what: str, target: float = 0.0) -> None:
    """Accept an estimated relative error, warn of it, or raise a `ConvergenceError`.

    Args:
        error: The estimate.
        what: The approximation, as the subject of the message.
        target: An error that the user asked for, up to which there is no warning.
    """
    if error <= max(target, _SILENT_ACCURACY):
        return
    if not error <= LOOSEST_ACCURACY:
        raise ConvergenceError(f"{what} did not converge: its estimated error is {error:.1e}")
    message = f"{what} is accurate only to about {error:.0e}, relative"
    warnings.warn(message, AccuracyWarning, stacklevel=2)
