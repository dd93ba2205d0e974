"""The analyst's process. It keeps its windows on disk, so that a restart has estimates at once."""

import logging
import math
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from wadc.controller.runtime.design import Design
from wadc.estimator import ModeMeter
from wadc.gateway.host import logs
from wadc.gateway.host.processes import ParentLink
from wadc.gateway.messages.assessment import Alive, Reload, Reloaded, Setup, TakeWindow
from wadc.gateway.messages.commissioning import Commissioned, ProbeOrder
from wadc.gateway.state.layout import StatePaths
from wadc.gateway.state.probes import was_probed
from wadc.gateway.worker.analyst import Analyst
from wadc.gateway.worker.window_file import load_window, save_window
from wadc.site import Site
from wadc.support.checkpoint import Arrays
from wadc.support.errors import BadInput
from wadc.support.jit import COMPILING, when_compiling

log = logging.getLogger(__name__)

BEAT_S = 1.0
SAVE_S = 30.0
SAVE_BYTES_S = 200_000  # a large window is saved less often, to spare a flash disk
MAX_READ_S = 2.0  # of taking blocks in before an estimate has its turn


def work(channel: ParentLink, site: Site, layout: StatePaths, frozen: Design | None) -> None:
    logs.configure(site.gateway.log_format, site.gateway.log_level)
    threadpool_limits(1)
    when_compiling(lambda: log.info("%s: %s", "worker", COMPILING))
    _compile()
    analyst = Analyst(site, frozen, _load(layout.window))
    beat_s, save_at_s, made_s = -math.inf, time.monotonic() + SAVE_S / 2, None
    try:
        channel.send(Alive())
        while True:
            reload = _take_in(channel, analyst, layout)
            if isinstance(reload, TakeWindow):
                analyst = Analyst(site, frozen, _load(layout.copied_window))
                layout.copied_window.unlink(missing_ok=True)
            elif reload:
                site, frozen = reload.site, reload.frozen
                analyst.follow_site(reload)
                channel.send(Reloaded(reload.number))
                logging.getLogger("wadc").setLevel(reload.site.gateway.log_level.upper())
                layout, save_at_s = StatePaths(layout.root, reload.site.record.max_disk_mb), -math.inf
            if news := analyst.planning and analyst.planning.follow_probe():
                channel.send(news)
            if analyst.due:
                assessment = analyst.assess()
                channel.send(assessment)
                if assessment.design and assessment.design.made_s != made_s:
                    made_s, save_at_s = assessment.design.made_s, -math.inf
            if time.monotonic() >= save_at_s:
                save_at_s = time.monotonic() + max(SAVE_S, _save(analyst, layout) / SAVE_BYTES_S)
            if time.monotonic() - beat_s >= BEAT_S:
                beat_s = time.monotonic()
                channel.send(Alive())
    except (EOFError, ConnectionError):
        _save(analyst, layout)


def _compile() -> None:
    meter = ModeMeter(["a", "b", "c"], 50, 60, units=["rad/s"] * 3)
    meter.push(0.0, np.random.default_rng(0).standard_normal((3000, 3)))
    meter.estimate()


def _take_in(channel: ParentLink, analyst: Analyst, layout: StatePaths) -> Reload | TakeWindow | None:
    """Up to a message that changes what the analyst rests on, if one comes."""
    waiting, until_s = channel.poll(BEAT_S), time.monotonic() + MAX_READ_S
    while waiting and time.monotonic() < until_s:
        message = channel.receive()
        if isinstance(message, Reload | TakeWindow):
            return message
        if isinstance(message, Setup):
            analyst.set_up(message)
        elif isinstance(message, Commissioned):
            analyst.commission(message)
        elif isinstance(message, ProbeOrder):
            channel.send(analyst.start_probe(message))
        elif not was_probed(layout.probes, message.start_s, message.end_s):
            analyst.push(message)
        waiting = channel.poll()
    return None


def _load(path: Path) -> Arrays:
    try:
        return load_window(path) if path.exists() else {}
    except BadInput as error:
        log.warning("%s; a new window begins", error)
        return {}


def _save(analyst: Analyst, layout: StatePaths) -> int:
    """Returns the bytes that it tried to write."""
    stored = analyst.snapshot()
    try:
        if stored:
            save_window(layout.window, stored, max_bytes=layout.budget_bytes("window"))
    except OSError as error:
        log.warning("%s: cannot be saved, so a restart would wait for a new window: %s", layout.window, error)
    return sum(array.nbytes for array in stored.values())
