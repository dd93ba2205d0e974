"""The `wadc` command. Each module here imports its heavy libraries inside its command, so that help is quick."""

import io
import os
import sys
from importlib import import_module

import typer

from wadc.support.errors import BadInput, JobFailed

# Command name -> "module:function" in this package.
COMMANDS = {
    "demo": "demo:demo",
    "run": "run:run",
    "check": "check:check",
    "probe": "probe:probe",
    "decode": "decode:decode",
    "modes": "modes:modes",
    "emulate": "emulate:emulate",
    "study": "study:study",
    "test-actuator": "actuator_test:test_actuator",
    "identify": "identify:identify",
    "review": "review:review",
    "approve": "identify:approve",
    "status": "operate:status",
    "arm": "operate:arm",
    "disarm": "operate:disarm",
    "reload": "reload:reload",
    "acknowledge": "alarms:acknowledge",
    "shelve": "alarms:shelve",
    "unshelve": "alarms:unshelve",
    "events": "events:events",
    "export": "export:export",
    "replay": "replay:replay",
    "report": "report:report",
}


def build_app(only: str | None = None) -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)

    @app.callback()
    def root() -> None:
        """PMU gateway, mode meter and wide-area damping controller."""

    for name, target in COMMANDS.items():
        if only not in COMMANDS or name == only:
            module, function = target.split(":")
            app.command(name)(getattr(import_module(f"{__name__}.{module}"), function))
    return app


def main() -> None:
    # The matrices are small: more BLAS threads only take the frame path's core.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a device's name must not stop a terminal that cannot show it
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        build_app(sys.argv[1] if len(sys.argv) > 1 else None)(prog_name="wadc")
    except (BadInput, JobFailed) as error:
        print(f"wadc: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, BadInput) else 1)
    except OSError as error:  # even asking whether a path exists can fail, so every command may meet this
        if error.filename is None:
            raise
        print(f"wadc: {error.filename}: {error.strerror}", file=sys.stderr)
        sys.exit(1)
