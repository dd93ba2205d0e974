"""Who may give which command: readers, operators and approvers, and the rule that approver and armer differ."""

import asyncio
import logging
import math
import os
import time

from wadc.gateway.serve.operator.approved import load_approver
from wadc.gateway.serve.operator.console import Answer, Caller, Handler, Request, person_in
from wadc.gateway.service.arming import Arming
from wadc.gateway.service.part import PartContext
from wadc.support.access import group_ids
from wadc.support.errors import JobFailed

# Any other command is an operator's, so a new one is never open to readers by oversight.
ROLE_OF_COMMAND = {"status": "reader", "approve": "approver", "revoke": "approver"}
REPEAT_S = 60.0  # between two journal entries about one user's refusals, which must not push the rest out


class Roles:
    """The groups are read once, since a change of them takes a restart."""

    def __init__(self, context: PartContext, arming: Arming) -> None:
        self._context, self._arming, gateway = context, arming, context.site.gateway
        self.other_groups = group_ids(gateway.reader_group, gateway.approver_group)  # beside the operators'
        self._operators = group_ids(gateway.operator_group) or [os.getegid()]
        self._approvers = group_ids(gateway.approver_group) or self._operators
        self._turn = asyncio.Lock()  # or an approval and an arming could each pass before the other counts
        self._refused_s: dict[int, float] = {}  # by user

    def guarding(self, handle: Handler) -> Handler:
        """For the operator's socket. With one group, the socket's own mode has decided already."""

        async def guarded(request: Request) -> Answer:
            if self.other_groups and (why := self._why_not(request.command, request.caller)):
                uid = request.caller.uid if request.caller else -1
                if time.monotonic() - self._refused_s.get(uid, -math.inf) > REPEAT_S:
                    self._refused_s[uid] = time.monotonic()
                    self._note_refusal(request, why)
                raise JobFailed(f"refused: {why}")
            return await handle(request)

        return guarded

    def arming(self, arm: Handler) -> Handler:
        """With `separate_approver`, whoever approved the design cannot arm."""

        async def guarded(request: Request) -> Answer:
            disarms = self._arming.disarms
            async with self._turn:
                approver = await asyncio.to_thread(load_approver, self._context.site)
                if approver is not None and person_in(approver) == person_in(request.who):
                    raise self._refusal(request, "you approved the design, so someone else must arm")
                if disarms != self._arming.disarms:
                    raise self._refusal(request, "the gateway was disarmed while the conditions were being checked")
                return await arm(request)

        return guarded if self._context.site.gateway.separate_approver else arm

    def approving(self, approve: Handler) -> Handler:
        """And whoever armed cannot approve until the gateway is disarmed."""

        async def guarded(request: Request) -> Answer:
            async with self._turn:
                armer = self._arming.armed_by
                if armer == "":
                    raise self._refusal(request, "it is not known here who armed the gateway, so disarm it first")
                if armer and person_in(armer) == person_in(request.who):
                    raise self._refusal(request, "you armed the gateway, so someone else must approve")
                return await approve(request)

        return guarded if self._context.site.gateway.separate_approver else approve

    def _why_not(self, command: str, caller: Caller | None) -> str:
        role, gateway = ROLE_OF_COMMAND.get(command, "operator"), self._context.site.gateway
        if role == "reader" or (caller and caller.uid in (0, os.geteuid())):  # those two can write the state anyway
            return ""
        group = (gateway.approver_group if role == "approver" else None) or gateway.operator_group
        if caller and not caller.groups.isdisjoint(self._approvers if role == "approver" else self._operators):
            return ""
        named = f"the group {group!r}" if group else "the service's own group"
        return f"only members of {named} may give this command"

    def _refusal(self, request: Request, why: str) -> JobFailed:
        self._note_refusal(request, why)
        return JobFailed(f"refused: {why}")

    def _note_refusal(self, request: Request, why: str) -> None:
        text = f"{request.command[:40]} refused to {request.who}: {why}"
        self._context.note(time.time(), "refused", text, logging.WARNING, who=request.who)
