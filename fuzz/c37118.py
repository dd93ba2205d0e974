"""Coverage-guided fuzzing of all that reads a device's or a file's bytes.

    pip install atheris
    python -m fuzz.c37118 {framer,config,session,capture} -max_total_time=150

libFuzzer stops at an exception that the code does not promise, a broken assertion, an input that takes ten seconds,
or 1 GB of memory. Mutations rarely keep a CRC good, so `config` and `session` wrap their input in good frames.
"""

import gzip
import io
import json
import sys
import tempfile
from binascii import crc_hqx
from collections import Counter
from contextlib import suppress
from pathlib import Path

import atheris

import wadc.c37118.fields  # noqa: F401  numba cannot compile instrumented bytecode, so this comes first

with atheris.instrument_imports(include=["wadc", "dpkt"]):
    from wadc.c37118.capture.decoder import Decoder
    from wadc.c37118.capture.reader import read_frames
    from wadc.c37118.config_frames import ConfigReader, encode_config
    from wadc.c37118.data import Layout, compile_decoder
    from wadc.c37118.framer import Framer
    from wadc.c37118.frames import MAX_BODY_BYTES, FrameError, FrameType, body_of, encode_frame
    from wadc.c37118.session import DROP_REASONS, Session
    from wadc.tools.commission.sources.listing import describe

from tests.c37118 import packets
from tests.c37118.samples import CHANGING, cfg, data, every_format, simple

SEPARATOR = b"\xfe\xfd\xfc"


def framer(content):
    cutter, step, frames = Framer(), 1 + sum(content[:1]), []
    for at in range(0, len(content), step):
        frames += cutter.feed(content[at : at + step])
    frames += cutter.flush()
    assert not any(crc_hqx(frame, 0xFFFF) for frame in frames)
    assert sum(map(len, frames)) + cutter.skipped_bytes == len(content)


def config(content):
    for kind in (FrameType.CFG2, FrameType.CFG3):
        try:
            parsed = ConfigReader().read(encode_frame(kind, 7, content[:MAX_BODY_BYTES]))
        except FrameError:
            continue
        if parsed:
            layout = Layout(parsed)
            layout.decode((content * layout.frame_bytes)[: layout.frame_bytes])
            with suppress(FrameError):  # a Latin-1 name may not fit as UTF-8
                assert ConfigReader().read(encode_config(parsed, kind)[0]).frame_bytes == parsed.frame_bytes


class Checker:
    def on_config(self, layout):
        self.layout = layout

    def on_data(self, frame, arrival_s):
        self.layout.decode(frame)

    def on_drop(self, reason):
        assert reason in DROP_REASONS

    def on_link(self, up, detail):
        assert up


def session(content):
    """Each piece is a frame's type, then its body. A live session and a capture's decoder both take them."""
    stream, decoder = Session(7, Checker()), Decoder(Counter())
    stream.open(0.0, "device", (lambda command: None) if len(content) % 2 else None)
    for number, piece in enumerate(filter(None, content.split(SEPARATOR))):
        frame = encode_frame(FrameType(piece[0] % 6), 7, piece[1:MAX_BODY_BYTES], number / 50)
        stream.receive(frame, number / 5)
        stream.tick(number / 5)
        show(decoder.decode(None, frame))
    stream.close()


def capture(content):
    notes = Counter()
    decoder = Decoder(notes)
    with suppress(FrameError):
        for flow, frame in read_frames(io.BufferedReader(io.BytesIO(content)), notes):
            str(flow)
            show(decoder.decode(flow, frame))


def show(record):
    if record:
        json.dumps(record, allow_nan=False)
        assert describe(record).replace("\n", "").isprintable()


def seeds(target):
    frames = [cfg(simple()), data(simple(), stat=CHANGING), data(simple())]
    frames += [*encode_config(simple(), FrameType.CFG3, piece_bytes=40), data(simple())]
    stream = b"".join(frames)
    if target is config:
        return [body_of(cfg(each, kind)) for each in (simple(), every_format()) for kind in map(FrameType, (3, 5))]
    if target is session:
        return [SEPARATOR.join(bytes([frame[1] >> 4]) + body_of(frame) for frame in frames)]
    if target is framer:
        return [stream, b"\xaa\x01\xff\xf0" + stream]
    datagram = packets.udp_datagram(stream)
    mixed = [
        packets.tcp(0, b"", syn=True),
        packets.tcp(91, stream[90:]),
        packets.tcp(1, stream[:90]),
        packets.ethernet(packets.ipv4(17, datagram[:96], more=True)),
        packets.ethernet(packets.ipv4(17, datagram[96:], offset=96), vlan=True),
        packets.ethernet(packets.ipv6(17, datagram)),
    ]
    return [
        stream,
        packets.pcap(mixed),
        packets.pcapng([(0, each) for each in mixed]),
        gzip.compress(packets.pcap(mixed)),
    ]


def main():
    targets = {target.__name__: target for target in (framer, config, session, capture)}
    if len(sys.argv) < 2 or sys.argv[1] not in targets:
        sys.exit(__doc__)
    target, corpus = targets[sys.argv[1]], Path(tempfile.mkdtemp(prefix="wadc-fuzz-"))
    for number, seed in enumerate(seeds(target)):
        (corpus / f"seed-{number}").write_bytes(seed)
    compile_decoder()
    limits = ["-timeout=10", "-rss_limit_mb=1024", "-max_len=140000", f"-artifact_prefix={corpus}/"]
    atheris.Setup([sys.argv[0], *limits, *sys.argv[2:], str(corpus)], target)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
