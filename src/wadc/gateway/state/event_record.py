"""An event record: where the pipeline stood, every call that it then got, and what it answered."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wadc.gateway.messages.feedback import UNITS, FeedbackSignal
from wadc.gateway.messages.instant import COLUMNS
from wadc.gateway.state.arrays import load_arrays, save_arrays
from wadc.support.checkpoint import Arrays, nest, unnest
from wadc.support.errors import BadInput
from wadc.support.stored import Document, Format

SUFFIX = ".npz"
STEP, IDLE, COMMAND = range(3)
TRIP, MANUAL = "trip", "manual"
LAST_TIME_S = 2.0**33


def call_type(actuators: int) -> np.dtype:
    """A row for each call: its kind and time, the `Feedback` that came with it, and the setpoints after it."""
    each = (actuators,)
    return np.dtype(
        [
            *(("kind", "u1"), ("now_s", "<f8")),
            *(("available", "?", each), ("delivered_mw", "<f8", each), ("delivered_at_s", "<f8", each)),
            *(("permitted", "?"), ("transit_s", "<f8"), ("headroom", "<f8", (2, actuators))),
            *(("mw", "<f8", each), ("enabled", "?", each)),
        ]
    )


def frame_type(machines: int) -> np.dtype:
    """A row for each STEP: its `Instant`."""
    return np.dtype(
        [("tick", "<i8"), ("values", "<f8", (machines, COLUMNS)), ("quality", "u1", (machines,)), ("arrival_s", "<f8")]
    )


def _add_headroom(record: Document) -> Document:
    """Version 2 added the headroom to each call. Before, nothing but their limits held the actuators back."""
    if (stored := record["arrays"].get("calls")) is None:
        return record
    calls = np.zeros(len(stored), call_type(len(record["take"]["actuators"])))
    old_names = [name for name in calls.dtype.names or () if name != "headroom"]
    _require(stored.dtype == [(name, calls.dtype[name]) for name in old_names])
    calls[old_names], calls["headroom"] = stored, [[-np.inf], [np.inf]]
    return record | {"arrays": record["arrays"] | {"calls": calls}}


FORMAT = Format("wadc-event", migrations=(_add_headroom,))


class Trigger(NamedTuple):
    time_s: float
    kind: str
    text: str


class Change(NamedTuple):
    """The supervisor entered this state."""

    time_s: float
    state: str
    reason: str


class Order(NamedTuple):
    """A row for each COMMAND. `design` counts into `Event.designs`."""

    kind: str
    text: str
    design: int | None
    step_s: float


@dataclass
class PipelineRecord:
    """The pipeline's part of a record. A gateway that monitors no machines has none."""

    rate_hz: float
    generators: list[str]  # or, on a field site, the points of its feedback signals
    actuators: list[str]
    checkpoint: Arrays
    calls: np.ndarray
    frames: np.ndarray
    orders: list[Order]
    designs: list[np.ndarray]  # `Design.to_array()`
    changes: list[Change]
    feedback: list[FeedbackSignal] = field(default_factory=list)  # on a field site

    @property
    def order_times_s(self) -> list[float]:
        return self.calls["now_s"][self.calls["kind"] == COMMAND].tolist()


@dataclass
class SignalRecord:
    names: list[str]
    units: list[str]
    time_s: np.ndarray
    values: np.ndarray  # [samples, signals]


@dataclass
class Event:
    triggers: list[Trigger]
    site: str  # the site file's tables as JSON, with every default filled in
    nominal_hz: float
    release: str
    complete: bool = True  # false if it stops short of the time after its trigger
    take: PipelineRecord | None = None
    signals: SignalRecord | None = None
    path: Path = field(default_factory=Path)

    @property
    def main(self) -> Trigger:
        """The trip if there is one, or else the first."""
        return next((trigger for trigger in self.triggers if trigger.kind == TRIP), self.triggers[0])


def save_event(path: Path, event: Event) -> None:
    header: dict[str, Any] = {"triggers": event.triggers}
    header |= {"nominal_hz": event.nominal_hz, "release": event.release, "complete": event.complete}
    arrays = {"site": np.frombuffer(event.site.encode(), np.uint8)}
    if take := event.take:
        header["take"] = {
            key: getattr(take, key) for key in ("rate_hz", "generators", "actuators", "orders", "changes", "feedback")
        }
        arrays |= {"calls": take.calls, "frames": take.frames} | nest("checkpoint", take.checkpoint)
        arrays |= {f"design.{number}": design for number, design in enumerate(take.designs)}
    if signals := event.signals:
        header["signals"] = {"names": signals.names, "units": signals.units}
        arrays |= {"signals.time_s": signals.time_s, "signals.values": signals.values}
    save_arrays(path, arrays, FORMAT, header=header, compress=True)


def load_triggers(path: Path) -> list[Trigger]:
    """Quick, since it reads only the header."""
    header = load_arrays(path, FORMAT, with_arrays=False)
    try:
        triggers = [Trigger(float(time_s), str(kind), str(text)) for time_s, kind, text in header["triggers"]]
        _require(0 <= triggers[0].time_s < LAST_TIME_S)
    except (ValueError, LookupError, TypeError):
        raise BadInput(f"{path}: the parts of this event record do not fit together") from None
    return triggers


def chief_trigger(triggers: list[Trigger]) -> Trigger:
    """The one by which a record is listed: a trip, or else an operator's, or else the first."""
    return min(triggers, key=lambda trigger: (trigger.kind != TRIP, trigger.kind != MANUAL))


def load_event(path: Path) -> Event:
    header = load_arrays(path, FORMAT)
    arrays = header["arrays"]
    try:
        triggers = [Trigger(float(time_s), str(kind), str(text)) for time_s, kind, text in header["triggers"]]
        site = arrays["site"].tobytes().decode()
        _require(0 <= triggers[0].time_s < LAST_TIME_S and isinstance(json.loads(site), dict))
        take = _take(header["take"], arrays) if "take" in header else None
        signals = _signals(header["signals"], arrays) if "signals" in header else None
        _require(bool(take or signals))
        facts = float(header["nominal_hz"]), str(header["release"]), bool(header["complete"])
    except (ValueError, LookupError, TypeError, RecursionError):
        raise BadInput(f"{path}: the parts of this event record do not fit together") from None
    return Event(triggers, site, *facts, take, signals, path)


def _take(header: dict[str, Any], arrays: Arrays) -> PipelineRecord:
    designs = unnest("design", arrays)
    take = PipelineRecord(
        float(header["rate_hz"]),
        [str(name) for name in header["generators"]],
        [str(name) for name in header["actuators"]],
        unnest("checkpoint", arrays),
        arrays["calls"],
        arrays["frames"],
        [Order(str(kind), str(text), design, float(step_s)) for kind, text, design, step_s in header["orders"]],
        [designs[str(number)] for number in range(len(designs))],
        [Change(float(time_s), str(state), str(reason)) for time_s, state, reason in header["changes"]],
        [FeedbackSignal(str(name), kind, bool(current)) for name, kind, current in header.get("feedback", ())],
    )
    _require(
        take.calls.dtype == call_type(len(take.actuators)) and take.frames.dtype == frame_type(len(take.generators))
    )
    _require(all(each.kind in UNITS for each in take.feedback))
    counts = np.bincount(take.calls["kind"], minlength=3)
    _require(len(counts) == 3 and (counts[STEP], counts[COMMAND]) == (len(take.frames), len(take.orders)))
    _require(all(order.design in (None, *range(len(designs))) for order in take.orders) and 0 < take.rate_hz <= 1000)
    return take


def _signals(header: dict[str, Any], arrays: Arrays) -> SignalRecord:
    names, units = ([str(text) for text in header[key]] for key in ("names", "units"))
    time_s, values = arrays["signals.time_s"], arrays["signals.values"]
    _require(values.shape == (len(time_s), len(names)) and len(units) == len(names) and values.size > 0)
    return SignalRecord(names, units, time_s.astype(float), values.astype(float))


def _require(holds: bool) -> None:
    if not holds:
        raise ValueError
