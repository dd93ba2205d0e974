"""The compiled loops between a data frame's bytes and its values, driven by a table with a row for each field.

A row of `fields` is (format, byte offset, index of its value); the same row of `scales` is (scale, offset).
Nothing here checks a length: `Layout` does.
"""

import math

import numpy as np

from wadc.support.jit import jit

WORD, INTEGER, FLOAT, FLOAT_FREQUENCY, INTEGER_POLAR, INTEGER_RECTANGULAR, FLOAT_POLAR, FLOAT_RECTANGULAR = range(8)
FIELD_BYTES = (2, 2, 4, 4, 4, 4, 8, 8)

ABSENT = -0x8000
ANGLE_STEP_RAD = 1e-4
MAX_DEVIATION_HZ = 10.0  # a float FREQ nearer zero than this is a deviation from nominal, as pypmu sends


@jit
def _word(frame: bytes, at: int) -> int:
    return frame[at] << 8 | frame[at + 1]


@jit
def _integer(frame: bytes, at: int) -> float:
    count = np.int16(_word(frame, at))
    return math.nan if count == ABSENT else float(count)


@jit
def _float(frame: bytes, at: int) -> float:
    value = np.uint32(_word(frame, at) << 16 | _word(frame, at + 2)).view(np.float32)
    return float(np.float64(value)) if math.isfinite(value) else math.nan


@jit
def _wrap(angle_rad: float) -> float:
    return (angle_rad + math.pi) % (2 * math.pi) - math.pi


@jit
def unpack(frame: bytes, fields: np.ndarray, scales: np.ndarray, values: np.ndarray) -> None:
    dead = False  # the station has phasors, and all are zero
    for row in range(len(fields)):
        form, at, index = fields[row, 0], fields[row, 1], fields[row, 2]
        scale, offset = scales[row, 0], scales[row, 1]
        if form == WORD:
            values[index] = _word(frame, at)
            dead = row + 1 < len(fields) and fields[row + 1, 0] >= INTEGER_POLAR
        elif form == INTEGER:
            values[index] = _integer(frame, at) * scale + offset
        elif form == FLOAT:
            values[index] = _float(frame, at) * scale + offset
        elif form == FLOAT_FREQUENCY:
            hertz = _float(frame, at)
            values[index] = hertz + offset if abs(hertz) < MAX_DEVIATION_HZ and not dead else hertz
        else:
            if form == FLOAT_POLAR:
                magnitude, angle = _float(frame, at), _float(frame, at + 4)
            elif form == INTEGER_POLAR:
                magnitude, angle = float(_word(frame, at)), _integer(frame, at + 2) * ANGLE_STEP_RAD
            else:
                if form == FLOAT_RECTANGULAR:
                    real, imaginary = _float(frame, at), _float(frame, at + 4)
                else:
                    real, imaginary = _integer(frame, at), _integer(frame, at + 2)
                magnitude, angle = math.sqrt(real * real + imaginary * imaginary), math.atan2(imaginary, real)
            if math.isnan(magnitude + angle):
                magnitude = angle = math.nan
            values[index] = magnitude * scale
            values[index + 1] = _wrap(angle - offset) if offset else angle
            dead = dead and magnitude == 0


@jit
def _put_word(body: np.ndarray, at: int, word: int) -> None:
    body[at], body[at + 1] = word >> 8 & 0xFF, word & 0xFF


@jit
def _put_integer(body: np.ndarray, at: int, value: float) -> None:
    _put_word(body, at, round(min(max(value, -0x7FFF), 0x7FFF)) if math.isfinite(value) else ABSENT)


@jit
def _put_unsigned(body: np.ndarray, at: int, value: float) -> None:
    _put_word(body, at, round(min(max(value, 0), 0xFFFF)) if math.isfinite(value) else 0x8000)


@jit
def _put_float(body: np.ndarray, at: int, value: float) -> None:
    bits = int(np.float32(value).view(np.uint32))
    _put_word(body, at, bits >> 16)
    _put_word(body, at + 2, bits)


@jit
def pack(values: np.ndarray, fields: np.ndarray, scales: np.ndarray, frame: np.ndarray) -> None:
    """The inverse of `unpack`. Integers saturate."""
    for row in range(len(fields)):
        form, at, index = fields[row, 0], fields[row, 1], fields[row, 2]
        scale, offset = scales[row, 0], scales[row, 1]
        if form == WORD:
            _put_unsigned(frame, at, values[index])
        elif form == INTEGER:
            _put_integer(frame, at, (values[index] - offset) / scale)
        elif form == FLOAT:
            _put_float(frame, at, (values[index] - offset) / scale)
        elif form == FLOAT_FREQUENCY:
            _put_float(frame, at, values[index])
        else:
            magnitude, angle = values[index] / scale, values[index + 1] + offset
            if not math.isfinite(magnitude + angle):
                magnitude = angle = math.nan
            elif abs(angle) > math.pi:
                angle = _wrap(angle)
            if form == FLOAT_POLAR:
                _put_float(frame, at, magnitude)
                _put_float(frame, at + 4, angle)
            elif form == INTEGER_POLAR:
                _put_unsigned(frame, at, magnitude)
                _put_integer(frame, at + 2, angle / ANGLE_STEP_RAD)
            elif form == FLOAT_RECTANGULAR:
                _put_float(frame, at, magnitude * math.cos(angle))
                _put_float(frame, at + 4, magnitude * math.sin(angle))
            else:
                _put_integer(frame, at, magnitude * math.cos(angle))
                _put_integer(frame, at + 2, magnitude * math.sin(angle))
