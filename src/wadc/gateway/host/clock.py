"""Notices when the host's clock is stepped, by holding it against the monotonic one."""

import time

STEP_S = 0.02


class HostClock:
    def __init__(self) -> None:
        self._offset_s = time.time() - time.monotonic()

    def step_s(self) -> float:
        """How far it has jumped since the last call, or zero."""
        before_s, wall_s, after_s = time.monotonic(), time.time(), time.monotonic()
        if after_s - before_s >= STEP_S / 4:  # we were interrupted between the readings
            return 0.0
        step_s, self._offset_s = wall_s - after_s - self._offset_s, wall_s - after_s
        return step_s if abs(step_s) > STEP_S else 0.0
