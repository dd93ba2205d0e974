"""The design that an engineer has approved. It outlasts a restart."""

import json
import logging
from contextlib import suppress

from wadc.controller.runtime.design import Design
from wadc.gateway.state.layout import StatePaths
from wadc.site import Site
from wadc.support.disk import numbered
from wadc.support.errors import BadInput
from wadc.support.stored import Document, Format
from wadc.support.text import utc

log = logging.getLogger(__name__)

FORMAT = Format("wadc-approval")


def save_approved(site: Site, time_s: float, who: str, design: Design) -> None:
    content = {"time": utc(time_s), "who": who, "hash": design.digest, "design": json.loads(design.to_json())}
    FORMAT.save(StatePaths(site.gateway.state_dir).approval, content)


def load_approved(site: Site) -> Design | None:
    """The approved design, from the disk. A file of no use approves nothing."""
    try:
        return FORMAT.load(StatePaths(site.gateway.state_dir).approval, _approved_design)
    except BadInput as error:
        log.warning("no design counts as approved: %s", error)
        return None


def load_approver(site: Site) -> str | None:
    """Who gave the stored approval, as the journal names them. Raises BadInput if that cannot be read."""
    return FORMAT.load(StatePaths(site.gateway.state_dir).approval, lambda approval: str(approval["who"]))


def _approved_design(approval: Document) -> Design:
    design = Design.from_json(json.dumps(approval["design"]))
    if design.digest != approval["hash"]:
        raise BadInput("the design is not the one that was approved")
    return design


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
