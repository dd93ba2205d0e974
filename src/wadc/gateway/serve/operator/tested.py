"""Stored results of `wadc test-actuator`. A pass holds for the settings that it was made with, and for no others."""

import hashlib
import os
import re
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from wadc.gateway.serve.operator.console import NoGateway, ask
from wadc.gateway.state.folder import StateFolder, make_folders
from wadc.gateway.state.layout import StatePaths
from wadc.site import Actuator, Site
from wadc.support.errors import BadInput, JobFailed
from wadc.support.json import plain
from wadc.support.stored import Document, Format
from wadc.support.text import utc

FORMAT = Format("wadc-actuator-test")
# Limits and the ramp rate may change without a new test; so may the damping, which the test does not use.
GENERATOR_KEYS = {"station", "station_idcode", "voltage", "current", "rating_mva", "rated_kv", "inertia_s"}
GENERATOR_KEYS |= {"transient_reactance_pu", "step_up"}
UNTESTED_REGISTERS = {"available_values", "headroom_table", "headroom_up_address", "headroom_down_address"}


def settings(site: Site, actuator: Actuator) -> dict[str, Any]:
    """What a test vouches for. Keys at their defaults are left out, so that a later release may add some."""
    own = [generator for generator in site.generators if generator.name == actuator.generator]
    machine = own[0].model_dump(mode="json", include=GENERATOR_KEYS, exclude_defaults=True) if own else {}
    keys = actuator.register_map.model_dump(mode="json", exclude_defaults=True, exclude=UNTESTED_REGISTERS)
    registers = {
        f"registers.{k}": value for k, value in keys.items() if (k, value) != ("power_unit", actuator.quantity)
    }
    host, port, unit = actuator.device
    link = {"url": f"{host}:{port}", "unit": unit, "lag_s": actuator.lag_s, "dead_time_s": actuator.dead_time_s}
    link |= actuator.model_dump(include={"max_write_hz"}, exclude_defaults=True)
    return link | registers | machine


def result_path(site: Site, generator: str) -> Path:
    readable = re.sub(r"[^A-Za-z0-9_-]", "_", generator)[:40]
    digest = hashlib.sha256(generator.encode()).hexdigest()[:8]
    return StatePaths(site.gateway.state_dir).actuator_tests / f"{readable}-{digest}.json"


def prepare(site: Site) -> None:
    """Before any power is sent: the result must have somewhere to go."""
    layout = StatePaths(site.gateway.state_dir)
    try:
        if os.geteuid() == 0 and layout.root.exists() and layout.root.stat().st_uid != 0:
            raise JobFailed(f"run this as the owner of {layout.root}: root's files there would lock the service out")
        make_folders(layout)
        tempfile.TemporaryFile(dir=layout.actuator_tests).close()
    except OSError as error:
        raise JobFailed(
            f"cannot write in {layout.actuator_tests}: {error.strerror}; run this as the service's user"
        ) from None


def announce(site: Site, actuator: Actuator, who: str, what: str) -> None:
    """Before any power is sent: the journal must say so, on the disk."""
    try:
        fields = {"generator": actuator.name, "who": who}
        _journal(site, time.time(), f"{who} begins a test of the actuator of {actuator.name}: {what}", fields)
    except JobFailed as failure:
        raise JobFailed(f"nothing was sent, since the test cannot be journalled: {failure}") from None


def _journal(site: Site, time_s: float, text: str, fields: dict[str, Any]) -> None:
    """The journal belongs to a running gateway, if there is one."""
    try:
        ask(StatePaths(site.gateway.state_dir).socket, "note-test", {"text": text, "fields": fields})
    except NoGateway:
        with StateFolder(site.gateway.state_dir, site.record.max_disk_mb) as folder:
            folder.journal.write(time_s, "actuator_test", text, **fields)
            folder.sync_journal()


def save_result(
    site: Site, actuator: Actuator, time_s: float, who: str, faults: list[str], measured: dict[str, Any]
) -> Path:
    """A failure replaces an earlier pass, even on a full disk."""
    path, name = result_path(site, actuator.name), actuator.name
    result = {"generator": name, "who": who, "passed": not faults, "faults": faults, "measured": measured}
    try:
        if faults:
            path.unlink(missing_ok=True)
        FORMAT.save(path, plain({"time": utc(time_s), **result, "settings": settings(site, actuator)}))
    except OSError as error:
        raise JobFailed(f"cannot store the result in {path}: {error.strerror}") from None
    text = f"the actuator of {name} {f'failed its test: {faults[0]}' if faults else 'passed its test'}"
    with suppress(JobFailed):  # the result is stored, and its beginning is in the journal
        _journal(site, time_s, text, plain(result))
    return path


def _objection(site: Site, actuator: Actuator) -> str:
    def fault(result: Document) -> str:
        then, now = dict(result["settings"]), settings(site, actuator)
        if changed := sorted(key for key in then | now if then.get(key) != now.get(key)):
            return f"its test was made with another {', '.join(changed)}"
        return "" if result["passed"] is True else f"it failed its test of {result['time']}: {result['faults'][0]}"

    try:
        found = FORMAT.load(result_path(site, actuator.name), fault)
    except BadInput as error:
        return str(error)
    return "it has not been tested" if found is None else found


def untested(site: Site) -> list[str]:
    """Why arming is not allowed: a line for each actuator that lacks a passed test. Reads the disk."""
    objections = ((actuator.name, _objection(site, actuator)) for actuator in site.actuators if actuator.generator)
    return [f"the actuator of {name}: {objection}" for name, objection in objections if objection]
