"""Stored results of `wadc test-actuator`. A pass holds for the settings that it was made with, and for no others."""

import hashlib
import os
import re
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

from wadc.gateway.serve.operator.client import NoGateway, ask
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


def settings(site: Site, actuator: Actuator) -> dict[str, Any]:
    """What a test vouches for. Keys at their defaults are left out, so that a later release may add some."""
    own = [generator for generator in site.generators if generator.name == actuator.generator]
    machine = own[0].model_dump(mode="json", include=GENERATOR_KEYS, exclude_defaults=True) if own else {}
    timing = {"lag_s": actuator.lag_s, "dead_time_s": actuator.dead_time_s}
    timing |= actuator.model_dump(include={"max_write_hz"}, exclude_defaults=True)
    return actuator.endpoint.settings(actuator.quantity) | timing | machine


def tables_digest(site: Site) -> str:
    """Equal for two sites whose actuators are the same in every key."""
    tables = "".join(each.model_dump_json(exclude_defaults=True) for each in site.actuators)
    return hashlib.sha256(tables.encode()).hexdigest()


def result_path(site: Site, generator: str) -> Path:
    readable = re.sub(r"[^A-Za-z0-9_-]", "_", generator)[:40]
    digest = hashlib.sha256(generator.encode()).hexdigest()[:8]
    return StatePaths(site.gateway.state_dir).actuator_tests / f"{readable}-{digest}.json"


def prepare(site: Site) -> None:
    """Before any power is sent: the result must have somewhere to go."""
    from wadc.gateway.state.folder import make_folders  # it brings NumPy, which `wadc check` does without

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


def journal(site: Site, text: str, fields: dict[str, Any]) -> None:
    """For a test outside the gateway. The journal belongs to a running gateway, if there is one."""
    try:
        ask(StatePaths(site.gateway.state_dir).socket, "note-test", {"text": text, "fields": fields})
    except NoGateway:
        from wadc.gateway.state.folder import StateFolder

        with StateFolder(site.gateway.state_dir, site.record.max_disk_mb) as folder:
            folder.journal.write(time.time(), "actuator_test", text, **fields)
            folder.sync_journal()


def save_result(
    site: Site, actuator: Actuator, time_s: float, who: str, faults: list[str], measured: dict[str, Any]
) -> None:
    """A failure replaces an earlier pass, even on a full disk."""
    path, name = result_path(site, actuator.name), actuator.name
    result = {"generator": name, "who": who, "passed": not faults, "faults": faults, "measured": measured}
    try:
        if faults:
            path.unlink(missing_ok=True)
        FORMAT.save(path, plain({"time": utc(time_s), **result, "settings": settings(site, actuator)}))
    except OSError as error:
        raise JobFailed(f"cannot store the result in {path}: {error.strerror}") from None


class Result(NamedTuple):
    lack: str  # why it is no pass for the actuator as it is now, or empty
    failed_at: str = ""  # when it failed with those settings, if so


def read_result(site: Site, actuator: Actuator) -> Result:
    def judged(result: Document) -> Result:
        then, now = dict(result["settings"]), settings(site, actuator)
        if changed := sorted(key for key in then | now if then.get(key) != now.get(key)):
            return Result(f"its test was made with another {', '.join(changed)}")
        if result["passed"] is True:
            return Result("")
        return Result(f"it failed its test of {result['time']}: {result['faults'][0]}", str(result["time"]))

    try:
        return FORMAT.load(result_path(site, actuator.name), judged) or Result("it has not been tested")
    except BadInput as error:
        return Result(str(error))


def lacking_tests(site: Site) -> dict[str, str]:
    """For each actuator that has no passed test: why. Reads the disk."""
    return {each.name: lack for each in site.actuators if (lack := read_result(site, each).lack)}
