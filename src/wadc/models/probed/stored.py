"""What a probe leaves on the disk: its fit and its report."""

from functools import cached_property
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from wadc.models.dynamics import Dynamics
from wadc.models.model import Model, Signal
from wadc.models.probe_quality import ProbeQuality
from wadc.models.probed.report import ProbeReport
from wadc.support.errors import JobFailed
from wadc.support.immutable import Stored
from wadc.support.stored import Format

GAIN_ERROR = 0.1  # an actuator's effect drifts about this much with the operating point

Matrix = tuple[tuple[float, ...], ...]


class NotIdentified(JobFailed):
    """Its text is the reason that the operator sees."""


class ProbedModel(Stored):
    """The matrices are those of `Dynamics`, with a sample for every `frames` frames."""

    FORMAT = Format("probed model", version_key="format")

    signals: tuple[Signal, ...] = Field(min_length=1)
    actuators: tuple[str, ...] = Field(min_length=1)  # those that were identified
    rate_hz: float = Field(gt=0)
    frames: int = Field(ge=1, le=1000)
    made_s: float
    scales: tuple[float, ...]  # that make the signals comparable
    system: Matrix
    noise_root: Matrix
    spread_root: Matrix
    report: ProbeReport

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        grid = self.dynamics
        rows, columns = grid.order + len(self.signals), grid.order + len(self.actuators)
        shapes = (grid.system.shape, grid.noise_root.shape, grid.spread_root.shape[1:])
        if grid.order < 2 or shapes != ((rows, columns), (rows, rows), (columns,)):
            raise ValueError("its matrices do not fit its signals and actuators")
        if not np.abs(np.linalg.eigvals(grid.a)).max() < 1:
            raise ValueError("it is not stable, as a grid that was probed must be")
        if len(self.scales) != len(self.signals) or min(self.scales) <= 0:
            raise ValueError("each signal needs a scale above zero")
        probed = [each.name for each in self.report.actuators if each.identified and each.probe_rms > 0]
        if probed != list(self.actuators) or len({each.name for each in self.signals}) < len(self.signals):
            raise ValueError("its signals and actuators must each be named once, and as in its report")
        return self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ProbedModel) and self.to_json() == other.to_json()

    @cached_property
    def dynamics(self) -> Dynamics:
        matrices = (np.array(each) for each in (self.system, self.noise_root, self.spread_root))
        return Dynamics(self.frames / self.rate_hz, len(self.system) - len(self.signals), *matrices)

    @cached_property
    def model(self) -> Model:
        grid, none = self.dynamics, np.zeros(len(self.actuators))
        probe_rms = np.array([each.probe_rms for each in self.report.actuators if each.identified])
        return Model(
            self.signals,
            self.actuators,
            self.rate_hz,
            grid,
            modes=grid.clear,
            scales=np.array(self.scales),
            setpoint_scales=probe_rms,
            lags_s=none,
            dead_times_s=none,
            gain_error=GAIN_ERROR,
            seconds=self.report.seconds,
            probe=self.quality,
        )

    @property
    def quality(self) -> ProbeQuality:
        figures = self.report.model_dump(include=set(ProbeQuality.model_fields))
        answering = [actuator for actuator in self.report.actuators if actuator.modes]
        coherences = {each.name: max(effect.coherence for effect in each.modes) for each in answering}
        return ProbeQuality(made_s=self.made_s, coherences=coherences, **figures)
