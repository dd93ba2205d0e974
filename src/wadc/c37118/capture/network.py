"""From a captured packet to the payload of its TCP segment or UDP datagram."""

import struct
from ipaddress import ip_address
from typing import Any, NamedTuple

import dpkt

ETHERNET = 1
# Link type -> bytes before the IP header: BSD loopback, raw IP, and Linux's two "any" formats.
LINK_HEADER_BYTES = {0: 4, 108: 4, 12: 0, 14: 0, 101: 0, 228: 0, 229: 0, 113: 16, 276: 20}
TRANSPORTS = {dpkt.ip.IP_PROTO_TCP: dpkt.tcp.TCP, dpkt.ip.IP_PROTO_UDP: dpkt.udp.UDP}
MAX_UNFINISHED_DATAGRAMS = 64
MAX_DATAGRAM_BYTES = 0xFFFF
# From Ethernet's type on: IPv4's version, length, fragment word, protocol and addresses, and the start of a TCP header.
USUAL_HEADERS = struct.Struct(">12x3sxH2xHxB2x4s4sHHI4xBB")
IPV4_WITHOUT_OPTIONS, FRAGMENT_BITS, IP_AT, TRANSPORT_AT = b"\x08\x00\x45", 0x3FFF, 14, 34


class Flow(NamedTuple):
    """One direction of a conversation."""

    protocol: str
    source: bytes
    source_port: int
    destination: bytes
    destination_port: int

    def __str__(self) -> str:
        source, destination = _spell(self.source, self.source_port), _spell(self.destination, self.destination_port)
        return f"{self.protocol} {source} > {destination}"


class IpSegment(NamedTuple):
    flow: Flow
    payload: bytes
    sequence: int | None = None  # of the payload's first byte; None for UDP
    opens: bool = False


def _spell(address: bytes, port: int) -> str:
    return f"{ip_address(address)}:{port}" if len(address) == 4 else f"[{ip_address(address)}]:{port}"


def knows(link_type: int) -> bool:
    return link_type == ETHERNET or link_type in LINK_HEADER_BYTES


class NetworkLayer:
    """Takes the layers off, and joins IP fragments: a concentrator's frames seldom fit one packet."""

    def __init__(self) -> None:
        self._unfinished: dict[tuple[bytes, bytes, int], dict[int, tuple[bytes, bool]]] = {}

    def segment(self, link_type: int, packet: bytes) -> IpSegment | None:
        """None for a packet that is neither TCP nor UDP, or only a piece of one."""
        return (link_type == ETHERNET and _usual_segment(packet)) or self._any_segment(link_type, packet)

    def _any_segment(self, link_type: int, packet: bytes) -> IpSegment | None:
        try:
            ip = _ip_layer(link_type, packet)
            fragment = _fragment_of(ip) if ip is not None else None
            transport = self._join(ip, *fragment) if fragment else getattr(ip, "data", None)
        except Exception:  # dpkt parses every protocol that it knows, and fails in many ways on a malformed one
            return None
        if isinstance(transport, dpkt.udp.UDP):
            return IpSegment(Flow("udp", ip.src, transport.sport, ip.dst, transport.dport), bytes(transport.data))
        if isinstance(transport, dpkt.tcp.TCP) and not transport.flags & dpkt.tcp.TH_RST:
            opens = bool(transport.flags & dpkt.tcp.TH_SYN)
            flow = Flow("tcp", ip.src, transport.sport, ip.dst, transport.dport)
            return IpSegment(flow, bytes(transport.data), transport.seq + opens, opens)
        return None

    def _join(self, ip: Any, identity: int, offset: int, more: bool) -> Any:
        key, payload = (ip.src, ip.dst, identity), bytes(ip.data)
        pieces = self._unfinished.setdefault(key, {})
        pieces[offset] = (payload, more)
        joined = bytearray()
        while more_to_come := pieces.get(len(joined)):
            joined += more_to_come[0]
            if not more_to_come[1]:
                del self._unfinished[key]
                return TRANSPORTS[ip.p](bytes(joined)) if ip.p in TRANSPORTS else None
            if not more_to_come[0]:
                break
        if len(pieces) > 256 or sum(len(piece) for piece, _ in pieces.values()) > MAX_DATAGRAM_BYTES:
            del self._unfinished[key]
        elif len(self._unfinished) > MAX_UNFINISHED_DATAGRAMS:
            del self._unfinished[next(iter(self._unfinished))]
        return None


def _usual_segment(packet: bytes) -> IpSegment | None:
    """TCP data or UDP, whole, over plain IPv4. Nearly all packets are, and dpkt takes several times as long."""
    if len(packet) < USUAL_HEADERS.size:
        return None
    kind, length, fragment, protocol, *ends, sequence, words, flags = USUAL_HEADERS.unpack_from(packet)
    (source, destination, source_port, destination_port), end = ends, IP_AT + length
    if kind != IPV4_WITHOUT_OPTIONS or fragment & FRAGMENT_BITS or not USUAL_HEADERS.size <= end <= len(packet):
        return None
    if protocol == dpkt.ip.IP_PROTO_UDP:
        return IpSegment(
            Flow("udp", source, source_port, destination, destination_port), packet[TRANSPORT_AT + 8 : end]
        )
    start, opens_or_resets = TRANSPORT_AT + 4 * (words >> 4), flags & (dpkt.tcp.TH_SYN | dpkt.tcp.TH_RST)
    if protocol == dpkt.ip.IP_PROTO_TCP and TRANSPORT_AT + 20 <= start <= end and not opens_or_resets:
        return IpSegment(Flow("tcp", source, source_port, destination, destination_port), packet[start:end], sequence)
    return None


def _ip_layer(link_type: int, packet: bytes) -> Any:
    if link_type == ETHERNET:
        inner = dpkt.ethernet.Ethernet(packet).data
        return inner if isinstance(inner, dpkt.ip.IP | dpkt.ip6.IP6) else None
    packet = packet[LINK_HEADER_BYTES[link_type] :]
    version = {4: dpkt.ip.IP, 6: dpkt.ip6.IP6}.get(packet[0] >> 4)
    return version(packet) if version else None


def _fragment_of(ip: Any) -> tuple[int, int, bool] | None:
    """The datagram's identity, this piece's offset in bytes, and whether more follow."""
    if isinstance(ip, dpkt.ip.IP):
        return (ip.id, 8 * ip.offset, bool(ip.mf)) if ip.mf or ip.offset else None
    header = ip.extension_hdrs.get(dpkt.ip.IP_PROTO_FRAGMENT)
    return (header.id, 8 * header.frag_off, bool(header.m_flag)) if header is not None else None
