"""One source as the gateway sees it: what its client reports, and the counts that operators watch."""

import logging
from collections.abc import Callable

from wadc.c37118 import Client, Config, FrameError, Handler, Layout, load_config
from wadc.gateway.messages.status import SourceStatus
from wadc.site import Source
from wadc.support.errors import BadInput

log = logging.getLogger(__name__)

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
    return source.model_dump_json(exclude={"name", "monitor_all", "ignore_time_quality"})


def make_client(source: Source, handler: Handler) -> Client:
    return Client(
        source.url,
        source.idcode,
        handler,
        config=stored_config(source),
        interface=source.interface,
        senders=source.senders,
        listen_only=source.listen_only,
        backup_urls=source.backup_urls,
    )


class Feed:
    """The handler of a `c37118.Client`. No other feed ever has its `number`."""

    def __init__(
        self,
        number: int,
        source: Source,
        on_config: Callable[["Feed"], None],
        on_data: Callable[["Feed", bytes, float], None],
    ) -> None:
        self.number, self.source, self._on_config, self._on_data = number, source, on_config, on_data
        self.status = SourceStatus(source.name)
        self.layout: Layout | None = None
        self.link_detail = "connecting"
        self.lost = 0  # frames that arrived and were of no use to anyone
        self.copy_to: Callable[[Received], None] | None = None
        self._counted = (0, 0)
        self._client: Client | None = None

    def client(self) -> Client:
        """Always the same one. The first call may read the disk, and raise BadInput."""
        self._client = self._client or make_client(self.source, self)
        return self._client

    def retire(self) -> None:
        """Its client may yet deliver something before it has ended."""
        self._on_config, self._on_data, self.copy_to = lambda feed: None, lambda feed, frame, arrival_s: None, None

    def on_config(self, layout: Layout) -> None:
        config = layout.config
        self.layout, self.status.stations, self.status.rate_hz = layout, len(config.stations), config.rate_hz
        log.info("%s: %g frames/s, stations: %d", self.source.name, config.rate_hz, len(config.stations))
        for warning in config.warnings():
            log.warning("%s: %s", self.source.name, warning)
        self._on_config(self)

    def on_data(self, frame: bytes, arrival_s: float) -> None:
        self.status.frames += 1
        self.status.last_frame_s = arrival_s
        self._on_data(self, frame, arrival_s)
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
        self.lost += reason not in ("redundant", "unused")
        self.on_drop(reason)

    def review(self, elapsed_s: float, faults: list[str], good_share: float) -> None:
        status, (frames, lost) = self.status, self._counted
        self._counted = status.frames, self.lost
        used = (status.frames - frames) - (self.lost - lost)
        share = min(1.0, elapsed_s / 5)
        completeness = used / (elapsed_s * status.rate_hz) if status.rate_hz else 0.0
        status.completeness = min(max(status.completeness + share * (completeness - status.completeness), 0.0), 1.0)
        status.quality = good_share if used > 0 else 0.0
        status.detail = "; ".join(faults[:3]) if faults and status.connected else self.link_detail
