"""What `wadc test-actuator` and `wadc identify` ask of a gateway, and the words that a person confirms.

The words come from the gateway that will act, and it acts only on an order that quotes them. No I/O.
"""

import hashlib
from collections.abc import Collection
from dataclasses import dataclass

from wadc.controller.runtime.probe import LONG_PROBE_S, MAX_PROBE_S, MIN_PROBE_S, USUAL_PROBE_S
from wadc.gateway.actuator_test.signal import peak_for
from wadc.gateway.serve.operator.console import Request
from wadc.gateway.serve.operator.tested import tables_digest
from wadc.gateway.service.actuator_testing import MAX_TEST_S, MIN_TEST_S, USUAL_TEST_S, announcement
from wadc.site import Actuator, Site
from wadc.support.errors import BadInput, JobFailed


@dataclass(frozen=True)
class Order:
    actuators: list[Actuator]
    seconds: float
    to_test: list[Actuator]
    peaks: dict[str, float]  # of the actuators that nothing vouches for yet
    words: str
    most_s: float = 0.0  # to which a probe may go on

    @property
    def token(self) -> str:
        return hashlib.sha256(self.words.encode()).hexdigest()

    def check_confirmed(self, request: Request) -> None:
        if request.argument("confirmed", str) != self.token:
            raise JobFailed("nothing was sent: what the gateway would do is not what was confirmed; ask again")


def seconds_of_test(actuator: Actuator) -> int:
    """Within `wadc identify`."""
    return USUAL_TEST_S if actuator.generator else MIN_TEST_S


def order_to_test(site: Site, request: Request) -> Order:
    actuator, seconds = _chosen(site, request)[0], request.argument("seconds", float, USUAL_TEST_S)
    if not MIN_TEST_S <= seconds <= MAX_TEST_S:
        raise BadInput(f"a test takes from {MIN_TEST_S} to {MAX_TEST_S} s")
    if not _is_testable(actuator):
        raise BadInput(f"{actuator.name!r} has no `generator` and no readback to measure; `wadc identify` tests it")
    peak = peak_for(actuator, request.argument("amplitude", float))
    words = f"{announcement(actuator, peak, seconds)} Ctrl-C stops it."
    return Order([actuator], seconds, [actuator], {actuator.name: peak}, words)


def order_to_identify(site: Site, request: Request, proven: Collection[str], armed: bool) -> Order:
    """`proven` are the actuators that a test or a model vouches for."""
    actuators, given_s = _chosen(site, request), request.argument("seconds", float)
    seconds, most_s = (USUAL_PROBE_S, LONG_PROBE_S) if given_s is None else (given_s, given_s)
    if not MIN_PROBE_S <= seconds <= MAX_PROBE_S:
        raise BadInput(f"a probe takes from {MIN_PROBE_S} to {MAX_PROBE_S} s")
    new = [each for each in actuators if each.name not in proven]
    peaks = {each.name: peak_for(each) for each in new}
    lines = [
        f"{each.name} has passed no test, so that comes first. "
        + announcement(each, peaks[each.name], seconds_of_test(each))
        if _is_testable(each)
        else f"{each.name} ({each.endpoint}) has no readback, so only the probe can test it. "
        + each.endpoint.test_risk(peaks[each.name])
        for each in new
    ]
    chosen = ", ".join(f"{each.name} (limit {each.maximum:g} {each.quantity})" for each in actuators)
    lines.append(
        f"The probe moves {chosen} for a little over {seconds:g} s, gently enough that the grid swings about twice as "
        "much as usual. The loop is open meanwhile. Ctrl-C or `wadc disarm` stops it."
    )
    if most_s > seconds:
        lines.append(f"If the model is then too unsure for a design, the probe goes on, for up to {most_s:g} s in all.")
    if left_out := [each.name for each in site.actuators if each not in actuators]:
        lines.append(f"The new model replaces any earlier one, so feedback will not use {', '.join(left_out)}.")
    if armed and not site.control.approval:
        lines.append("The gateway is armed, so it will close the loop on the new model at once.")
    return Order(actuators, seconds, list(filter(_is_testable, new)), peaks, "\n".join(lines), most_s)


def _is_testable(actuator: Actuator) -> bool:
    return bool(actuator.generator) or actuator.has_readback


def _chosen(site: Site, request: Request) -> list[Actuator]:
    """By default all. The caller's site file must describe them as the gateway knows them, or it would mislead."""
    if (mode := site.gateway.mode) != "control":
        raise JobFailed(f"the running gateway is in {mode} mode, which writes nothing")
    if request.argument("tables", str) not in (None, tables_digest(site)):
        raise JobFailed(
            "nothing was sent: the [[actuator]] tables of this file are not those of the running gateway; "
            "run `wadc reload` first"
        )
    known = {each.name: each for each in site.actuators}
    names = [str(name) for name in request.argument("actuators", list, [])] or list(known)
    if unknown := [name for name in names if name not in known]:
        raise BadInput(f"the running gateway has no actuator {unknown[0]!r}; it has {', '.join(known)}")
    return [known[name] for name in dict.fromkeys(names)]
