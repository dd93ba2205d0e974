"""One compiled step from the bytes of many sources' frames to the values of their instant."""

from collections.abc import Sequence

import numpy as np

from wadc.c37118.fields import unpack
from wadc.gateway.intake.channels import Binding, extract
from wadc.gateway.messages.instant import COLUMNS, Instant
from wadc.gateway.messages.quality import GOOD, WORDS
from wadc.support.jit import jit

LABEL_BYTES = 3


@jit
def merge(rows: np.ndarray, values: np.ndarray, quality: np.ndarray, into: np.ndarray, so_far: np.ndarray) -> int:
    """The first good value wins. Returns how many points became good."""
    gained = 0
    for k, row in enumerate(rows):
        if so_far[row] != GOOD:
            so_far[row] = quality[k]
            if quality[k] == GOOD:
                for column in range(COLUMNS):
                    into[row, column] = values[k, column]
                gained += 1
    return gained


@jit
def _fill(
    batch: bytes,
    spans: np.ndarray,
    fields: np.ndarray,
    scales: np.ndarray,
    stations: np.ndarray,
    sums: np.ndarray,
    weights: np.ndarray,
    tally: np.ndarray,
    rows: np.ndarray,
    into: np.ndarray,
    so_far: np.ndarray,
) -> int:
    at = gained = 0
    while at < len(batch):
        label = batch[at] << 16 | batch[at + 1] << 8 | batch[at + 2]
        field, point, term, size, width, doubts = spans[label]
        end_field, end_point, end_term = spans[label + 1, :3]
        frame, at = batch[at + LABEL_BYTES : at + LABEL_BYTES + size], at + LABEL_BYTES + size
        decoded = np.empty(width)
        values, quality = np.empty((end_point - point, COLUMNS)), np.empty(end_point - point, np.uint8)
        unpack(frame, fields[field:end_field], scales[field:end_field], decoded)
        flags = frame[10] & 0xFF  # as a full integer, so that `extract` is compiled once
        terms = sums[term:end_term], weights[term:end_term]
        extract(decoded, flags, doubts, stations[point:end_point], terms[0], terms[1], values, quality)
        for k in range(len(quality)):
            tally[point + k, quality[k]] += 1
        gained += merge(rows[point:end_point], values, quality, into, so_far)
    return gained


def label(place: int) -> bytes:
    """What goes before a frame, to say which of the bindings reads it."""
    return place.to_bytes(LABEL_BYTES)


class BatchDecoder:
    """The tables of all bindings, end to end. The loops check no length: each frame must be its layout's."""

    def __init__(self, bindings: Sequence[Binding]) -> None:
        parts = [(*each.layout.tables, *each.tables) for each in bindings]
        self._spans = np.zeros((len(bindings) + 1, 6), np.int64)
        self._spans[1:, :3] = np.cumsum([(len(part[0]), len(part[2]), len(part[3])) for part in parts], axis=0)
        self._spans[:-1, 3:] = [(each.layout.frame_bytes, each.layout.width, each.doubts) for each in bindings]
        self._rows = np.concatenate([each.rows for each in bindings])
        self._own_rows = np.concatenate([np.arange(len(each.rows)) for each in bindings])
        self._tally = np.zeros((len(self._rows), len(WORDS)), np.int64)
        self._tables = (self._spans, *(np.concatenate(table) for table in zip(*parts, strict=True)), self._tally)

    def fill(self, labelled: list[bytes], instant: Instant) -> int:
        """Returns how many of the instant's points became good."""
        return _fill(b"".join(labelled), *self._tables, self._rows, instant.values, instant.quality)  # type: ignore[call-arg]

    def alone(self, labelled: bytes, points: int) -> Instant:
        """One frame, with a row for each point of its binding."""
        own = Instant.missing(0, points)
        _fill(labelled, *self._tables, self._own_rows, own.values, own.quality)  # type: ignore[call-arg]
        return own

    def tally(self, place: int) -> np.ndarray:
        """How often each of a binding's points had each quality, [points, codes]. The caller may clear it."""
        return self._tally[self._spans[place, 1] : self._spans[place + 1, 1]]
