"""Every speed benchmark in turn, as one table. Run it on a quiet machine; name some to run only those."""

import os
import platform
import subprocess
import sys
from pathlib import Path

SPEED = (
    "decode",
    "latency",
    "memory",
    "scale",
    "archive",
    "bridge",
    "mode_meter",
    "selection",
    "design",
    "probed_design",
    "planning",
    "recordings",
    "scan",
    "commands",
    "startup",
)


def processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), platform.machine())


def main() -> int | str:
    if unknown := set(sys.argv[1:]) - set(SPEED):
        return f"no benchmark {', '.join(sorted(unknown))}; there are {', '.join(SPEED)}"
    print(f"{processor()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| work | measured | beside | ratio | target |\n| --- | --- | --- | --- | --- |", flush=True)
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    failed = [
        name
        for name in sys.argv[1:] or SPEED
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], env=environment).returncode
    ]
    return f"failed: {', '.join(failed)}" if failed else 0


if __name__ == "__main__":
    sys.exit(main())
