"""The receiving side of the protocol, with no I/O: what to ask a device, and when to believe its data.

Data frames do not say which configuration they follow, so that has to be inferred:

    event                        data frames                       asks for the configuration
    connected                    dropped                           yes; a stored one serves if none comes
    a configuration arrives      held ones and new ones go on      again every minute
    STAT bit 10 rises            held, for RISING_HOLD_S at most   yes (in 2005 it means "has changed")
    STAT bit 10 falls            held until a configuration comes  yes (in 2011 it means "changes now")
    a frame of another length    that one is dropped               yes
    another rate                 go on                             yes
"""

import math
from collections import deque
from collections.abc import Callable
from typing import Protocol

from .config import Config
from .config_frames import ConfigReader, MissingPiece
from .data import Layout, has_fallen
from .framer import SET_TO_2011
from .frames import FIRST_PIECE, LEAP_PENDING, WHOLE, Command, FrameError, FrameType, in_leap_second, read_prefix

DROP_REASONS = (
    "garbage",
    "bad_checksum",
    "edition_2024",
    "foreign_sender",
    "wrong_idcode",
    "wrong_length",
    "bad_config",
    "no_config",
    "config_changed",
    "bad_time",
    "leap_second",
)

ANSWER_S = 1.0  # before a command is sent again
RECHECK_S = 60.0  # for devices that change without a word
RATE_CHECK_S = 3.0
RISING_HOLD_S = 0.25
ANNOUNCED_S = 90.0  # bit 10 stands for a minute; a new configuration within this time is the one that it announced
MAX_HELD_FRAMES = 128
MAX_HEARD_IDCODES = 16


class Handler(Protocol):
    """What a `Client` calls, from its event loop."""

    def on_config(self, layout: Layout) -> None:
        """The first configuration, and each that differs from the one before."""

    def on_data(self, frame: bytes, arrival_s: float) -> None:
        """A data frame that the last layout decodes."""

    def on_drop(self, reason: str) -> None:
        """One of DROP_REASONS."""

    def on_link(self, up: bool, detail: str) -> None:
        """Data has begun to flow, or why it does not."""


def _outline(config: Config) -> tuple[object, ...]:
    """What a device's CFG-2 and CFG-3 have in common."""
    return config.data_rate, [(station.config_count, station.block_bytes) for station in config.stations]


class Session:
    """One stream, across its connections. Frames and the time go in; commands and handler calls come out."""

    def __init__(self, idcode: int, handler: Handler, stored: Config | None = None, timeout_s: float = 5.0) -> None:
        self.idcode = idcode
        self.layout: Layout | None = None
        self.config_frames: list[bytes] = []  # the layout's configuration, as the device sent it
        self.other_idcodes: set[int] = set()
        self.header_frame = b""
        self._handler, self._stored, self._timeout_s = handler, stored, timeout_s
        self._idcode_bytes = idcode.to_bytes(2, "big")
        self._config_type: FrameType | None = None
        self._changed_s = -math.inf
        self._held: deque[tuple[bytes, float]] = deque()
        self._reset(0.0, "", None, None)

    def _reset(self, now_s: float, name: str, send: Callable[[Command], None] | None, only: int | None) -> None:
        self.flowing = False
        self._name, self._send, self._only = name, send, only
        self._reader = ConfigReader()
        self._pieces: list[bytes] = []
        self._configured = self._answered = self._started = False
        self._hold_until_s = 0.0  # zero while the layout is trusted
        self._wanting, self._asks = False, 0
        self._asked_s = self._commanded_s = -math.inf
        self._progress_s = now_s
        self._trouble, self._change_bits = "", b""
        self._frames, self._newest = 0, b""
        self._usual_head = b""  # of the last data frame, while one like it needs no second look
        self._usual_stats: object = None
        self._rate_mark = (now_s, b"", 0)

    def open(self, now_s: float, name: str, send: Callable[[Command], None] | None, only: int | None = None) -> None:
        """A connection is made. `send` is None where nothing may be sent; `only` is 2 or 3 to use that CFG alone."""
        self._reset(now_s, name, send, only)
        if send:
            self._want_config(now_s)
        elif self._stored:
            self._adopt(self._stored, now_s)

    @property
    def is_steady(self) -> bool:
        """Data flows, and no answer is awaited."""
        return self.flowing and bool(self._usual_head) and not self._wanting

    def keep_waiting(self, now_s: float) -> None:
        self._progress_s = now_s

    def ask_for_header(self, now_s: float) -> None:
        self._command(Command.SEND_HEADER, now_s)

    def close(self) -> None:
        self.flowing, self._send = False, None
        self._drop_held()

    def receive(self, frame: bytes, now_s: float) -> None:
        """Takes a frame whose CRC is good."""
        if frame[:6] == self._usual_head and self._stat_bytes(frame) == self._usual_stats:  # nearly always
            self._deliver(frame, now_s)
        elif frame[4:6] != self._idcode_bytes:
            if len(self.other_idcodes) < MAX_HEARD_IDCODES:
                self.other_idcodes.add(read_prefix(frame).idcode)
            self._drop("wrong_idcode", f"frames come with IDCODE {read_prefix(frame).idcode}, not {self.idcode}")
        elif frame[1] >> 4:
            self._usual_head = b""
            self._receive_other(frame, now_s)
        elif not self._configured:
            self._drop("no_config", self._trouble or "data comes, but no configuration to read it by")
        elif len(frame) != self._frame_bytes:
            self._drop("wrong_length", f"data frames have {len(frame)} bytes, not the configured {self._frame_bytes}")
            self._want_config(now_s)
        else:
            change_bits = self._read_change_bits(frame)
            if change_bits != self._change_bits:
                self._on_edge(change_bits, now_s)
            self._usual_head, self._usual_stats = b"" if self._hold_until_s else frame[:6], self._stat_bytes(frame)
            if self._hold_until_s:
                self._hold(frame, now_s)
            else:
                self._deliver(frame, now_s)

    def on_damage(self, reason: str) -> None:
        """For the framer."""
        self._drop(reason, SET_TO_2011 if reason == "edition_2024" else self._trouble)

    def tick(self, now_s: float) -> str | None:
        """To be called about twice a second. Returns the reason to give the connection up, if there is one."""
        self._progress_s = min(self._progress_s, now_s)  # the host's clock may be set back
        quiet_s = now_s - self._progress_s
        patience_s = self._patience_s()
        if quiet_s > patience_s:
            if self._trouble:
                return self._trouble
            if self._configured or not self._send:
                return f"no data for {patience_s:g} s"
            return f"no answer to the request for the configuration of IDCODE {self.idcode}"
        if self._send and abs(now_s - self._commanded_s) >= ANSWER_S:
            if self._wanting and not self._configured and self._stored:
                self._adopt(self._stored, now_s)
            elif self._wanting:
                self._ask(now_s)
            elif quiet_s > patience_s / 4:  # the command was lost, or the device has restarted
                self._command(Command.DATA_ON, now_s)
            elif self._answered and (self._rate_differs(now_s) or abs(now_s - self._asked_s) > RECHECK_S):
                self._ask(now_s)
        return None

    def _patience_s(self) -> float:
        if self._configured and self.layout:
            return max(self._timeout_s, 3 / self.layout.config.rate_hz)
        return max(self._timeout_s, 4 * ANSWER_S) if self._send else self._timeout_s

    def _deliver(self, frame: bytes, arrival_s: float) -> None:
        if frame[11:14] > self._time_base_bytes:
            self._drop("bad_time", "FRACSEC exceeds TIME_BASE")
        elif frame[10] & LEAP_PENDING and in_leap_second(read_prefix(frame)):
            self._progress_s = arrival_s
            self._handler.on_drop("leap_second")
        else:
            self._progress_s, self._newest, self._trouble = arrival_s, frame, ""
            self._frames += 1
            if not self.flowing:
                self.flowing = True
                self._handler.on_link(True, self._name)
            self._handler.on_data(frame, arrival_s)

    def _drop(self, reason: str, trouble: str) -> None:
        self._trouble = trouble
        self._handler.on_drop(reason)

    def _on_edge(self, change_bits: bytes, now_s: float) -> None:
        fell = has_fallen(self._change_bits, change_bits)
        self._change_bits = change_bits
        if fell and (self._answered or now_s - self._changed_s > ANNOUNCED_S):
            self._drop_held()  # they may be of either configuration
            self._hold_until_s = math.inf
            self._stored = None
            self._trouble = "the device has changed its configuration, and has not sent the new one"
        elif self._answered:
            self._hold_until_s = self._hold_until_s or now_s + RISING_HOLD_S
        self._wanting = False  # an answer on its way may predate this edge
        self._asked_s = -math.inf
        self._want_config(now_s)

    def _hold(self, frame: bytes, now_s: float) -> None:
        self._held.append((frame, now_s))
        if now_s > self._hold_until_s:
            self._release()
        elif len(self._held) > MAX_HELD_FRAMES:
            self._held.popleft()
            self._handler.on_drop("config_changed")

    def _release(self) -> None:
        self._hold_until_s = 0.0
        while self._held:
            frame, arrival_s = self._held.popleft()
            if len(frame) == self._frame_bytes:
                self._deliver(frame, arrival_s)
            else:
                self._handler.on_drop("config_changed")

    def _drop_held(self) -> None:
        while self._held:
            self._held.pop()
            self._handler.on_drop("config_changed")

    def _receive_other(self, frame: bytes, now_s: float) -> None:
        kind = read_prefix(frame).type
        if kind is FrameType.HEADER:
            self.header_frame = frame
        if kind not in (FrameType.CFG2, FrameType.CFG3) or self._only == (3 if kind is FrameType.CFG2 else 2):
            return
        try:
            config = self._reader.read(frame)
        except FrameError as error:
            self._pieces = []
            self._drop("bad_config", f"its configuration cannot be read: {error}")
            if not isinstance(error, MissingPiece):
                self._configured = self._configured and kind is not self._config_type
                self._stored = None
            self._want_config(now_s)
            return
        if kind is FrameType.CFG2 or int.from_bytes(frame[14:16], "big") in (WHOLE, FIRST_PIECE):
            self._pieces = []
        self._pieces.append(frame)
        if config is None:
            self._progress_s = self._commanded_s = now_s  # a long answer is on its way
        elif kind is self._config_type or not self._restates_layout(config):
            self._config_type, self.config_frames = kind, self._pieces
            self._answered = self._send is not None
            self._stored = self._stored and config
            self._adopt(config, now_s)

    def _restates_layout(self, config: Config) -> bool:
        """A device that sends both CFG-2 and CFG-3 must not make the names flip between short and long."""
        if not self._config_type or not self.layout or not self._configured or self._hold_until_s:
            return False
        return _outline(config) == _outline(self.layout.config)

    def _adopt(self, config: Config, now_s: float) -> None:
        if self.layout is None or config != self.layout.config:
            if self.layout:
                self._changed_s = now_s
            self._compile(config)
        if not self._configured:
            self._progress_s = now_s
        self._configured, self._wanting, self._asks, self._trouble = True, False, 0, ""
        self._release()
        if not self._started:
            self._started = True
            self._command(Command.DATA_ON, now_s)

    def _compile(self, config: Config) -> None:
        self.layout = Layout(config)
        self._frame_bytes = config.frame_bytes
        self._time_base_bytes = config.time_base.to_bytes(3, "big")
        self._read_change_bits, self._change_bits = self.layout.change_bits, b""
        self._stat_bytes, self._usual_head = self.layout.stat_bytes, b""
        self._handler.on_config(self.layout)

    def _rate_differs(self, now_s: float) -> bool:
        marked_s, oldest, frames = self._rate_mark
        if abs(now_s - marked_s) < RATE_CHECK_S or not self.layout:
            return False
        self._rate_mark = (now_s, self._newest, self._frames)
        if not oldest:
            return False
        span_s = self.layout.decode_time(self._newest) - self.layout.decode_time(oldest)
        expected = span_s * self.layout.config.rate_hz
        return abs(self._frames - frames - expected) > max(0.15 * expected, 1.5)

    def _want_config(self, now_s: float) -> None:
        if self._send and not self._wanting:
            self._wanting = True
            if abs(now_s - self._asked_s) >= ANSWER_S:
                self._ask(now_s)

    def _ask(self, now_s: float) -> None:
        # CFG-3 is the last resort unless it has served before: some devices hang up when asked for it.
        usual, other = Command.SEND_CFG2, Command.SEND_CFG3
        if self._only == 3 or (not self._only and self._config_type is FrameType.CFG3):
            usual, other = other, usual
        self._asked_s = now_s
        self._asks += self._wanting
        self._command(other if self._asks % 3 == 0 and self._wanting and not self._only else usual, now_s)

    def _command(self, command: Command, now_s: float) -> None:
        if self._send:
            self._commanded_s = now_s
            self._send(command)
