"""Finds the design to review: the one that awaits approval, the running one, or one that was stored."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from wadc.controller.runtime.design import Design
from wadc.gateway.serve.operator.approved import Approval, find_design, load_approval
from wadc.gateway.serve.operator.client import ask
from wadc.gateway.state.frozen_design import check_units, frozen_design, load_design
from wadc.gateway.state.layout import StatePaths
from wadc.site import Site
from wadc.support.disk import numbered
from wadc.support.errors import JobFailed

Role = Literal["proposed", "running", "stored"]


@dataclass(frozen=True)
class ChosenDesign:
    design: Design
    role: Role
    remark: str  # the role in words
    site: Site
    approval: Approval | None  # of this design


def choose(site: Site, wanted: str | None = None) -> ChosenDesign:
    """`wanted` is a design's hash or file."""
    layout = StatePaths(site.gateway.state_dir)
    (held, absence), approval = _held_by_gateway(layout), load_approval(site)
    if wanted and wanted.endswith(".json"):
        design = load_design(Path(wanted), site)
    else:
        design = _find(site, approval, wanted.strip().lower() if wanted else next(iter(held), None))
        check_units(design, site)
    if approval and design.digest not in approval.design.digests:
        approval = None
    if role := held.get(design.digest):
        remark = "It awaits approval." if role == "proposed" else "It is the gateway's design now."
        return ChosenDesign(design, role, remark, site, approval)
    return ChosenDesign(design, "stored", f"It is not known to be in use: {absence}.", site, approval)


def _held_by_gateway(layout: StatePaths) -> tuple[dict[str, Role], str]:
    """By hash, a proposed design first; and what to say of any other."""
    try:
        control = ask(layout.socket, "status")["control"]
    except JobFailed as error:
        return {}, str(error)
    roles: dict[Role, str] = {"proposed": "proposed", "running": "design"}
    held = {digest: role for role, key in roles.items() if (digest := (control.get(key) or {}).get("hash"))}
    return held, "the gateway has another" if held else f"the gateway has no design ({control['reason']})"


def _find(site: Site, approval: Approval | None, digest: str | None) -> Design:
    """With no hash, the newest."""
    layout = StatePaths(site.gateway.state_dir)
    with suppress(FileNotFoundError):
        next(layout.designs.iterdir(), None)  # raises where we may not look, which would pass for "no design"
    if (frozen := frozen_design(site)) and digest in (None, frozen.digest):
        return frozen
    if approval and approval.design.digest == digest:  # it outlasts its file among the others
        return approval.design
    if digest:
        return find_design(site, digest)
    if stored := numbered(layout.designs, ".json"):
        return load_design(stored[-1][1])
    raise JobFailed(f"{layout.designs} holds no design yet; `wadc status` says why")
