"""The site file that wires a gateway to a fleet."""

import json
from pathlib import Path
from typing import Any

from wadc.emulator.fleet import Fleet
from wadc.emulator.streams import CURRENT, VOLTAGE
from wadc.support.errors import BadInput

MARK = "# Written by `wadc emulate --write-site`, which replaces it each time. Remove this line to keep your edits."
DEFAULT_WINDOW_S = 300


def site_text(
    fleet: Fleet,
    *,
    host: str = "127.0.0.1",
    listen: str = "127.0.0.1:9118",
    mode: str = "control",
    armed: bool = True,
) -> str:
    """`host` is the fleet's address as the gateway sees it, and `listen` that of the gateway's page."""
    host, conditions = f"[{host}]" if ":" in host else host, fleet.setup.conditions
    parts = [
        MARK,
        _table("[gateway]", mode=mode if fleet.devices else "monitor", listen=listen, state_dir="state"),
        _table("[estimator]", window_s=max(DEFAULT_WINDOW_S, round(fleet.history_s))),
        _table("[control]", start_armed=armed and mode == "control")
        + "  # true is for simulations only: it skips the actuator test and `wadc arm`",
        _table("[archive]", dir="archive", max_disk_mb=1000),
    ]
    for stream in fleet.pmus.streams:
        parts.append(
            _table("[[source]]", name=stream.name, url=f"tcp://{host}:{stream.server.port}", idcode=stream.idcode)
        )
    for machine in () if fleet.grid.is_field else (fleet.grid.machines[i] for i in fleet.measured):
        parts.append(
            _table(
                "[[generator]]",
                name=machine.name,
                station=machine.name,
                voltage=VOLTAGE,
                current=CURRENT,
                rating_mva=machine.rating_mva,
                rated_kv=machine.rated_kv,
                inertia_s=machine.inertia_s,
                damping_pu=round(machine.damping_pu, 3),
                transient_reactance_pu=machine.transient_reactance_pu,
            )
        )
    for i, device in fleet.devices.items():
        actuator, url = fleet.grid.actuators[i], f"modbus://{host}:{device.port}"
        keys = {"url": url, actuator.limit_key: float(fleet.limits_mw[i])}
        if actuator.kind == "shaft":
            timing = {"dead_time_s": conditions.dead_time_s} if conditions.dead_time_s else {}
            parts.append(
                _table("[[actuator]]", generator=actuator.name, **keys, unit=1, lag_s=conditions.lag_s, **timing)
            )
        else:  # `wadc identify` measures the rest
            parts.append(_table("[[actuator]]", name=actuator.name, **keys))
    return "\n\n".join(parts) + "\n"


def check_replaceable(path: Path) -> None:
    """A site file that someone else wrote may describe a real substation."""
    try:
        if path.exists() and not (path.is_file() and path.read_bytes()[: len(MARK)] in (MARK.encode(), b"")):
            raise BadInput(f"{path} exists and is not the emulator's own, so it is left alone; choose another name")
    except OSError as error:
        raise BadInput(f"{path} cannot be read: {error.strerror}") from None


def write_site(path: Path, text: str) -> None:
    """Whole or not at all, since a gateway may be waiting for the file to appear."""
    check_replaceable(path)
    draft = path.with_name(f".{path.name}.part")
    try:
        draft.write_text(text, encoding="utf-8")
        draft.replace(path)
    except OSError as error:
        raise BadInput(f"{path} cannot be written: {error.strerror}") from None


def _table(heading: str, **values: Any) -> str:
    # For printable text, numbers and booleans, JSON's spelling is also TOML's.
    return "\n".join([heading, *(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in values.items())])
