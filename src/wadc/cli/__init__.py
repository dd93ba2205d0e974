"""The `wadc` command. Each module here imports its heavy libraries inside its command, so that help is quick."""

import atexit
import gc
import io
import os
import sys
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from wadc.support.errors import BadInput, JobFailed

if TYPE_CHECKING:
    import typer

# Command name -> "module:function" in this package.
COMMANDS = {
    "demo": "demo:demo",
    "run": "run:run",
    "check": "check:check",
    "probe": "probe:probe",
    "decode": "decode:decode",
    "modes": "modes:modes",
    "emulate": "emulate:emulate",
    "disturb": "disturb:disturb",
    "study": "study:study",
    "waveform": "waveform:waveform",
    "test-actuator": "actuator_test:test_actuator",
    "identify": "identify:identify",
    "review": "review:review",
    "approve": "identify:approve",
    "status": "operate:status",
    "arm": "operate:arm",
    "disarm": "operate:disarm",
    "reload": "reload:reload",
    "handover": "operate:handover",
    "acknowledge": "alarms:acknowledge",
    "shelve": "alarms:shelve",
    "unshelve": "alarms:unshelve",
    "events": "events:events",
    "export": "export:export",
    "replay": "replay:replay",
    "report": "report:report",
}


def build_app(only: str | None = None) -> "typer.Typer":
    import typer

    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)

    @app.callback()
    def root() -> None:
        """PMU gateway, mode meter and wide-area damping controller."""

    for name, target in COMMANDS.items():
        if only not in COMMANDS or name == only:
            module, function = target.split(":")
            app.command(name)(getattr(import_module(f"{__name__}.{module}"), function))
    return app


def _run(arguments: list[str]) -> None:
    """Runs one command. Typer takes 15 times as long to start as Python, so the plainest urgent ones go round it."""
    match arguments:
        case ["status", path] | ["status", path, "--json"] if not path.startswith("-"):
            from wadc.cli.running import show_status

            return show_status(Path(path), "--json" in arguments)
        case ["disarm", path] if not path.startswith("-"):
            from wadc.cli.running import give_order

            return give_order(Path(path), "disarm")
        case ["check", path] if not path.startswith("-"):
            gc.disable()  # it is nearly all imports, which leave no garbage to look for
            atexit.register(gc.freeze)
            from wadc.tools.commission.site_check import checked_site, print_findings

            return print_findings(Path(path), checked_site(Path(path)))
    build_app(arguments[0] if arguments else None)(prog_name="wadc")


def main() -> None:
    # The matrices are small: more BLAS threads only take the frame path's core.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")  # looking for them reads every installed package
    if isinstance(sys.stdout, io.TextIOWrapper):  # a device's name must not stop a terminal that cannot show it
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _run(sys.argv[1:])
    except KeyboardInterrupt:
        sys.exit(130)
    except BrokenPipeError:
        sys.exit(1)
    except (BadInput, JobFailed) as error:
        print(f"wadc: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, BadInput) else 1)
    except OSError as error:  # even asking whether a path exists can fail, so every command may meet this
        if error.filename is None:
            raise
        print(f"wadc: {error.filename}: {error.strerror}", file=sys.stderr)
        sys.exit(1)
