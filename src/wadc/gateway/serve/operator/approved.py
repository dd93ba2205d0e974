"""The design that an engineer has approved. It outlasts a restart."""

import json
import logging
from contextlib import suppress

from wadc.controller.runtime.design import Design
from wadc.gateway.state.commissioned import APPROVAL, load_document, save_document
from wadc.gateway.state.disk import numbered
from wadc.gateway.state.layout import StatePaths
from wadc.site import Site
from wadc.support.errors import BadInput

log = logging.getLogger(__name__)


def save_approved(site: Site, time_s: float, who: str, design: Design) -> None:
    content = {"hash": design.digest, "design": json.loads(design.to_json())}
    save_document(StatePaths(site.gateway.state_dir).approval, APPROVAL, time_s, who, content)


def load_approved(site: Site) -> Design | None:
    """Reads the disk. A file of no use approves nothing."""
    path = StatePaths(site.gateway.state_dir).approval
    try:
        if not (stored := load_document(path, APPROVAL)):
            return None
        design = Design.from_json(json.dumps(stored.get("design")))
        if design.digest != stored.get("hash"):
            raise BadInput(f"{path}: the design is not the one that was approved")
    except BadInput as error:
        log.warning("no design counts as approved: %s", error)
        return None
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
