"""How commands reach the running gateway. Neither typer nor pydantic is imported here: see `cli.main`."""

import json
import os
from pathlib import Path
from typing import Any

from wadc.gateway.serve.operator.client import ask
from wadc.gateway.serve.operator.summary import arming_notice, headline, summary
from wadc.gateway.state.layout import StatePaths
from wadc.support.errors import BadInput
from wadc.support.toml import read_toml


def show_status(site_file: Path, as_json: bool = False) -> None:
    document = ask_gateway(site_file, "status")
    print(json.dumps(document) if as_json else "\n".join(summary(document)))


def give_order(site_file: Path, command: str, reason: str = "") -> None:
    status = ask_gateway(site_file, command, {"reason": reason})
    print(headline(status), *(arming_notice(status) if command == "arm" else ()), sep="\n")


def ask_gateway(site_file: Path, command: str, *more: Any, **options: Any) -> dict[str, Any]:
    """`client.ask`, at the socket of this site file or state folder."""
    return ask(StatePaths(state_folder(site_file, command)).socket, command, *more, **options)


def state_folder(site_file: Path, command: str) -> Path:
    """The state folder of this site file, or the path itself if it is a folder.

    A file that names the folder is not checked further, so that a half-made edit does not stand in the way of a
    disarm. One that does not is checked, since a misspelt key would lead to the default folder, and another gateway.
    """
    if os.path.isdir(site_file):
        return site_file
    try:
        match read_toml(site_file)[0]:
            case {"gateway": {"state_dir": str(folder)}} if folder.isprintable():
                return site_file.absolute().parent / folder
        from wadc.site import load_site

        return load_site(site_file).gateway.state_dir
    except BadInput as error:
        raise BadInput(f"{error}\n`wadc {command}` also takes the state folder in place of the site file") from None
