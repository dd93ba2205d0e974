"""`wadc probe`."""

from pathlib import Path
from typing import Annotated

import typer

from wadc.support.errors import BadInput


def probe(
    url: Annotated[
        str,
        typer.Argument(
            metavar="URL",
            help="tcp://, tcp-listen://, tls://, tls-listen://, udp://, udp-listen:// or multicast://HOST:PORT.",
        ),
    ],
    idcode: Annotated[int, typer.Option(min=0, max=65535, help="The stream's IDCODE.")],
    frames: Annotated[int, typer.Option(min=0, help="Data frames to print; 0 stops at the configuration.")] = 5,
    as_json: Annotated[bool, typer.Option("--json", help="One JSON object a frame.")] = False,
    timeout_s: Annotated[float, typer.Option(min=0.1, max=3600, help="How long to wait in silence.")] = 5.0,
    header: Annotated[bool, typer.Option("--header", help="Also ask for the header frame.")] = False,
    write_site: Annotated[Path | None, typer.Option(help="Write a starter site file.")] = None,
    save_config: Annotated[Path | None, typer.Option(help="Store the configuration, for `config_file`.")] = None,
    config: Annotated[Path | None, typer.Option(help="A stored configuration, if the device sends none.")] = None,
    interface: Annotated[str | None, typer.Option(help="This host's address on the multicast's network.")] = None,
    senders: Annotated[list[str] | None, typer.Option("--sender", help="Take data from this address only.")] = None,
    listen_only: Annotated[bool, typer.Option("--listen-only", help="Send no command.")] = False,
    tls: Annotated[
        tuple[Path, Path, Path] | None,
        typer.Option(metavar="CERTIFICATE KEY AUTHORITY", help="The files of [tls], for a URL that uses it."),
    ] = None,
) -> None:
    """Connect to one PMU or PDC, and print its configuration and data."""
    import asyncio
    from ipaddress import ip_address

    from wadc.site.tls import Tls
    from wadc.tools.commission.sources.prober import Prober
    from wadc.tools.commission.sources.starter import Target, refuse_to_replace, save, starter_site

    try:
        for address in filter(None, [interface, *(senders or [])]):
            ip_address(address)
        if not timeout_s > 0:
            raise ValueError("--timeout-s must be a number")
        files = Tls(certificate=tls[0], key=tls[1], authority=tls[2]) if tls else None
        target = Target(url, idcode, config, interface, tuple(senders or ()), listen_only, files)
        prober = Prober(target, frames, timeout_s, as_json)
    except ValueError as error:
        raise BadInput(str(error)) from None
    refuse_to_replace(write_site, save_config)
    found, config_frames = asyncio.run(prober.run(header))
    if save_config:
        save(save_config, config_frames)
    if write_site:
        save(write_site, starter_site(target, found, write_site, save_config or config).encode())
