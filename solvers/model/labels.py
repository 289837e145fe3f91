"""The names that people give to outputs and inputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Labels:
    """The outputs' `names`, and the `limits` that some of them should stay below.

    Each of the `groups` lists the positions of variables that make one input, as a field's do.
    """

    names: Sequence[str] = ()
    limits: Mapping[str, float] = field(default_factory=dict)
    groups: Mapping[str, Sequence[int]] = field(default_factory=dict)
