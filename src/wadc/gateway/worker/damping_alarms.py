"""The gateway's alarms on low damping. A model's figure may raise one, but only a measurement clears one."""

from collections.abc import Collection, Iterable, Mapping

from wadc.estimator import AlarmLevels, Mode
from wadc.estimator.alarms import CONFIRM_S, HOLD_S, damping_level

CLOSED_CONFIRM_S = 4.0  # under control, two estimates in a row: the loop itself may be the cause
PROMINENT = 0.5  # of the largest mode's amplitude: a fainter pole may be fitted noise, and waits the usual time
TRUSTED_S = 120.0  # of data, after which an estimate is taken at its value, and not at the low end of its interval
UNSEEN_S = 60.0  # of data, in which a weak mode cannot hide from the meter


class DampingAlarms:
    def __init__(self, levels: AlarmLevels) -> None:
        self.levels = levels
        self.standing: dict[str, str] = {}  # the level, by the mode's id
        self._seen_s: dict[str, float] = {}
        self._weak_since_s: dict[str, float] = {}
        self._is_first = True

    def measure(
        self, time_s: float, modes: Mapping[str, Mode], used_s: float, closed: bool, hidden: Collection[str]
    ) -> None:
        """Takes what the meter finds, by id, in `used_s` of data taken with the loop as it is now.

        The `hidden` modes lie under a forced oscillation, so that it is no news if the meter does not find them.
        """
        restarted, self._is_first = self._is_first and used_s >= TRUSTED_S, False  # the window has done the confirming
        earlier, self._weak_since_s = self._weak_since_s, {}
        loudest = max((mode.amplitude for mode in modes.values()), default=0.0)
        for key, mode in modes.items():
            level = damping_level(mode, self.levels, self.standing.get(key))
            if key in self.standing:
                in_doubt = used_s < TRUSTED_S and self._may_be_weak(mode)
                self._set(key, level or ("warning" if in_doubt else None), time_s)
            elif level:
                self._weak_since_s[key] = earlier.get(key, time_s)
                grows = mode.damping_interval_pct[1] <= 0
                confirm_s = CLOSED_CONFIRM_S if closed and mode.amplitude >= PROMINENT * loudest else CONFIRM_S
                if restarted or grows or time_s - self._weak_since_s[key] >= confirm_s:
                    self._set(key, level, time_s)
        for key in [key for key in self.standing if key not in hidden]:
            if used_s >= UNSEEN_S and abs(time_s - self._seen_s[key]) > HOLD_S:
                self._set(key, None, time_s)

    def presume(self, time_s: float, modes: Iterable[Mode], closed: bool) -> None:
        """Takes the modes that need control, while the meter has yet to see them with the loop as it now is.

        A weak one is in alarm at once. When the loop has opened, so is one that may be weak.
        """
        self._weak_since_s = {}
        for mode in modes:
            level = damping_level(mode, self.levels, None) or (
                "warning" if not closed and self._may_be_weak(mode) else None
            )
            if level and self.standing.get(mode.id) != "alarm":
                self._set(mode.id, level, time_s)

    def _may_be_weak(self, mode: Mode) -> bool:
        return mode.damping_interval_pct[0] < self.levels.at(mode.frequency_hz).warning_pct

    def _set(self, key: str, level: str | None, time_s: float) -> None:
        if level:
            self.standing[key], self._seen_s[key] = level, time_s
        else:
            del self.standing[key], self._seen_s[key]
