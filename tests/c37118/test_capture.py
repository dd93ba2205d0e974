import gzip
import io
import json
import random
from collections import Counter

import pytest

from tests.c37118 import packets
from tests.c37118.packets import ethernet, ipv4, ipv6, pcap, pcapng, tcp, tcp_segment, udp, udp_datagram
from tests.c37118.samples import CHANGING, T0, cfg, data, every_format, simple
from tests.needs import shared
from wadc.c37118 import FrameError, FrameType
from wadc.c37118.capture.decoder import NO_CONFIG, Decoder
from wadc.c37118.capture.network import ETHERNET, NetworkLayer, _usual_segment
from wadc.c37118.capture.reader import read_frames

FRAMES = [cfg(simple()), *(data(simple(), T0 + k / 50, first=k) for k in range(20))]
STREAM = b"".join(FRAMES)


def frames_of(content, notes=None):
    found = read_frames(io.BufferedReader(io.BytesIO(content)), Counter() if notes is None else notes)
    return [frame for _, frame in found]


def records_of(content, stored=None):
    notes = Counter()
    decoder = Decoder(notes, stored)
    found = (decoder.decode(*each) for each in read_frames(io.BufferedReader(io.BytesIO(content)), notes))
    return [record for record in found if record and record["type"] == "data"], notes


def assert_holds(found, expected):
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_holds(found[key], value)
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_holds(*pair)
    else:
        assert found == (expected if isinstance(expected, str) else pytest.approx(expected, rel=0, abs=1e-6))


def test_every_sample_decodes_to_its_json():
    paths = sorted(shared("frames").glob("*.bin"))
    assert paths
    for path in paths:
        expected = json.loads(path.with_suffix(".json").read_text())
        assert_holds(records_of(path.read_bytes())[0], expected)


@pytest.mark.parametrize("seed", range(20))
def test_tcp_is_reassembled_through_reordering_repeats_overlaps_and_the_wrap(seed):
    rng, first = random.Random(seed), 2**32 - 300
    starts = sorted({0, *rng.sample(range(len(STREAM)), 30)})
    ends = [*starts[1:], len(STREAM)]
    segments = [tcp(first + a, STREAM[a : b + rng.choice([0, 9])]) for a, b in zip(starts, ends, strict=True)]
    segments += rng.sample(segments, 5)
    rng.shuffle(segments)
    notes = Counter()
    assert frames_of(pcap([tcp(first - 1, b"", syn=True), *segments]), notes) == FRAMES
    assert not notes


def test_a_segment_that_the_capture_missed_costs_only_its_frames():
    notes, hole = Counter(), len(FRAMES[0]) + 50
    assert frames_of(pcap([tcp(0, STREAM[:hole]), tcp(hole + 9, STREAM[hole + 9 :])]), notes) == FRAMES[:2] + FRAMES[3:]
    assert notes["stretches of TCP missing from the capture"] == 1


def test_a_new_connection_between_the_same_ports():
    connections = [[tcp(first - 1, b"", syn=True), tcp(first, STREAM)] for first in (9000, 10)]
    assert frames_of(pcap(connections[0] + connections[1])) == FRAMES * 2
    assert frames_of(pcap([tcp(10**9, STREAM), tcp(10, STREAM)])) == FRAMES * 2


IP = ipv4(6, tcp_segment(0, STREAM))
CONTAINERS = {
    "raw": STREAM,
    "big-endian, nanoseconds": pcap([ethernet(IP)], order=">", magic=0xA1B23C4D),
    "VLAN": pcap([ethernet(IP, vlan=True)]),
    "IPv6": pcap([ethernet(ipv6(6, tcp_segment(0, STREAM)))]),
    "BSD loopback": pcap([bytes(4) + IP], link_type=0),
    "Linux any": pcap([bytes(16) + IP], link_type=113),
    "padded Ethernet": pcap([tcp(0, STREAM[:2]), tcp(2, STREAM[2:])]),
    "beside other traffic": pcap([tcp(0, b"GET / HTTP/1.1", port=80), b"\xff" * 7, udp(b"\xaa\x01"), ethernet(IP)]),
    "two link types": pcapng(
        [(1, bytes(20) + ipv4(17, udp_datagram(FRAMES[0]))), (0, udp(b"".join(FRAMES[1:])))], (1, 276)
    ),
    "two sections": pcapng([], (101,)) + pcapng([(0, ethernet(IP))], order=">"),
}


@pytest.mark.parametrize("name", CONTAINERS)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_containers_and_link_types(name, pack):
    notes = Counter()
    assert frames_of(pack(CONTAINERS[name]), notes) == FRAMES
    assert not notes


@pytest.mark.parametrize("version", [4, 6])
def test_ip_fragments_are_joined(version):
    frame = cfg(every_format())
    whole, fragments = udp_datagram(frame), []
    for at in range(0, len(whole), 1200):
        piece, more = whole[at : at + 1200], at + 1200 < len(whole)
        extension = b"\x11\0" + (at | more).to_bytes(2) + b"\0\0\0\5"
        fragments.append(
            ipv4(17, piece, identity=5, offset=at, more=more) if version == 4 else ipv6(44, extension + piece)
        )
    assert frames_of(pcap(map(ethernet, reversed(fragments)))) == [frame]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (pcap(map(udp, FRAMES))[:-9], "cut short"),
        (pcapng([(0, udp(frame)) for frame in FRAMES])[:-9], "cut short"),
        (gzip.compress(STREAM)[:-9], "gzip"),
        (gzip.compress(STREAM) + gzip.compress(bytes(1 << 20)) * 5000, "over 200 times its size"),
        (pcap(map(udp, FRAMES)) + b"\xff" * 16, "claims 4294967295 bytes"),
    ],
    ids=["pcap", "pcapng", "gzip", "zeros", "length"],
)
def test_a_damaged_file_gives_its_frames_and_then_an_error(content, message):
    found = []
    with pytest.raises(FrameError, match=message):
        found.extend(frame for _, frame in read_frames(io.BufferedReader(io.BytesIO(content)), Counter()))
    assert found[:19] == FRAMES[:19]


def test_what_cannot_be_read_is_noted():
    notes = Counter()
    assert frames_of(pcap(map(udp, FRAMES), snap=64), notes) + frames_of(pcap([IP], link_type=127), notes) == []
    assert notes == {
        "packets cut by the capture's snap length": 21,
        "packets of link type 127, which is not supported": 1,
    }


def test_two_devices_with_one_idcode_keep_their_own_configurations():
    other, host = simple(names=("I1", "V1")), "192.0.2.9"
    capture = [tcp(0, cfg(simple())), tcp(0, cfg(other), host), udp(data(simple())), udp(data(other), host)]
    records, _ = records_of(pcap([*capture, udp(data(other), packets.HOST)]))
    assert [record["stations"][0]["phasors"][0]["name"] for record in records] == ["V1", "I1"]


def test_data_needs_a_configuration_that_describes_it():
    content = cfg(simple(), FrameType.CFG1) + FRAMES[1]
    assert records_of(content) == ([], {NO_CONFIG: 1})
    assert len(records_of(content, stored=simple())[0]) == 1


def test_data_after_an_unseen_change_is_marked():
    frames = [FRAMES[0], data(simple(), stat=CHANGING), FRAMES[1], FRAMES[0], FRAMES[2]]
    assert [record.get("doubtful") for record in records_of(b"".join(frames))[0]] == [None, True, None]
    decoder = Decoder(Counter())
    assert [bool(decoder.data(None, frame)) for frame in frames] == [False, True, False, False, True]


def test_the_short_way_through_the_headers_agrees_with_dpkt_on_any_packet():
    draw, taken = random.Random(1), 0
    for _ in range(4000):
        packet = bytearray(draw.choice([tcp(7, FRAMES[1]), udp(FRAMES[1])]) + bytes(draw.choice([0, 6])))
        for _ in range(draw.randrange(3)):
            packet[draw.randrange(12, 54)] = draw.choice([0, 1, 2, 4, 6, 17, 0x20, 0x60, 0xF0, draw.randrange(256)])
        packet = bytes(packet[: draw.choice([len(packet), len(packet), draw.randrange(len(packet))])])
        if short := _usual_segment(packet):
            taken += 1
            assert short == NetworkLayer()._any_segment(ETHERNET, packet), packet.hex()
    assert taken > 1000
