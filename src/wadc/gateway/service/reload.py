"""`wadc reload`: all that can fail is tried first, and then the edited site takes over between two frames."""

import asyncio
import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from wadc.controller.runtime.design import Design
from wadc.gateway.archive.retention import loss_on_confirming
from wadc.gateway.host.listener import listening_fault
from wadc.gateway.intake.feed import Feed
from wadc.gateway.loop.pipeline import Command
from wadc.gateway.messages.commissioning import Commissioned
from wadc.gateway.serve.operator.claims import Claims
from wadc.gateway.serve.operator.console import Answer, Request
from wadc.gateway.serve.operator.objections import Clearance, clearance
from wadc.gateway.serve.scada.point_list import check_driver
from wadc.gateway.service import site_edits
from wadc.gateway.service.arming import Arming
from wadc.gateway.service.commissioning import Commissioning, load_commissioned
from wadc.gateway.service.frame_path import FramePath
from wadc.gateway.service.part import PartContext, Parts, Spawn
from wadc.gateway.service.warm_up import warm_up
from wadc.gateway.state.folder import Excess, record_excess
from wadc.gateway.state.frozen_design import frozen_design
from wadc.gateway.state.latch import Trip
from wadc.gateway.state.layout import StatePaths
from wadc.site import Site
from wadc.site.changes import KeyChange, changes
from wadc.site.load import read_site
from wadc.site.table import host_and_port
from wadc.support.errors import BadInput, JobFailed
from wadc.support.tls import Credentials, load_credentials

RELEASE = version("wadc")
HELD = (
    "the loop keeps its present feedback signals, but a restart or a reload while disarmed will choose them anew; "
    "to fix them, list them in [control] signals"
)
MAX_LISTED = 200  # changes with their values; the journal has every key


@dataclass(frozen=True)
class Edit:
    """A site that has passed every check that needs the disk or the network."""

    site: Site
    digest: str
    frozen: Design | None
    feeds: list[Feed]
    changes: list[KeyChange]
    clearance: Clearance
    commissioned: Commissioned
    archive_loss: str  # what it would delete at once, if that is much
    record_excess: Excess | None
    credentials: Credentials | None  # read anew, also where the file is the same
    trip: Trip | None  # from an earlier time in control mode, if the edit brings that mode back

    @property
    def objections(self) -> list[str]:
        """To being armed with it."""
        return self.clearance.objections

    @property
    def deletes(self) -> str:
        return ", and ".join(filter(None, [self.archive_loss, self.record_excess and self.record_excess.words]))


class Reloader:
    def __init__(
        self,
        file: Path,
        context: PartContext,
        path: FramePath,
        parts: Parts,
        arming: Arming,
        commissioning: Commissioning,
        spawn: Spawn,
    ) -> None:
        self._file, self._context, self._path, self._parts = file, context, path, parts
        self._arming, self._spawn, self._supervisor = arming, spawn, path.pipeline.supervisor
        self._commissioning, pair = commissioning, path.site.standby
        self.claims = Claims([pair.rank]) if pair else Claims()
        self.busy = "is still starting"

    async def reload(self, request: Request) -> Answer:
        """It reads its own file, never one that the caller names: who may arm need not be who may set the limits."""
        if self.busy:
            raise JobFailed(f"nothing has changed: the gateway {self.busy}")
        self.busy = "is busy with another reload"
        try:
            in_force = self._commissioning.in_force
            edit = await asyncio.to_thread(self._prepare, request.argument("hash", str))
            if self._commissioning.in_force is not in_force:  # or what was read could bring a revoked approval back
                raise JobFailed("nothing has changed: the approval or the model changed meanwhile; reload again")
            answer = self._describe(edit)
            if not request.argument("dry_run", bool, False):
                self._commit(edit, answer, request)
        except BaseException:
            self.busy = ""
            raise
        if request.argument("dry_run", bool, False):
            self.busy = ""
            return answer
        failure: asyncio.Future[str] = asyncio.Future()
        self._spawn(self._follow_up(failure))  # on its own, since the caller may leave
        if fault := await asyncio.shield(failure):
            raise JobFailed(f"the file is in force, but {fault}")
        return answer

    def _prepare(self, expected_digest: str | None) -> Edit:
        """In a thread."""
        before, (site, digest) = self._path.site, read_site(self._file)
        if expected_digest not in (None, digest):
            raise BadInput(f"the gateway runs from {self._file}, and that holds something else")
        check_driver(site)
        frozen, keys = frozen_design(site), site_edits.needs_restart(before, site)
        if frozen and round(frozen.rate_hz) != (self._path.rate_hz or round(frozen.rate_hz)):
            keys.append("the rate of [control] frozen_design")
        if keys:
            raise BadInput(f"{self._file}: {' and '.join(keys)} can change only with a restart")
        if fault := _address_fault(before, site):
            raise BadInput(f"{self._file}: {fault}")
        mode = site.gateway.mode
        stored = clearance(site) if mode == "control" else Clearance([f"{mode} mode writes nothing"])
        if before.gateway.mode == "monitor" != mode:
            warm_up(site)  # or the loop would be compiled between two frames
        feeds = self._path.intake.feeds_for(site)
        for feed in feeds:
            feed.client()  # it reads its config_file
        excess = record_excess(StatePaths(site.gateway.state_dir, site.record.max_disk_mb))
        loss = loss_on_confirming(site.archive, time.time()) if site.archive else ""
        credentials = load_credentials(site.tls) if site.tls else None
        return Edit(
            site,
            digest,
            frozen,
            feeds,
            changes(before, site),
            stored,
            load_commissioned(site),
            loss,
            excess,
            credentials,
            self._latched_trip() if self._enters_control(site) else None,
        )

    def _enters_control(self, site: Site) -> bool:
        return site.gateway.mode == "control" != self._path.site.gateway.mode

    def _latched_trip(self) -> Trip | None:
        self._context.folder.sync_journal()  # a trip reaches the disk by the journal's thread, and may be on its way
        return self._context.folder.load_trip(time.time())

    def _describe(self, edit: Edit) -> dict[str, Any]:
        return {
            "hash": edit.digest,
            "changed": [change.key for change in edit.changes],
            "changes": [f"{change!s:.300}" for change in edit.changes[:MAX_LISTED]],
            "opens": list(self._why_it_opens(edit)) if self._is_armed else [],
            "deletes": edit.deletes,
            "notes": list(self._notes(edit)),
        }

    def _notes(self, edit: Edit) -> Iterator[str]:
        if self._enters_control(edit.site):
            yield _about_entering_control(edit)
        if self._holds_feedback(edit) and self._could_change_feedback(edit.site):
            yield HELD
        lapsing = self._commissioning.in_force.identified.keys() - edit.commissioned.identified.keys()
        if names := [each.name for each in edit.site.actuators if each.name in lapsing]:
            yield f"the probed model will no longer vouch for {', '.join(names)}: run `wadc identify` again"

    @property
    def _is_armed(self) -> bool:
        return self._supervisor.armed and self._supervisor.mode == "control"

    def _holds_feedback(self, edit: Edit) -> bool:
        """Other feedback signals would need a new design, so an armed field site keeps those that it has."""
        return edit.site.is_field and self._is_armed and not edit.objections and not self._against_design(edit)

    def _could_change_feedback(self, site: Site) -> bool:
        before = self._path.site
        return not site.control.signals and (before.sources, before.signals) != (site.sources, site.signals)

    def _why_it_opens(self, edit: Edit) -> Iterator[str]:
        path, design = self._path, self._path.pipeline.law.design
        if edit.objections:
            yield f"the gateway is disarmed: {'; '.join(edit.objections)}"
        if design and (reasons := self._against_design(edit)):
            yield f"the loop is open until there is a new design: {'; '.join(reasons)}"
        if design and (lost := [name for name in path.intake.left_without_source(edit.feeds) if name in design.inputs]):
            yield f"the loop is open until there is data again from {', '.join(lost)}, or a design that needs none"
        if edit.site.permissive and edit.site.permissive != path.site.permissive:
            yield "the loop is open until the new permissive has been read as closed"

    def _against_design(self, edit: Edit) -> list[str]:
        pipeline = self._path.pipeline
        reasons = sorted(site_edits.against_design(self._path.site, edit.site, pipeline.names, pipeline.law.design))
        return reasons or ["the frozen design has changed"] * (edit.frozen != self._path.frozen)

    def _commit(self, edit: Edit, answer: dict[str, Any], request: Request) -> None:
        if self._supervisor.state in ("probing", "stopping"):
            raise JobFailed(f"nothing has changed: the gateway is {self._supervisor.state}")
        if answer["opens"] and not request.argument("may_open", bool, False):
            raise JobFailed(f"nothing has changed, since by now {answer['opens'][0]}; ask again")
        reason, site = request.text("reason"), edit.site
        if site.gateway.mode == "control":
            self.claims.add(site.actuators)
        may_delete = request.argument("may_delete", bool, False)
        # Nothing fails from here on.
        listed = ", ".join(answer["changed"][:10]) + (" and more" if len(edit.changes) > 10 else "")
        text = "; ".join(
            [f"by {request.who}{reason and f' ({reason})'}: {listed or 'no key'} changed", *answer["opens"]]
        )
        level = logging.WARNING if answer["opens"] else logging.INFO
        self._context.note(time.time(), "reload", text, level, who=request.who, release=RELEASE, **answer)
        self._path.guarded(lambda: self._take_over(edit, may_delete))
        if may_delete and edit.deletes:
            self._context.may_delete = bool(edit.archive_loss)
            text = f"{request.who} has agreed to delete {edit.deletes}"
            self._context.note(time.time(), "archive", text, logging.WARNING, who=request.who)

    def _take_over(self, edit: Edit, may_delete: bool) -> None:
        site, against_design = edit.site, "; ".join(self._against_design(edit))
        hold_feedback = self._holds_feedback(edit)
        self._arming.follow_clearance(site, edit.clearance, "disarmed by the reload")
        self._context.folder.resize(site.record.max_disk_mb, None if may_delete else edit.record_excess)
        self._path.follow_site(site, edit.frozen, edit.feeds, against_design, hold_feedback)
        if edit.trip:
            self._path.command(Command("latch", edit.trip.reason))
        self._context.site, self._context.keyring.credentials = site, edit.credentials
        if edit.commissioned != self._commissioning.in_force:
            self._commissioning.put_in_force(edit.commissioned)
        logging.getLogger("wadc").setLevel(site.gateway.log_level.upper())

    async def _follow_up(self, failure: asyncio.Future[str]) -> None:
        await self._path.connect(self._spawn)
        site = self._context.site
        self.claims.keep_only(site.actuators if site.gateway.mode == "control" else ())
        try:
            await self._parts.follow_site()
        except JobFailed as error:  # the address was taken just now; its process keeps trying
            failure.set_result(str(error))
        else:
            failure.set_result("")
        self.busy = ""


def _about_entering_control(edit: Edit) -> str:
    cleared = edit.clearance.proven
    names = [each.name for each in edit.site.actuators if edit.site.control.start_armed or each.name in cleared]
    writes = f"writes zero and a heartbeat to {', '.join(names)}" if names else "only reads the untested actuators"
    return f"in control mode the gateway {writes}; the loop stays open until `wadc arm`"


def _address_fault(before: Site, after: Site) -> str:
    """Of the tables that have a `listen`."""
    held = _addresses(before)
    for host, port in _addresses(after):
        # A port that we hold ourselves is free in time, so only the host is tried.
        ours = any(port == each for _, each in held)
        if (host, port) not in held and (fault := listening_fault(host, 0 if ours else port)):
            return fault.replace(f"{host}:0:", f"{host}:{port}:")
    return ""


def _addresses(site: Site) -> list[tuple[str, int]]:
    tables = [table for _, value in site for table in (value if isinstance(value, list) else [value])]
    listening = (table for table in tables if isinstance(table, BaseModel) and "listen" in type(table).model_fields)
    return [host_and_port(vars(table)["listen"]) for table in listening]
