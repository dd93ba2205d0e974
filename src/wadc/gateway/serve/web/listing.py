"""The journal and the event records for a browser: newest first, a page at a time, and searched by words."""

from collections.abc import Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

from wadc.gateway.state.journal import entries_before
from wadc.support.disk import numbered
from wadc.support.errors import BadInput
from wadc.support.json import plain
from wadc.support.text import utc

PAGE_ROWS = 100
MOST_SEARCHED = 5000  # for one answer, so that each comes quickly. The browser asks on from where it ended
STATE_LEVELS = {"tripped": "alarm", "paused": "warning"}
TROUBLES = ("self_check", "clock", "restart", "gap")  # kinds of entry that are always bad news

Row = dict[str, Any]
Placed = tuple[int, Row]  # an older row has a lower place


def events(folder: Path, before: float) -> Iterator[Placed]:
    for place, entry in entries_before(folder, before):
        yield place, event_row(entry)


def event_row(entry: Mapping[str, Any]) -> Row:
    """What a browser shows of a journal entry. Its `level` makes bad news stand out, and is otherwise empty."""
    level = entry.get("severity") or STATE_LEVELS.get(entry.get("state", ""), "")
    if entry["kind"] in TROUBLES or entry.get("lost") or False in (entry.get("available"), entry.get("passed")):
        level = "warning"
    return {key: entry[key] for key in ("time_s", "kind", "text", "file") if key in entry} | {"level": level}


def records(folder: Path, before: float) -> Iterator[Placed]:
    from wadc.gateway.state.event_record import SUFFIX, TRIP, chief_trigger, load_triggers

    for number, path in reversed(numbered(folder, SUFFIX)):
        if number >= before:
            continue
        try:
            triggers = load_triggers(path)
        except BadInput as error:
            yield number, {"time_s": None, "kind": "damaged", "text": str(error).replace(f"{folder}/", "")}
            continue
        chief = chief_trigger(triggers)
        others = sorted({each.kind for each in triggers} - {chief.kind})
        text = f"{chief.text} (also: {', '.join(others)})" if others else chief.text
        level = "alarm" if chief.kind == TRIP else ""
        yield number, {"time_s": chief.time_s, "kind": chief.kind, "level": level, "text": text, "file": path.name}


def page_of(older: Iterator[Placed], find: str) -> dict[str, Any]:
    """The first rows that hold every word of `find`, and the place to go on `before`, or None if no more follow."""
    words, rows, before = find.casefold().split(), list[Row](), None
    for before, row in islice(older, MOST_SEARCHED):
        shown = f"{utc(row['time_s'], '%Y-%m-%d %H:%M:%S')} {row['kind']} {row['text']}".replace("_", " ").casefold()
        if all(word.replace("_", " ") in shown for word in words):
            rows.append(row | {"place": before})
            if len(rows) == PAGE_ROWS:
                break
    return plain({"rows": rows, "before": before if next(older, None) else None})
