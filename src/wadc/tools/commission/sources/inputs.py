"""`wadc check --live`: whether each actuator's input is free to be written. It only reads."""

import asyncio

from wadc.actuator_bridge.takeover import FOREIGN
from wadc.gateway.serve.operator.claims import claim_actuators
from wadc.site import Actuator, Site
from wadc.site.links import Links
from wadc.support.errors import JobFailed
from wadc.support.tls import Keyring
from wadc.tools.commission.sources.diagnosis import Diagnosis

CONFIRM = "confirm with the plant that its input adds to the schedule"


async def inspect_actuators(site: Site) -> list[tuple[str, Diagnosis]]:
    links = Links(Keyring(site.tls))
    findings = await asyncio.gather(*(_inspect(links, actuator) for actuator in site.actuators))
    return [(each.name, finding) for each, finding in zip(site.actuators, findings, strict=True) if finding]


async def _inspect(links: Links, actuator: Actuator) -> Diagnosis | None:
    try:
        with claim_actuators([actuator]):
            pass
        objection, unchecked = await links.to_actuator(actuator).inspect()
    except JobFailed as error:  # a second client could cost the first its connection
        return Diagnosis(f"not checked, since {error}", fault=False)
    except ConnectionError as error:  # the streams are often commissioned before the actuators are there
        return Diagnosis(f"the actuator at {actuator.url} was not checked: {error}", fault=False)
    if objection:
        return Diagnosis(f"the actuator: {objection}", fault=objection != FOREIGN)
    if unchecked:
        return Diagnosis(f"the actuator: {unchecked}, so {CONFIRM}", fault=False)
    if actuator.endpoint.reads_total:
        return Diagnosis(f"the actuator: a total readback cannot show an absolute input; {CONFIRM}", fault=False)
    return None
