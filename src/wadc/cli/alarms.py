"""`wadc acknowledge`, `shelve` and `unshelve`."""

from typing import Annotated

import typer

from wadc.cli.operate import Reason, SiteFile
from wadc.cli.running import ask_gateway
from wadc.support.text import printable, utc

NAME_HELP = "The alarm's name, as `wadc status` shows it."
AlarmName = Annotated[str, typer.Argument(metavar="ALARM", help=NAME_HELP)]


def acknowledge(
    site_file: SiteFile,
    name: Annotated[str, typer.Argument(metavar="[ALARM]", help=f"{NAME_HELP} By default, all that stand.")] = "",
    reason: Reason = "",
) -> None:
    """Mark alarms as seen, until they clear or get worse."""
    names = ask_gateway(site_file, "acknowledge", {"name": name, "reason": reason})["acknowledged"]
    print(printable(f"acknowledged: {', '.join(names)}") if names else "nothing was waiting to be acknowledged")


def shelve(
    site_file: SiteFile,
    name: AlarmName,
    minutes: Annotated[float, typer.Option(help="For how long; a week at most.")] = 60,
    reason: Reason = "",
) -> None:
    """Keep one alarm out of SCADA's alarm bits and the alerts for a time, unless it gets worse."""
    shelf = ask_gateway(site_file, "shelve", {"name": name, "minutes": minutes, "reason": reason})
    unless = ", unless it rises to an alarm" if shelf["level"] == "warning" else ""
    print(printable(f"{shelf['name']} is shelved until {utc(shelf['until_s'])}{unless}"))


def unshelve(site_file: SiteFile, name: AlarmName, reason: Reason = "") -> None:
    """End an alarm's time on the shelf now."""
    ask_gateway(site_file, "unshelve", {"name": name, "reason": reason})
    print(printable(f"{name} is no longer shelved"))
