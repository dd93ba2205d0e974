"""The frame path's end of an `[[output]]`: it hands on copies of the frames, and the gateway's own values."""

import logging
import math
import time

from wadc.c37118 import Config
from wadc.gateway.intake.copies import CopySender
from wadc.gateway.intake.feed import Received
from wadc.gateway.messages.status import OutputStatus, Status
from wadc.gateway.serve.points import Sample, driven_actuators
from wadc.gateway.serve.stream.concentrator import OutputTerms
from wadc.gateway.serve.stream.own_station import OwnInstant
from wadc.gateway.serve.stream.server import OutputUpdate, SlowClient
from wadc.gateway.service.part import PartContext, Setpoints
from wadc.gateway.service.server_link import ServerLink
from wadc.site import Site
from wadc.site.output import OutputStream

NOTE_S = 60.0  # between two journal entries about slow clients


class OutputLink(ServerLink):
    NAME, TARGET, TABLE = "output", "wadc.gateway.serve.stream.server:serve", "[output]"
    BACKLOG_BYTES = 16_000_000

    def __init__(self, settings: tuple[OutputStream], context: PartContext) -> None:
        super().__init__(settings, context)
        (self._table,) = settings
        self._copies, self._samples = CopySender(self._is_wanted), list[Sample]()
        self._told: Site | None = None  # whose terms the process has
        self._status, self._shed, self._noted_s = OutputStatus(self._table.listen), 0, -math.inf

    @classmethod
    def wanted(cls, site: Site) -> list[tuple[OutputStream]]:
        return [(table,) for table in site.outputs]

    def on_frames(self, frames: list[Received], setpoints: list[Setpoints]) -> None:
        site, samples, self._samples = self.context.site, self._samples, []
        if not self.listening:
            return
        self._copies.add(frames)
        count, update = self._copies.frames, OutputUpdate(time.time(), None, self._copies.take(), samples)
        if site is not self._told:
            update.terms, self._told = _terms(site), site
        if site.gateway.mode == "control":  # otherwise nothing is written, as the samples say
            names = [actuator.name for actuator in site.actuators]
            for stamp_s, sent, delivered in setpoints:
                pairs = zip(sent.tolist(), delivered.tolist(), strict=False)
                update.instants.append(OwnInstant(stamp_s, dict(zip(names, pairs, strict=False))))
        if not self.child.send(update):
            self._shed += count
            self._start_afresh()

    def on_status(self, status: Status) -> None:
        self._samples.append(Sample.of(status))

    def report(self, status: Status) -> None:
        down = OutputStatus(self._table.listen, detail="its process is not serving")
        status.outputs.append(self._status if self.listening else down)
        status.restarts[self.NAME] = status.restarts.get(self.NAME, 0) + self.child.restarts
        status.shed["output frames"] = status.shed.get("output frames", 0) + self._shed

    def on_start(self) -> None:
        super().on_start()
        self._start_afresh()

    def on_message(self, message: object) -> None:
        if isinstance(message, OutputStatus):
            if message.detail not in ("", self._status.detail):
                self._note(message.detail)
            self._status = message
        elif isinstance(message, SlowClient) and time.monotonic() - self._noted_s > NOTE_S:
            self._noted_s = time.monotonic()
            self._note(f"the client {message.address} did not keep up, and was dropped")

    def _note(self, text: str) -> None:
        self.context.note(time.time(), "output", f"{self._table.listen}: {text}", logging.WARNING)

    def _start_afresh(self) -> None:
        self._copies.start_afresh()
        self._told = None

    def _is_wanted(self, config: Config) -> bool:
        chosen = self._table.stations
        return chosen is None or not set(chosen).isdisjoint(station.name for station in config.stations)


def _terms(site: Site) -> OutputTerms:
    trusted = frozenset(source.name for source in site.sources if source.ignore_time_quality)
    return OutputTerms([source.name for source in site.sources], trusted, [name for name, _ in driven_actuators(site)])
