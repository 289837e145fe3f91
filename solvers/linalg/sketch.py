"""A few random combinations of a field's values, whose norm is about that of the field."""

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.linalg.norms import FieldNorms

# So many combinations give a norm with a relative standard deviation of 1/√32 = 18% at most.
SKETCH_ROWS = 16


def sketch_of(norms: FieldNorms, numbers: Array) -> Array:
    """Return S, with `SKETCH_ROWS` rows of random signs for each field f and E‖S_f·u‖² = ‖u‖²_f.

    `numbers` names each of this rank's nodes in a way that no partition changes, so S is the same
    on any number of ranks. Its signs are the bits of SplitMix64's hash of those numbers.
    """
    bits = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    positions = np.arange(64 - SKETCH_ROWS, 64, dtype=np.uint64)[:, None]
    signs = 1.0 - 2.0 * ((bits >> positions) & np.uint64(1))
    return np.vstack([signs * np.sqrt(weights / SKETCH_ROWS) for weights in norms.weights])
