"""A long CFG-3 as openPDC cuts it: the pieces have no CRC of their own, and the last ends in one over them all."""

from binascii import crc_hqx

from .frames import CRC_START, FIRST_PIECE, LAST_PIECE, MAX_CONFIG_BYTES, MAX_FRAME_BYTES, PREFIX, FrameType

HEAD_BYTES = PREFIX.size + 2  # with CONT_IDX
PIECE_BYTES = MAX_FRAME_BYTES - HEAD_BYTES - 2


def _index(piece: bytes | bytearray) -> int | None:
    return int.from_bytes(piece[PREFIX.size : HEAD_BYTES]) if piece[1] >> 4 == FrameType.CFG3 else None


class Chain:
    """The CRC covers the first piece whole, and what follows CONT_IDX in the others."""

    def __init__(self, first: bytes) -> None:
        self._image, self._count, self.size_bytes = bytearray(first), 1, len(first)

    @staticmethod
    def begins(piece: bytes | bytearray) -> bool:
        return _index(piece) == FIRST_PIECE and int.from_bytes(piece[2:4]) == MAX_FRAME_BYTES

    def goes_on(self, piece: bytes | bytearray) -> bool:
        follows = _index(piece) in (self._count + 1, LAST_PIECE) and piece[4:6] == self._image[4:6]
        return follows and self.size_bytes <= MAX_CONFIG_BYTES

    def add(self, piece: bytes) -> list[bytes] | None:
        """None until the last piece. Then the same CFG-3 in the standard's pieces, or none if the CRC is wrong."""
        self._image += piece[HEAD_BYTES:]
        self._count, self.size_bytes = self._count + 1, self.size_bytes + len(piece)
        if _index(piece) != LAST_PIECE:
            return None
        if crc_hqx(self._image, CRC_START):
            return []
        body = self._image[HEAD_BYTES:-2]
        parts = [body[at : at + PIECE_BYTES] for at in range(0, len(body), PIECE_BYTES)]
        indices = [*range(FIRST_PIECE, len(parts)), LAST_PIECE]
        return [self._frame(index, part) for index, part in zip(indices, parts, strict=True)]

    def _frame(self, index: int, part: bytearray) -> bytes:
        size = HEAD_BYTES + len(part) + 2
        frame = self._image[:2] + size.to_bytes(2) + self._image[4 : PREFIX.size] + index.to_bytes(2) + part
        return bytes(frame + crc_hqx(frame, CRC_START).to_bytes(2))
