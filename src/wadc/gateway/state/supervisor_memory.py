"""What the supervisor knows of the swing and of faulty actuators, kept so that a restart hides no harm."""

import logging
import math
from functools import partial

from wadc.controller.supervision.supervisor import State
from wadc.gateway.loop.pipeline import Pipeline
from wadc.gateway.state.arrays import load_arrays, save_arrays
from wadc.gateway.state.folder import StateFolder
from wadc.support.errors import BadInput
from wadc.support.stored import Format

log = logging.getLogger(__name__)

FORMAT = Format("wadc-supervisor")
SAVE_S, EVENTFUL_SAVE_S = 60.0, 1.0  # and at each change of state
LIFE_S = 600.0  # after a longer stop the grid is another


class SaveSchedule:
    def __init__(self) -> None:
        self._state: State | None = None
        self._saved_s = -math.inf

    def is_due(self, pipeline: Pipeline, now_s: float) -> bool:
        """Once it has said so, it takes the memory as saved."""
        supervisor, period_s = pipeline.supervisor, EVENTFUL_SAVE_S if pipeline.swing.large else SAVE_S
        if supervisor.mode != "control" or (supervisor.state == self._state and abs(now_s - self._saved_s) <= period_s):
            return False
        self._state, self._saved_s = supervisor.state, now_s
        return True


class SupervisorMemory:
    def __init__(self, folder: StateFolder) -> None:
        self._folder, self._path = folder, folder.layout.supervisor_memory
        self._schedule = SaveSchedule()

    def recall(self, pipeline: Pipeline, now_s: float) -> None:
        """For the start. Without the file the supervisor learns the ambient swing anew."""
        if not self._path.exists():
            return
        blank = pipeline.memory()
        try:
            stored = load_arrays(self._path, FORMAT)
            if abs(now_s - stored["saved_s"]) < LIFE_S:
                pipeline.recall(stored["arrays"])
        except (BadInput, KeyError, TypeError, ValueError) as error:
            log.warning("%s is of no use, so the ambient swing is learnt anew: %s", self._path.name, error)
            pipeline.recall(blank)

    def follow(self, pipeline: Pipeline, now_s: float) -> None:
        """Cheap, unless it is time to save."""
        if self._schedule.is_due(pipeline, now_s):
            save = partial(save_arrays, self._path, pipeline.memory(), FORMAT, header={"saved_s": now_s})
            self._folder.bulk.submit(self._path.name, save)
