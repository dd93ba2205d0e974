from binascii import crc_hqx

import pytest

from tests.c37118.samples import cfg, data, simple
from wadc.c37118 import Config, ConfigReader, Framer, FrameType, Phasor, Station


def long_config(stations):
    phasors = [Phasor(f"{k}".ljust(250, "V"), component="positive") for k in range(10)]
    return Config(7, stations=[Station(f"S{k}", k, phasors) for k in range(stations)])


def with_one_crc(config):
    standard = Framer().feed(cfg(config, FrameType.CFG3))
    image = standard[0][:16] + b"".join(piece[16:-2] for piece in standard)
    image += crc_hqx(image, 0xFFFF).to_bytes(2)
    parts = [image[at : at + 65519] for at in range(65535, len(image), 65519)]
    indices = [*range(2, len(parts) + 1), 0xFFFF]
    heads = [image[:2] + (16 + len(part)).to_bytes(2) + image[4:14] for part in parts]
    return [image[:65535], *(h + k.to_bytes(2) + part for h, k, part in zip(heads, indices, parts, strict=True))]


@pytest.mark.parametrize("stations", [30, 80])
def test_pieces_under_one_crc_are_read_with_data_between_them(stations):
    config, frame, framer, reader = long_config(stations), data(simple()), Framer(7), ConfigReader()
    stream = frame.join(pieces := with_one_crc(config))
    frames = [each for at in range(0, len(stream), 1460) for each in framer.feed(stream[at : at + 1460])]
    assert frames.count(frame) == len(pieces) - 1 and not framer.skipped_bytes
    assert [reader.read(each) for each in frames if each != frame][-1] == config


@pytest.mark.parametrize("spoil", [lambda p: [p[0], p[1][:99] + b"?" + p[1][100:], *p[2:]], lambda p: p[:1] + p[2:]])
def test_a_spoiled_or_missing_piece_gives_no_configuration(spoil):
    damage, frame = [], data(simple())
    framer = Framer(7, damage.append)
    assert framer.feed(b"".join(spoil(with_one_crc(long_config(80)))) + frame) + framer.flush() == [frame]
    assert "bad_checksum" in damage
