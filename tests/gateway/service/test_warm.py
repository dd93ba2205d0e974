"""A compilation on the frame path would stall it for a second or so, just as the loop closes."""

import re
import subprocess
import sys
from pathlib import Path

from numba.core.dispatcher import Dispatcher

from tests.gateway.intake import test_intake
from tests.gateway.loop.closed import Loop, brake, site
from wadc.gateway.service.warm_up import warm_up


def compiled():
    modules = [module for name, module in sys.modules.items() if re.match(r"wadc\.(?!emulator)", name)]
    functions = [each for module in modules for each in vars(module).values() if isinstance(each, Dispatcher)]
    return {(function.__name__, signature) for function in functions for signature in function.signatures}


def compiled_after_warming_up():
    warm_up(site())
    before = compiled()
    loop = Loop().closed()
    loop.design = brake(60, version=2)
    loop.run(3)
    test_intake.test_signals()
    test_intake.test_mixed_rates_meet_at_the_lowest_and_a_change_of_rate_keeps_it()
    return compiled() - before


def test_nothing_is_compiled_after_the_warm_up():
    # In a new process, since other tests have compiled everything in this one.
    code = "from tests.gateway.service.test_warm import *; print(compiled_after_warming_up())"
    done = subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[3], capture_output=True, text=True)
    assert done.stdout == "set()\n", done.stderr


def test_the_frame_path_loads_no_scipy_once_its_code_is_in_the_cache():
    code = """
import pathlib, sys, wadc.gateway.service.appliance as gateway, wadc.site
for name in ("control", "field"):
    gateway.warm_up(wadc.site.load_site(pathlib.Path(f"deploy/sites/{name}.toml")))
sys.exit("scipy.linalg" in sys.modules)
"""
    runs = (subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[3]) for _ in range(2))
    assert any(done.returncode == 0 for done in runs)  # the first may have to compile
