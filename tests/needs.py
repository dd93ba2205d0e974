"""Outside programs and data that some tests need: a reason to skip on a laptop, a failure in CI."""

import os
import shutil
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


def absent(reason):
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason, allow_module_level=True)


def program(name):
    return shutil.which(name) or absent(f"{name} is not installed")


def shared(relative):
    path = SHARED / relative
    return path if path.exists() else absent(f"outside data ../shared/{relative} is absent")
