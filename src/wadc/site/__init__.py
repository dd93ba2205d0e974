"""The site file: what is wired to this gateway, and what it may do."""

from wadc.site.actuator import Actuator
from wadc.site.load import load_site, parse_site
from wadc.site.schema import Site
from wadc.site.wiring import Channel, Generator, Signal, Source

__all__ = ["Actuator", "Channel", "Generator", "Signal", "Site", "Source", "load_site", "parse_site"]
