"""What to try when a source gives no data, from what little it did give."""

from collections import Counter
from collections.abc import Collection

from wadc.c37118.url import Endpoint, parse_url

STORE_IT = (
    "fetch it once over TCP with `wadc probe tcp://HOST:PORT --idcode N --frames 0 --save-config FILE`, "
    "then give FILE as --config, or as `config_file` in the site file"
)


def advise(url: str, failure: str, drops: Counter[str], other_idcodes: Collection[int], configured: bool) -> list[str]:
    """`failure` is the client's account of the link; `configured`, whether the device sent a configuration."""
    endpoint = parse_url(url)
    return (
        _from_what_came(endpoint, drops, other_idcodes, configured)
        or _from_the_socket(endpoint, failure)
        or _from_silence(endpoint, configured)
    )


def _from_what_came(endpoint: Endpoint, drops: Counter[str], others: Collection[int], configured: bool) -> list[str]:
    if drops["edition_2024"]:
        return ["In the device's settings for this stream, choose IEEE C37.118.2-2011, or 2005."]
    if drops["bad_config"]:
        return ["Ask for the other configuration frame: add ?config=2 or ?config=3 to the URL."]
    if drops["wrong_length"] or drops["config_changed"]:
        return [f"The configuration in use is not that of the data. If it is a stored one, {STORE_IT}."]
    if drops["bad_time"]:
        return ["The timestamps do not fit the configuration's TIME_BASE: check that setting in the device."]
    if drops["no_config"]:
        return [f"A configuration may come only once a minute: wait 70 s for it. If none comes, {STORE_IT}."]
    if others and not configured:
        return [f"The device uses IDCODE {' or '.join(map(str, sorted(others)))}: give that one."]
    if drops["foreign_sender"]:
        return ["Data comes from an address that is not expected: name it in --sender, or in `senders`."]
    if (drops["garbage"] or drops["bad_checksum"]) and not configured:
        return [f"Bytes come, but no good frame: port {endpoint.port} may carry another protocol."]
    return []


def _from_the_socket(endpoint: Endpoint, failure: str) -> list[str]:
    if "does not resolve" in failure:
        return ["Check the host's name, or give its IP address."]
    if "refused" in failure:
        return [
            f"Nothing listens on TCP port {endpoint.port}. Check the port (usually 4712), and that the stream is on.",
            f"The device may speak UDP: udp://{endpoint.address} (usually port 4713).",
        ]
    if "no connection" in failure and endpoint.scheme == "tcp-listen":
        return [f"Check that the device connects to this host's TCP port {endpoint.port}, and that firewalls pass it."]
    if "no connection" in failure or "unreachable" in failure or "no route" in failure:
        return [f"Check the address, the route to it, and that firewalls pass port {endpoint.port}."]
    if "already in use" in failure:
        return ["Another program on this host listens on that port, perhaps `wadc run`. Stop it, or use another."]
    if "assign requested address" in failure or "no such device" in failure:
        return ["The address to listen on, and the interface, must be this host's own. 0.0.0.0 is all of them."]
    if "closed the connection" in failure:
        return [
            "The device may take one client only, or only listed addresses. Check who else is connected to it.",
            "Check the IDCODE: some devices hang up on a wrong one.",
        ]
    return []


def _from_silence(endpoint: Endpoint, configured: bool) -> list[str]:
    if not endpoint.commanded:
        tips = [f"Check that the device sends to this host's UDP port {endpoint.port}, and that firewalls pass it."]
        if endpoint.scheme == "multicast":
            tips.append("Join on the right network: give this host's address there as --interface, or `interface`.")
        return [*tips, "The device may wait for a command: try udp://DEVICE:4713 or tcp://DEVICE:4712."]
    if configured and endpoint.data:
        return [f"Check that the device sends its data to {endpoint.data.address}, and that firewalls pass UDP."]
    if configured and endpoint.scheme != "tcp-listen":
        return [
            f"It may send its data over UDP: try {endpoint.scheme}://{endpoint.address}?data=udp://0.0.0.0:4713.",
            "Check that the stream is enabled. Some devices send nothing until their clock has locked.",
        ]
    tips = ["Check the IDCODE: a device ignores a wrong one in silence. A PDC's stream has its own, not a station's."]
    if endpoint.scheme == "udp":
        tips.append("It may answer to a fixed port: add ?data=udp://0.0.0.0:PORT. Check that firewalls pass UDP.")
        return [*tips, f"It may give no configuration over UDP: {STORE_IT}."]
    return [
        *tips,
        "Check that this port carries C37.118 of 2005 or 2011, and that the device accepts this host's address.",
    ]
