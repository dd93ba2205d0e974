"""The design that an engineer has approved. It outlasts a restart."""

import json
import logging
from contextlib import suppress
from typing import NamedTuple

from wadc.controller.runtime.design import Design
from wadc.gateway.state.frozen_design import check_units
from wadc.gateway.state.layout import StatePaths
from wadc.site import Site
from wadc.support.disk import numbered
from wadc.support.errors import BadInput
from wadc.support.stored import Document, Format
from wadc.support.text import utc

log = logging.getLogger(__name__)

FORMAT = Format("wadc-approval")


class Approval(NamedTuple):
    design: Design
    who: str  # as the journal names them
    time: str


def save_approved(site: Site, time_s: float, who: str, design: Design | None) -> None:
    """With no design, it revokes. The file is not deleted, since a pair would copy it back from the other gateway."""
    stored = {"hash": design.digest, "design": json.loads(design.to_json())} if design else {"revoked": True}
    FORMAT.save(StatePaths(site.gateway.state_dir).approval, {"time": utc(time_s), "who": who} | stored)


def load_approval(site: Site) -> Approval | None:
    """The approval that counts, from the disk. A file of no use approves nothing."""
    try:
        return FORMAT.load(StatePaths(site.gateway.state_dir).approval, lambda stored: _approval(stored, site))
    except BadInput as error:
        log.warning("no design counts as approved: %s", error)
        return None


def load_approver(site: Site) -> str | None:
    """Who gave the stored approval, even one that does not count. Raises BadInput if that cannot be read."""
    path = StatePaths(site.gateway.state_dir).approval
    return FORMAT.load(path, lambda stored: None if stored.get("revoked") else str(stored["who"]))


def _approval(stored: Document, site: Site) -> Approval | None:
    if stored.get("revoked"):
        return None
    design = Design.from_json(json.dumps(stored["design"]))
    if design.digest != stored["hash"]:
        raise BadInput("the design is not the one that was approved")
    check_units(design, site)
    return Approval(design, str(stored["who"]), str(stored["time"]))


def find_design(site: Site, digest: str) -> Design:
    """Among the stored ones, since a newer one may have been proposed while the engineer read the review."""
    folder = StatePaths(site.gateway.state_dir).designs
    for _, path in reversed(numbered(folder, ".json")):
        with suppress(OSError, BadInput):
            if (
                digest
                and digest.encode() in (text := path.read_bytes())
                and (design := Design.from_json(text)).digest == digest
            ):
                return design
    raise BadInput(f"no design in {folder} has the hash {digest!r}; `wadc review` shows the proposed one")
