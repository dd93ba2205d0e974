"""The sources' frames on their way to another process, each configuration going once, ahead of its frames."""

from collections.abc import Callable, Iterable, Iterator

from wadc.c37118 import Config, Layout
from wadc.gateway.intake.feed import Received
from wadc.gateway.intake.namesakes import Namesakes

Copy = tuple[str, Config | bytes, float]  # the source's name, a configuration or a data frame, and its arrival


class CopySender:
    def __init__(self, is_wanted: Callable[[Config], bool] = lambda config: True) -> None:
        self.frames = 0  # among the copies that wait
        self._is_wanted = is_wanted
        self._copies: list[Copy] = []
        self._layouts: dict[str, Layout] = {}
        self._wanted: dict[str, bool] = {}

    def add(self, frames: Iterable[Received]) -> None:
        for source, layout, frame, arrival_s in frames:
            if self._layouts.get(source) is not layout:
                self._layouts[source], self._wanted[source] = layout, self._is_wanted(layout.config)
                if self._wanted[source]:
                    self._copies.append((source, layout.config, arrival_s))
            if self._wanted[source]:
                self._copies.append((source, frame, arrival_s))
                self.frames += 1

    def take(self) -> list[Copy]:
        copies, self._copies, self.frames = self._copies, [], 0
        return copies

    def start_afresh(self) -> None:
        """For a new receiver, or one that has missed some copies."""
        self.take()
        self._layouts.clear()


class CopyReceiver:
    """In the layouts that it gives, no two PMUs have one name and IDCODE."""

    def __init__(self) -> None:
        self._namesakes = Namesakes()

    def frames(self, copies: Iterable[Copy]) -> Iterator[Received]:
        for source, content, arrival_s in copies:
            if isinstance(content, bytes):
                self._namesakes.look_at(source, content)
                yield source, self._namesakes.layouts[source], content, arrival_s
            else:
                self._namesakes.configure(source, content)
