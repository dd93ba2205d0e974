"""Warns before the gateway's certificate, or its authority's, expires."""

import logging

from wadc.estimator import Alarm
from wadc.gateway.messages.status import Status
from wadc.gateway.service.part import Part, PartContext
from wadc.site import Site
from wadc.support.text import utc

WARNING_S = 30 * 86_400  # time enough to get a new one from a utility's authority
SUBJECTS = {"own": "the gateway's certificate", "authority": "the certificate of the authority"}


class CertificateWatch(Part):
    def __init__(self, settings: None, context: PartContext) -> None:
        super().__init__(settings, context)
        self._alarms: dict[str, Alarm] = {}

    @classmethod
    def wanted(cls, site: Site) -> list[None]:
        return [None] if site.tls else []

    async def run(self) -> None:
        """It acts only when a status is made."""

    def report(self, status: Status) -> None:
        credentials = self.context.keyring.credentials
        status.certificate_ends_s = credentials.ends_s if credentials else {}
        before, self._alarms = self._alarms, {}
        for name, end_s in status.certificate_ends_s.items():
            if end_s - status.time_s < WARNING_S:
                level, verb = ("warning", "expires") if end_s > status.time_s else ("alarm", "expired")
                text = (
                    f"{SUBJECTS[name]} {verb} on {utc(end_s, '%Y-%m-%d %H:%M UTC')}; replace it, and run `wadc reload`"
                )
                if name in before and before[name].text == text:
                    self._alarms[name] = before[name]
                else:
                    self._alarms[name] = Alarm(f"certificate:{name}", level, text, status.time_s)
                    self.context.note(status.time_s, "tls", text, logging.WARNING, name=f"certificate:{name}")
        status.alarms += tuple(self._alarms.values())
