"""Values that are legal but unlikely."""

import os
import stat
from collections.abc import Iterator

from wadc.site.schema import Site

# H·x′ does not depend on the base that both are given on, so it shows when they are on different ones.
USUAL_INERTIA_TIMES_REACTANCE = (0.1, 12.0)
SLOW_ACTUATOR_S = 0.4


def advice(site: Site) -> Iterator[str]:
    low, high = USUAL_INERTIA_TIMES_REACTANCE
    for generator in site.generators:
        if not low <= (product := generator.inertia_s * generator.transient_reactance_pu) <= high:
            yield (
                f"[[generator]] {generator.name!r}: inertia_s × transient_reactance_pu is {product:.3g}, "
                f"not the usual {low:g} to {high:g}; are both on rating_mva?"
            )
    for actuator in site.actuators:
        if actuator.lag_s + actuator.delay_s() > SLOW_ACTUATOR_S:
            yield f"[[actuator]] {actuator.name!r}: lag and dead time above {SLOW_ACTUATOR_S} s are too slow"
    if site.gateway.mode == "control" and site.control.start_armed:
        yield "[control] start_armed = true skips the actuator test and `wadc arm`: for laboratories only"
    if site.gateway.mode == "control" and not site.supervisor.watermark:
        yield (
            "[supervisor] watermark = false: a dead, late or reversed actuator, replayed data or a changed grid is "
            "noticed only once the swing is seven times ambient, and the gateway never probes by itself"
        )
    if site.gateway.address[0] in ("0.0.0.0", "::"):
        yield "[gateway] listen: every network of this host can read the page and the metrics"
    if site.standby and not site.tls:
        yield "[standby] without [tls]: every user of this host can give the pair commands; for laboratories only"
    if site.tls:
        if plain := [name for name, is_secure in site.links() if not is_secure]:
            yield f"these links do not use [tls]: {', '.join(plain[:10])}{' and more' * (len(plain) > 10)}"
        if os.path.exists(site.tls.key) and os.stat(site.tls.key).st_mode & stat.S_IROTH:
            yield f"[tls] key: every user of this host can read {site.tls.key}; run `chmod o-r` on it"
    for output in site.outputs:
        if output.address[0] in ("0.0.0.0", "::") and not output.clients:
            yield f"[[output]] {output.listen}: every network of this host can read the stream; list its `clients`"
