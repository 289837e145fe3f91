"""What a run in time has seen so far: the outputs at every step, and pictures at some."""

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.model.system import Evolution, FieldMoments, Frame
from slspg.solvers.nonlinear.residuals import Stage
from slspg.solvers.runtime.checkpoint import SMALL_ROWS, Checkpoint
from slspg.solvers.surrogate.expansion import Expansion
from slspg.solvers.transient.observer import Fit

_NAME = "history"


class Record:
    """`outputs` are the coefficients of those at the last step. All is kept in the checkpoint."""

    def __init__(self, fit: Fit, evolution: Evolution, checkpoint: Checkpoint) -> None:
        self._fit, self._checkpoint, self._drawing = fit, checkpoint, fit.system.drawing
        self.times = np.linspace(0, evolution.end, evolution.steps + 1)
        count = min(evolution.frames, evolution.steps)
        self._pictured = np.linspace(0, evolution.steps, count + 1).round().astype(int).tolist()
        # The means and the stds of the first `_count` times.
        self._moments, self._count = np.zeros((len(self.times), 2, 0)), 0
        self.frames: list[Frame] = []
        self.outputs = np.zeros((0, len(fit.basis)))
        if kept := checkpoint.get(_NAME):
            self._count, self.outputs = len(kept["moments"]), kept["outputs"]
            self._moments = np.resize(kept["moments"], (len(self.times), 2, len(self.outputs)))
            steps = [step for step in self._pictured if step < self._count]
            self.frames = [Frame(self.times[step], self._kept_pictures(step)) for step in steps]

    def _kept_pictures(self, step: int) -> list[FieldMoments]:
        found: list[FieldMoments] = []
        while kept := self._checkpoint.get(f"picture {len(found)} of step {step}"):
            found.append(FieldMoments(str(kept["name"]), *np.hsplit(kept[SMALL_ROWS], 2)))
        return found

    def add_outputs(self, time: float, state: Array, rate: Array, stage: Stage) -> None:
        """Those of the next step, as `Observer.outputs` takes it."""
        values = self._fit.outputs(time, state, rate, stage)
        self.outputs = values @ self._fit.projector
        if not self._count:
            self._moments = np.zeros((len(self.times), 2, len(values)))
        self._moments[self._count] = self.outputs[:, 0], np.linalg.norm(self.outputs[:, 1:], axis=1)
        self._count += 1

    def add_pictures(self, step: int, time: float, state: Array) -> None:
        if self._drawing is None or step not in self._pictured:
            return
        expansion = self._fit.expansion(time, state)
        pictures = self._drawing.field_moments(expansion.columns, expansion.prescribed)
        self.frames.append(Frame(self.times[step], pictures))
        for k, picture in enumerate(pictures):
            piece = {"name": picture.name, SMALL_ROWS: np.hstack([picture.mean, picture.std])}
            self._checkpoint.put(f"picture {k} of step {step}", piece)

    def keep(self) -> None:
        self._checkpoint.put(
            _NAME, {"moments": self._moments[: self._count], "outputs": self.outputs}
        )

    def history(self) -> dict[str, Array]:
        mean, std = np.moveaxis(self._moments, 1, 0)
        return {"times": self.times, "mean": mean, "std": std}

    def expansion(self, time: float, state: Array) -> Expansion:
        return self._fit.expansion(time, state, self.outputs)
