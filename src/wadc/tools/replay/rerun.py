"""An event record through the pipeline again. Nothing here can reach an actuator."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from wadc.controller.runtime.design import Design
from wadc.gateway.loop.pipeline import Command, Feedback, Pipeline
from wadc.gateway.messages.instant import Instant
from wadc.gateway.state.event_record import COMMAND, STEP, Change, Event, PipelineRecord
from wadc.site import Site
from wadc.site.stored import rebuild
from wadc.support.errors import BadInput

SAME_MW = 1e-6  # another processor may round differently
# The pipeline reads no other tables, and of these neither addresses nor channel names.
TABLES = ("supervisor", "generator", "actuator")
WIRING = {"url", "unit", "connect_delay_s", "own_connection", "registers"}
WIRING |= {"station", "station_idcode", "voltage", "current"}


@dataclass(frozen=True)
class Replay:
    mw: np.ndarray  # [calls, actuators]
    speed_rad_s: np.ndarray  # [frames, points]
    changes: list[Change]
    error_mw: float
    first_difference_s: float | None
    changed_keys: list[str]  # in which the site differs from the one that was recorded

    @property
    def same(self) -> bool:
        return self.first_difference_s is None


def verdict(replay: Replay, trigger_s: float) -> str:
    if replay.first_difference_s is None:
        closeness = f"to within {replay.error_mw:.2g}" if replay.error_mw else "exactly"
        return f"The replay gives the recorded states and setpoints {closeness}."
    return (
        f"The replay differs from the record from {replay.first_difference_s - trigger_s:+.2f} s on, "
        f"by up to {replay.error_mw:.3g} in a setpoint's unit."
    )


def recorded_site(event: Event) -> Site:
    try:
        return rebuild(Site, json.loads(event.site))
    except KeyError as key:
        raise BadInput(f"{event.path}: the site that it keeps has no {key}") from None


def designs(event: Event) -> list[Design]:
    try:
        return [Design.from_array(stored) for stored in event.take.designs] if event.take else []
    except BadInput as error:
        raise BadInput(f"{event.path}: {error}") from None


def replay(event: Event, site: Site) -> Replay:
    """With this site's settings, but in the mode that the gateway was in."""
    take, then = event.take, recorded_site(event)
    assert take is not None
    _check_names(
        "[[generator]]",
        [generator.name for generator in site.generators],
        [] if take.feedback else take.generators,
        event,
    )
    _check_names("[[actuator]]", [actuator.name for actuator in site.actuators], take.actuators, event)
    pipeline = Pipeline(site.model_copy(update={"gateway": then.gateway}), take.rate_hz, feedback=take.feedback)
    known = designs(event)
    try:
        pipeline.restore(take.checkpoint)
    except (ValueError, KeyError, TypeError) as error:
        raise BadInput(f"{event.path}: its checkpoint, from wadc {event.release}, cannot be used: {error}") from None
    mw, enabled, speed_rad_s, changes = _run(pipeline, take, known)

    error_mw = np.abs(mw - take.calls["mw"])
    differing = ~(error_mw <= SAME_MW).all(axis=1) | (enabled != take.calls["enabled"]).any(axis=1)
    moments_s = take.calls["now_s"][differing].tolist()
    moments_s += [time_s for time_s, _ in {c[:2] for c in changes[1:]} ^ {c[:2] for c in take.changes[1:]}]
    worst_mw = float(error_mw.max(initial=0.0))
    return Replay(mw, speed_rad_s, changes, worst_mw, min(moments_s, default=None), _changed_keys(then, site))


def _run(
    pipeline: Pipeline, take: PipelineRecord, known: list[Design]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[Change]]:
    mw, enabled = np.zeros_like(take.calls["mw"]), np.zeros_like(take.calls["enabled"])
    speed_rad_s = np.zeros((len(take.frames), len(take.generators)))
    frames, orders, supervisor = enumerate(take.frames), iter(take.orders), pipeline.supervisor
    changes = [Change(opening.time_s, str(supervisor.state), supervisor.reason) for opening in take.changes[:1]]
    for index, call in enumerate(take.calls):
        now_s, before = float(call["now_s"]), supervisor.state
        available, delivered_mw, read_s = (call[key].copy() for key in ("available", "delivered_mw", "delivered_at_s"))
        permitted, transit_s = bool(call["permitted"]), float(call["transit_s"])
        feedback = Feedback(available, delivered_mw, read_s, permitted, transit_s, call["headroom"].copy())
        if call["kind"] == STEP:
            row, frame = next(frames)
            values, quality = frame["values"].copy(), frame["quality"].copy()
            pipeline.step(Instant(int(frame["tick"]), values, quality, float(frame["arrival_s"])), now_s, feedback)
            speed_rad_s[row] = pipeline.sensing.rotors.speed_rad_s
        elif call["kind"] == COMMAND:
            kind, text, number, step_s = next(orders)
            design = None if number is None else known[number]
            pipeline.command(Command(kind, text, design, step_s), now_s)  # type: ignore[arg-type]
        else:
            pipeline.idle(now_s, feedback)
        mw[index], enabled[index] = pipeline.output.setpoints, pipeline.output.enabled
        if supervisor.state != before:
            changes.append(Change(now_s, str(supervisor.state), supervisor.reason))
    return mw, enabled, speed_rad_s, changes


def _check_names(table: str, now: list[str], then: list[str], event: Event) -> None:
    if now != then:
        raise BadInput(
            f"{event.path} was recorded with {table} tables for {then}, and the site file has {now}; "
            "without --site, the settings stored in the record are used"
        )


def _settings(site: Site) -> dict[str, Any]:
    tables = site.model_dump(by_alias=True, include={"supervisor", "generators", "actuators"})
    flat: dict[str, Any] = {}
    for name in TABLES:
        for table in tables[name] if isinstance(tables[name], list) else [tables[name]]:
            owner = table.get("name") or table.get("generator") or ""
            flat |= {f"{name} {owner}".strip() + f": {key}": table[key] for key in table.keys() - WIRING}
    return flat


def _changed_keys(then: Site, now: Site) -> list[str]:
    old, new = _settings(then), _settings(now)
    return [f"{key} was {old.get(key)}, is {new[key]}" for key in sorted(new) if old.get(key) != new[key]]
