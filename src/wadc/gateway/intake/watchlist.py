"""What a site monitors beside its machines: its [[signal]] tables, and whole stations as their streams show them."""

from wadc.c37118 import Layout, Station
from wadc.gateway.intake import signals
from wadc.site import Site, Source


class Watchlist:
    def __init__(self, site: Site) -> None:
        self._site, self.listed = site, [signals.from_site(signal) for signal in site.signals]
        points = [point for each in self.listed for point in (each.point, each.reference) if point]
        self._named = {each.station for each in site.generators} | {point.station for point in points}
        self._stations: dict[tuple[str, int], Station] = {}  # those that are monitored whole

    def note(self, source: Source, layout: Layout) -> None:
        stations, whole = layout.config.stations, source.monitor_all
        whole = whole or (whole is None and not any(station.name in self._named for station in stations))
        for station in stations:
            if whole or station.name in self._site.control.signals:
                self._stations.setdefault((station.name, station.idcode), station)

    def whole_stations(self) -> list[signals.Watched]:
        taken = [each.name for each in self._site.generators] + [each.point.name for each in self.listed]
        return signals.from_stations(list(self._stations.values()), taken)

    def all(self) -> list[signals.Watched]:
        return self.listed + self.whole_stations()
