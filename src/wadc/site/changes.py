"""What differs between two sites, by the keys of the file."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from wadc.site.schema import Site


class KeyChange(NamedTuple):
    """A key is named like `control.band_hz` or `actuator.G1.limit_mw`. A table that comes or goes is one change."""

    key: str
    before: Any
    after: Any

    def __str__(self) -> str:
        if isinstance(self.before, dict) or isinstance(self.after, dict):
            return f"{self.key}: {'removed' if self.after is None else 'added'}"
        before, after = ("not set" if value is None else repr(value) for value in self[1:])
        return f"{self.key}: {before} -> {after}"


def changes(before: Site, after: Site) -> list[KeyChange]:
    return list(
        between("", before.model_dump(mode="json", by_alias=True), after.model_dump(mode="json", by_alias=True))
    )


def between(key: str, before: Any, after: Any) -> Iterator[KeyChange]:
    """The same for any part of two sites, as plain values."""
    if before == after:
        return
    if isinstance(before, list) and isinstance(after, list) and all(isinstance(each, dict) for each in before + after):
        before, after = _by_name(before), _by_name(after)
        orders = [name for name in before if name in after], [name for name in after if name in before]
        if orders[0] != orders[1]:
            yield KeyChange(f"{key} (order)", *orders)
    if isinstance(before, dict) and isinstance(after, dict):
        for name in before | after:
            yield from between(f"{key}.{name}" if key else name, before.get(name), after.get(name))
    else:
        yield KeyChange(key, before, after)


def _by_name(tables: list[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    return {each.get("name") or each.get("generator") or str(k): each for k, each in enumerate(tables, 1)}
