"""One source as the gateway sees it: what its client reports, and the counts that operators watch."""

import logging
import math
from collections import Counter
from collections.abc import Callable

from wadc.c37118 import Client, Config, FrameError, Handler, Layout, load_config
from wadc.gateway.intake.traits import StreamTraits, TraitWatch
from wadc.gateway.intake.usage import PointFindings, Usage
from wadc.gateway.messages.status import SourceStatus
from wadc.site import Source
from wadc.support.errors import BadInput
from wadc.support.tls import Keyring

log = logging.getLogger(__name__)

WATCH_AGAIN_S = 10.0
CATCHING_UP_S = 0.5  # more than a link's delay wavers between two reviews

Received = tuple[str, Layout, bytes, float]  # the source's name, its layout then, a data frame and its arrival


def stored_config(source: Source) -> Config | None:
    if source.config_file is None:
        return None
    where = f"[[source]] {source.name!r} config_file"
    try:
        config = load_config(source.config_file)
    except (OSError, FrameError) as error:
        raise BadInput(f"{where}: {error}") from None
    if config.idcode != source.idcode:
        raise BadInput(f"{where}: {source.config_file} is for IDCODE {config.idcode}, not {source.idcode}")
    return config


def connection(source: Source) -> str:
    """A source keeps its client across a reload while this stays the same."""
    return source.model_dump_json(exclude={"name", "monitor_all", "ignore_time_quality", "use_modified_data"})


def make_client(source: Source, handler: Handler, keyring: Keyring) -> Client:
    return Client(
        source.url,
        source.idcode,
        handler,
        config=stored_config(source),
        interface=source.interface,
        senders=source.senders,
        listen_only=source.listen_only,
        backup_urls=source.backup_urls,
        tls=keyring,
    )


class Feed:
    """The handler of a `c37118.Client`. No other feed ever has its `number`."""

    def __init__(
        self,
        number: int,
        source: Source,
        on_config: Callable[["Feed"], None],
        on_data: Callable[["Feed", bytes, float], None],
        keyring: Keyring,
    ) -> None:
        self._keyring = keyring
        self.number, self.source, self._on_config, self._on_data = number, source, on_config, on_data
        self.status = SourceStatus(source.name)
        self.layout: Layout | None = None
        self.link_detail = "connecting"
        self.traits = StreamTraits()
        self.watch: TraitWatch | None = None  # while the traits are being found
        self.copy_to: Callable[[Received], None] | None = None
        self._usage, self._lost, self._watched_s = Usage(self.status), Counter[str](), -math.inf
        self._client: Client | None = None
        self._reviewed_delay_s = math.inf

    @property
    def is_catching_up(self) -> bool:
        """Whether it replays history, and has gained on the present since the last review."""
        return (self.status.delay_s or 0.0) < self._reviewed_delay_s - CATCHING_UP_S

    def client(self) -> Client:
        """Always the same one. The first call may read the disk, and raise BadInput."""
        self._client = self._client or make_client(self.source, self, self._keyring)
        return self._client

    def gather(self, seconds: float) -> None:
        if self._client:
            self._client.gather_s = seconds

    def retire(self) -> None:
        """Its client may yet deliver something before it has ended."""
        self._on_config, self._on_data, self.copy_to = lambda feed: None, lambda feed, frame, arrival_s: None, None

    def on_config(self, layout: Layout) -> None:
        config = layout.config
        self.layout, self.status.stations, self.status.rate_hz = layout, len(config.stations), config.rate_hz
        log.info("%s: %g frames/s, stations: %d", self.source.name, config.rate_hz, len(config.stations))
        for warning in config.warnings():
            log.warning("%s: %s", self.source.name, warning)
        self.traits = StreamTraits()
        self.watch = TraitWatch(layout, self.traits)
        self._on_config(self)

    def on_data(self, frame: bytes, arrival_s: float) -> None:
        self.status.frames += 1
        self.status.last_frame_s = arrival_s
        self._on_data(self, frame, arrival_s)
        if self.watch:
            self.watch.add(frame)
        if self.copy_to and self.layout:
            self.copy_to((self.source.name, self.layout, frame, arrival_s))

    def on_drop(self, reason: str) -> None:
        self.status.dropped[reason] = self.status.dropped.get(reason, 0) + 1

    def on_link(self, up: bool, detail: str) -> None:
        if (up, detail) != (self.status.connected, self.link_detail):
            log.log(
                logging.INFO if up else logging.WARNING,
                "%s: link %s: %s",
                self.source.name,
                "up" if up else "down",
                detail,
            )
        self.status.connected, self.link_detail = up, detail

    def discard(self, reason: str) -> None:
        """Counts a frame that the client passed on, and that the gateway then could not use."""
        self._lost[reason] += 1
        self.on_drop(reason)

    def learn(self, now_s: float) -> None:
        """Takes the traits from a watch that is full."""
        assert self.watch and self.layout
        before, self.traits, self.watch, self._watched_s = self.traits, self.watch.traits(), None, now_s
        config, name = self.layout.config, self.source.name
        for (place, is_current), phasor in self.traits.phasors.items() - before.phasors.items():
            kind = "current" if is_current else "voltage"
            log.info("%s: %s: by its data, the live %s is %r", name, config.stations[place].name, kind, phasor)
        for place, (stride, _) in self.traits.cadences.items() - before.cadences.items():
            log.info("%s: %s: it sends %.4g frames/s", name, config.stations[place].name, config.rate_hz / stride)

    def review(self, now_s: float, elapsed_s: float, findings: PointFindings) -> None:
        lost, self._lost = self._lost, Counter()
        self._reviewed_delay_s = self.status.delay_s or math.inf
        self._usage.review(elapsed_s, findings, lost, self.link_detail)
        if findings.faults and self.layout and not self.watch and abs(now_s - self._watched_s) > WATCH_AGAIN_S:
            self.watch = TraitWatch(self.layout, self.traits, findings.faults)  # one may be back, and different
