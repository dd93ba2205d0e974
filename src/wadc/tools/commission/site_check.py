"""What `wadc check` finds without connecting. Each library is loaded only for a site that needs it."""

import os
from pathlib import Path

from wadc.site import Site, load_site
from wadc.site.advice import advice
from wadc.support.text import printable


def checked_site(site_file: Path) -> Site:
    """Loads a site file and each file that it names. Raises BadInput."""
    site = load_site(site_file)
    if site.control.frozen_design:
        from wadc.gateway.state.frozen_design import frozen_design

        frozen_design(site)
    for source in site.sources:
        if source.config_file:
            from wadc.gateway.intake.feed import stored_config

            stored_config(source)
    if site.iec104:
        from wadc.gateway.serve.scada.point_list import check_driver

        check_driver(site)
    if site.tls:
        from wadc.support.tls import load_credentials

        load_credentials(site.tls)
    return site


def print_findings(site_file: Path, site: Site) -> None:
    """Says what a valid site holds, and what would stand in its way."""
    sizes = len(site.sources), len(site.generators), len(site.signals), len(site.actuators)
    tables = zip(("source", "generator", "signal", "actuator"), sizes, strict=True)
    counts = ", ".join(f"{size} {name}{'s' * (size != 1)}" for name, size in tables if size)
    print(f"{site_file}: valid; {site.gateway.mode} mode with {counts}")
    for name, server in (("SCADA", site.scada), ("IEC 104", site.iec104)):
        if server:
            print(f"{name} at {server.listen}, commands: {server.commands}; --points prints the point list")
    for line in advice(site):
        print(f"warning: {line}")
    if site.gateway.mode == "control":
        from wadc.gateway.serve.operator.objections import clearance

        folder = site.gateway.state_dir
        for line in clearance(site, folder.exists() and folder.stat().st_uid == os.geteuid()).objections:
            print(f"arming would be refused: {printable(line)}")
