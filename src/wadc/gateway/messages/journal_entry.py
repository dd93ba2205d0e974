"""An entry of the journal. It stands apart so that `wadc check` and `wadc disarm` load nothing heavy."""

from typing import TypedDict


class JournalEntry(TypedDict):
    time_s: float
    kind: str  # each kind has further keys of its own
    text: str
