"""Cuts a byte stream into frames, and finds the next good one after damage."""

import heapq
import re
from binascii import crc_hqx
from collections.abc import Callable

from .chained import Chain
from .frames import CRC_START, MAX_FRAME_BYTES, MIN_FRAME_BYTES

# Six frame types. Version 1 is of 2005 and 2 of 2011; a later device may mark the same frames 3.
KNOWN_TYPES = bytes(kind << 4 | version for kind in range(6) for version in (1, 2, 3))
TYPES_OF_2024 = bytes(kind << 4 | 3 for kind in range(8, 16))  # recognised, but not read
SYNC = re.compile(b"\xaa[" + re.escape(KNOWN_TYPES + TYPES_OF_2024) + b"]")
SET_TO_2011 = "the device speaks C37.118.2-2024, which wadc does not read (set its stream to the 2011 edition)"
HEAD_BYTES = 6  # SYNC, FRAMESIZE and IDCODE

# Each false SYNC word costs a CRC of up to 64 kB. This budget keeps the work linear in a stream made of them;
# random bytes use about half of it.
CRC_BYTES_PER_BYTE = 32  # as it comes in, and again as it goes out
CRC_BYTES_IN_HAND = 1 << 21
ALWAYS_CHECKED_BYTES = 1024


class Framer:
    """Bytes in, frames with a good CRC out, however the stream is split.

    `idcode` is the stream expected, if known. `on_damage` hears "bad_checksum" for each spoiled frame,
    "edition_2024" for each frame of that edition, and "garbage" for each other run of bytes skipped.
    """

    def __init__(self, idcode: int | None = None, on_damage: Callable[[str], None] | None = None) -> None:
        self.skipped_bytes = 0
        self._on_damage = on_damage or (lambda reason: None)
        self._idcodes = set() if idcode is None else {idcode.to_bytes(2, "big")}
        self._buffer = bytearray()
        self._in_step = True
        self._chain: Chain | None = None
        self._crc_budget = CRC_BYTES_IN_HAND
        self._usual_head, self._usual_size = b"", 0  # of the last data frame
        # The search beyond an unfinished frame, in offsets from the start of the stream.
        self._offset = 0
        self._searched_to = 0
        self._candidates: list[tuple[int, int]] = []  # a heap of (end, start)

    def feed(self, data: bytes) -> list[bytes]:
        frames, at = [], 0
        if self._usual_size and self._in_step and not self._buffer:  # nearly always: data frames like the last
            size, head = self._usual_size, self._usual_head
            if len(data) == size and data.startswith(head) and not crc_hqx(data, CRC_START):
                return [data]
            while (
                len(frame := data[at : at + size]) == size and frame.startswith(head) and not crc_hqx(frame, CRC_START)
            ):
                frames.append(frame)
                at += size
                if at == len(data):
                    return frames
        self._buffer += data[at:]
        self._earn(len(data))
        return frames + self._cut(final=False)

    def flush(self) -> list[bytes]:
        """At the end of the stream, or at a hole in it: gives up on the unfinished frame."""
        frames = self._cut(final=True)
        self._drop_chain()
        return frames

    def _cut(self, final: bool) -> list[bytes]:
        buffer, frames = self._buffer, []
        while buffer:
            match = SYNC.search(buffer)
            if match is None:
                half_a_sync_word = buffer[-1] == 0xAA and not final
                self._skip(len(buffer) - half_a_sync_word)
                break
            self._skip(match.start())
            size = int.from_bytes(buffer[2:4], "big")
            usual = buffer[:HEAD_BYTES] == self._usual_head
            if len(buffer) < max(size, HEAD_BYTES):
                # No whole data frame can hide inside one of the usual length, so that is worth waiting for.
                false_bytes = 1 if final else 0 if usual else self._bytes_before_good_frame()
                if not false_bytes:
                    break
                self._skip(false_bytes)
            elif size < MIN_FRAME_BYTES:
                self._skip(1)
            elif self._checks(0, size):
                if buffer[1] in TYPES_OF_2024:
                    self._advance(size)
                    self.skipped_bytes += size
                    self._on_damage("edition_2024")
                else:
                    frames.append(self._take(size))
            elif Chain.begins(buffer) or (self._chain and self._chain.goes_on(buffer)):
                frames += self._add_to_chain(self._take(size))
            else:
                if usual or self._in_step:
                    self._in_step = False
                    self._on_damage("bad_checksum")
                self._skip(1)
        return frames

    def _add_to_chain(self, piece: bytes) -> list[bytes]:
        if self._chain is None or Chain.begins(piece):
            self._drop_chain()
            self._chain = Chain(piece)
        elif frames := self._chain.add(piece):
            self._chain = None
            return frames
        elif frames is not None:
            self._drop_chain()
        return []

    def _drop_chain(self) -> None:
        if self._chain:
            self.skipped_bytes += self._chain.size_bytes
            self._chain = None
            self._on_damage("bad_checksum")

    def _checks(self, start: int, end: int) -> bool:
        if self._crc_budget <= 0 and end - start > ALWAYS_CHECKED_BYTES:
            return False
        if crc_hqx(self._buffer[start:end], CRC_START):
            self._crc_budget = max(self._crc_budget - (end - start), -MAX_FRAME_BYTES)
            return False
        return True

    def _bytes_before_good_frame(self) -> int:
        """Where a whole frame starts inside the unfinished one, which proves that one false; else 0.

        It must bear a known IDCODE: a 16-bit CRC alone would now and then be met by chance in a long frame.
        """
        buffer, offset = self._buffer, self._offset
        for match in SYNC.finditer(buffer, max(self._searched_to - offset, 1), len(buffer) - HEAD_BYTES + 2):
            at = match.start()
            size = int.from_bytes(buffer[at + 2 : at + 4], "big")
            if size >= MIN_FRAME_BYTES and (not self._idcodes or bytes(buffer[at + 4 : at + 6]) in self._idcodes):
                heapq.heappush(self._candidates, (offset + at + size, offset + at))
        self._searched_to = max(self._searched_to, offset + len(buffer) - HEAD_BYTES + 1)
        while self._candidates and self._candidates[0][0] <= offset + len(buffer):
            end, start = heapq.heappop(self._candidates)
            if start > offset and self._checks(start - offset, end - offset):
                return start - offset
        return 0

    def _take(self, size: int) -> bytes:
        frame = bytes(self._buffer[:size])
        self._advance(size)
        self._in_step = True
        self._idcodes.add(frame[4:6])
        if frame[1] < 0x10:
            self._usual_head, self._usual_size = frame[:HEAD_BYTES], size
        return frame

    def _skip(self, size: int) -> None:
        if size:
            self._advance(size)
            self.skipped_bytes += size
            if self._in_step:
                self._in_step = False
                self._on_damage("garbage")

    def _advance(self, size: int) -> None:
        del self._buffer[:size]
        self._offset += size
        self._earn(size)

    def _earn(self, size: int) -> None:
        self._crc_budget = min(self._crc_budget + CRC_BYTES_PER_BYTE * size, CRC_BYTES_IN_HAND)
