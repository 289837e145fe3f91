"""A stored run in time, of u′ = −u from u = 2 + a, which is never to be written again."""

from pathlib import Path

import numpy as np
import pytest

import slspg
from slspg.results.reader import Results

STORED = Path(__file__).parent / "data" / "format-1-in-time"


def test_it_has_its_history_and_its_frames():
    run = Results(STORED).find()
    history, frames = run.summary["history"], list(run.frames())
    assert np.ravel(history["mean"]) == pytest.approx(2 / np.exp(history["times"]), rel=1e-3)
    assert [frame.time for frame in frames] == [0, 0.5, 1]
    for frame in frames:
        assert frame.field_moments[0].std == pytest.approx(np.exp(-frame.time) / 3**0.5, rel=1e-3)
    assert slspg.load(STORED)([1.0]) == pytest.approx(3 / np.e, rel=1e-3)
