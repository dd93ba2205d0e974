"""The PMUs' side of the emulator: C37.118.2 streams, their links, and history for each client that connects."""

import asyncio
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from wadc.c37118 import Config, Layout, Phasor, Server, Station
from wadc.c37118.server import Subscriber
from wadc.emulator.plants import Frame

VOLTAGE, CURRENT = "V1", "I1"
GATHER_S = 0.5  # clients that connect within this long get their history in step, as a gateway's aligner needs
NO_DATA = 0x8000  # STAT of a PMU whose values are absent
PDC_IDCODE = 1
TIME_BASE = 1_000_000

# A station's columns in the history, in the order of `_places`.
STAT, VOLTS, VOLTS_ANGLE, AMPERES, AMPERES_ANGLE, FREQUENCY, ROCOF = range(7)


@dataclass(frozen=True)
class LinkFaults:
    """Of each PMU link, by itself. Frames keep their order, as over TCP."""

    delay_s: float = 0.0
    jitter_s: float = 0.0  # each frame is later still, by up to this much
    loss_pct: float = 0.0


class FrameBacklog:
    """The newest frames of all stations, numbered from the first that there ever was."""

    def __init__(self, frames: int, stations: int, rate_hz: float) -> None:
        self.count, self.failed = 0, np.zeros(stations, bool)
        self.time_s, self._values = np.zeros(frames), np.zeros((frames, stations, 7), np.float32)
        self._rate_hz, self._last_hz = rate_hz, np.zeros(stations)

    def append(self, time_s: float, frame: Frame) -> None:
        volts, amperes, hertz = frame
        slot = self.count % len(self.time_s)
        row = self._values[slot]
        row[:, STAT] = 0
        row[:, VOLTS], row[:, VOLTS_ANGLE] = abs(volts), np.angle(volts)
        row[:, AMPERES], row[:, AMPERES_ANGLE] = abs(amperes), np.angle(amperes)
        row[:, FREQUENCY], row[:, ROCOF] = hertz, (hertz - self._last_hz) * self._rate_hz if self.count else 0
        row[self.failed], row[self.failed, STAT] = np.nan, NO_DATA
        self.time_s[slot], self._last_hz = time_s, hertz
        self.count += 1

    def __getitem__(self, number: int) -> tuple[float, np.ndarray]:
        slot = number % len(self.time_s)
        return float(self.time_s[slot]), self._values[slot]


class Stream:
    """One server: a single PMU, or a PDC that carries several."""

    def __init__(self, name: str, config: Config, indices: Sequence[int], history: FrameBacklog, header: str) -> None:
        self.name, self.idcode, self.server = name, config.idcode, Server(config, header=header)
        self.released = -1  # the newest frame that has come through the link
        self.live: set[Subscriber] = set()
        self._known: set[Subscriber] = set()
        self._layout, self._indices, self._history = Layout(config), np.array(indices), history
        self._places = np.array(
            [
                (at.stat, *(phasor + part for phasor in at.phasors for part in (0, 1)), at.frequency_hz, at.rocof_hz_s)
                for at in self._layout.stations
            ]
        )
        self._values = np.zeros(self._layout.width)
        self._in_flight: deque[tuple[int, bool]] = deque()

    def newcomers(self) -> set[Subscriber]:
        before, self._known = self._known, set(self.server.subscribers)
        self.live &= self._known
        return self._known - before

    def encode(self, number: int) -> bytes:
        time_s, values = self._history[number]
        self._values[self._places] = values[self._indices]
        return self._layout.encode(time_s, self._values)

    def launch(self, number: int, after_s: float, lost: bool) -> None:
        self._in_flight.append((number, lost))
        if after_s > 0:
            asyncio.get_running_loop().call_later(after_s, self._arrive)
        else:
            self._arrive()

    def _arrive(self) -> None:
        self.released, lost = self._in_flight.popleft()  # the oldest, whichever timer this is
        if self.live and not lost:
            frame = self.encode(self.released)
            for subscriber in self.live:
                subscriber.send(frame)

    def replay(self, subscriber: Subscriber, numbers: range) -> bool:
        """Sends those of these frames that the link has released. True once the client needs no more history."""
        if subscriber not in self._known:
            return True
        subscriber.send(b"".join(self.encode(number) for number in numbers if number <= self.released))
        if numbers.stop > self.released:
            self.live.add(subscriber)
        return subscriber in self.live


@dataclass
class _Replay:
    starts_s: float
    next_frame: int | None = None
    clients: list[tuple[Stream, Subscriber]] = field(default_factory=list)


class Pmus:
    """The stations of `names` that `indices` picks, on one stream or on one each."""

    def __init__(
        self,
        names: Sequence[str],
        indices: Sequence[int],
        nominal_hz: float,
        rate_hz: float,
        *,
        history_s: float,
        history_speed: int,
        pdc: bool,
        faults: LinkFaults,
        seed: int,
    ) -> None:
        self._faults, self._random = faults, np.random.default_rng([seed, 1])
        self._replayed_frames, self._history_speed = round(history_s * rate_hz), history_speed
        in_flight_frames = round((faults.delay_s + faults.jitter_s + 10) * rate_hz)
        self.history = FrameBacklog(self._replayed_frames + in_flight_frames, len(names), rate_hz)
        self._replays: list[_Replay] = []

        def stream(name: str, idcode: int, carried: Sequence[int]) -> Stream:
            phasors = [Phasor(VOLTAGE), Phasor(CURRENT, is_current=True)]
            # FREQ in whole millihertz, as many PMUs send it: readers disagree on what a float there means.
            stations = [
                Station(names[i], i + 1, phasors, nominal_hz=nominal_hz, float_frequency=False) for i in carried
            ]
            config = Config(idcode, TIME_BASE, round(rate_hz), stations)
            return Stream(name, config, carried, self.history, "wadc emulator: simulated data")

        self.streams = [stream("pdc", PDC_IDCODE, indices)] if pdc else [stream(names[i], i + 1, [i]) for i in indices]

    def publish(self, time_s: float, frame: Frame, now_s: float) -> None:
        """Puts a new frame on every link, and gives each client that is behind its next share of history."""
        for stream in self.streams:
            for subscriber in stream.newcomers():
                self._welcome(stream, subscriber, time_s)
        self._catch_up(time_s)
        self.history.append(time_s, frame)
        faults, age_s = self._faults, max(now_s - time_s, 0.0)
        for stream, (late, luck) in zip(self.streams, self._random.random((len(self.streams), 2)), strict=True):
            after_s = faults.delay_s + faults.jitter_s * late - age_s
            stream.launch(self.history.count - 1, after_s, lost=100 * luck < faults.loss_pct)

    def _welcome(self, stream: Stream, subscriber: Subscriber, time_s: float) -> None:
        if not self._replayed_frames:
            stream.live.add(subscriber)
            return
        if not self._replays or self._replays[-1].next_frame is not None:
            self._replays.append(_Replay(time_s + GATHER_S))
        self._replays[-1].clients.append((stream, subscriber))

    def _catch_up(self, time_s: float) -> None:
        for replay in self._replays:
            if time_s < replay.starts_s:
                continue
            if replay.next_frame is None:
                replay.next_frame = max(self.history.count - self._replayed_frames, 0)
            numbers = range(replay.next_frame, replay.next_frame + self._history_speed)
            replay.next_frame = numbers.stop
            replay.clients = [
                (stream, client) for stream, client in replay.clients if not stream.replay(client, numbers)
            ]
        self._replays = [replay for replay in self._replays if replay.clients]
