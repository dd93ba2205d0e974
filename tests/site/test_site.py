import re
import subprocess
import sys
from pathlib import Path

import pytest

from wadc.site import load_site
from wadc.site.advice import advice
from wadc.support.errors import BadInput

SAMPLE = Path(__file__).parent / "site-v1.toml"
TEXT = SAMPLE.read_text()


def load(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "site.toml"
    path.write_bytes(text.encode(encoding))
    return load_site(path)


def test_a_site_file_of_version_1_opens_whole():
    site = load_site(SAMPLE)
    assert site.gateway.state_dir == SAMPLE.parent / "state"
    assert site.gateway.address == ("127.0.0.1", 9118)
    assert site.generators[1].voltage.phases == ["VA", "VB", "VC"]
    assert [(each.channel, each.reversed) for each in site.generators[1].current] == [("I1", False), ("I2", True)]
    assert (site.generators[1].measured_kv, site.generators[1].reactance_pu) == (230, pytest.approx(0.45))
    assert (site.actuators[0].minimum, site.actuators[0].maximum) == (-20, 29)
    assert site.signals[0].reference.station == "G2"
    assert not list(advice(site))


def test_a_source_alone_is_a_site_that_only_monitors(tmp_path):
    site = load(tmp_path, '[[source]]\nname = "pdc"\nurl = "tcp://127.0.0.1:4712"\nidcode = 1\n')
    assert (site.gateway.mode, site.control.start_armed) == ("monitor", False)
    assert site.gateway.state_dir == tmp_path / "state"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_as_windows_saves_it(tmp_path, encoding):
    assert load(tmp_path, TEXT.replace("\n", "\r\n"), encoding) == load(tmp_path, TEXT)


def test_text_that_is_not_unicode_is_refused_by_its_line(tmp_path):
    with pytest.raises(BadInput, match="line 2 is not UTF-8 text"):
        load(tmp_path, "\n# Süd\n" + TEXT, "cp1252")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("window_s", "windows", "[estimator] windows: unknown key; did you mean `window_s`?"),
        ("window_s", "band_hz", "it belongs in the `control` table"),
        ("[[actuator]]", "[[actuators]]", "did you mean `actuator`?"),
        ("[[actuator]]", "[actuator]", "needs double brackets"),
        ("limit_mw = 29", 'limit_mw = "29 MW"', "[[actuator]] 1 ('G1') limit_mw = '29 MW': must be a number"),
        ("limit_mw = 29", "limit_mw = nan", "limit_mw = nan: must be a finite number"),
        ("limit_mw = 29", "limit_mw = true", "limit_mw = True: must be a number"),
        ("limit_mw = 29", "limit_mw = 29,5", "not valid TOML"),
        ("start_armed = false", 'start_armed = "no"', "must be true or false"),
        ('"control"', "“control”", "curly quotes"),
        ('"control"', '"Control"', "must be 'monitor', 'shadow' or 'control'"),
        ('generator = "G1"', 'generator = "G11"', "names no [[generator]]; did you mean 'G1'?"),
        ('name = "G2"', 'name = "G1"', "have the name 'G1'"),
        ("[0.1, 1.0]", "[1.0, 0.1]", "band_hz = [1.0, 0.1]: must be [low, high]"),
        ("reversed = true", "reverse = true", "did you mean `reversed`?"),
        ('voltage = "V1"', 'voltage = ["VA", "VB", "VC"]', "for three phases write"),
        ("tcp://127.0.0.1:4712", "http://127.0.0.1:4712", "[[source]] 1 ('pdc') url"),
        ("127.0.0.1:9118", "9118", "must be a host and a port"),
        ("127.0.0.1:9118", "127.0..1:9118", "must be a host and a port"),
        ("127.0.0.1:9118", "[]:9118", "must be a host and a port"),
        ('current = "I1"', 'current = ["I1", "I1"]', "would count 'I1' 2 times"),
        ("limit_mw = 29", "limit_mw = 29\nregisters.available_address = 7", "needs `available_table`"),
        ("[gateway]", '[permissive]\nurl = "modbus://127.0.0.1"\n[gateway]', "needs either `url` and `address`"),
        ("version = 1", "version = 2", "from a later wadc"),
        ('kind = "angle"', 'kind = "power"', "needs `current`"),
        ("inertia_s = 6.5\n", "", "[[generator]] 1 ('G1') inertia_s: is missing"),
    ],
)
def test_a_fault_is_named(tmp_path, old, new, message):
    assert old in TEXT
    with pytest.raises(BadInput, match=re.escape(message)) as caught:
        load(tmp_path, TEXT.replace(old, new, 1))
    assert str(caught.value).startswith(str(tmp_path / "site.toml"))


def test_inertia_on_another_base_draws_a_warning(tmp_path):
    (line,) = advice(load(tmp_path, TEXT.replace("inertia_s = 6.5", "inertia_s = 58.5", 1)))
    assert "'G1'" in line and "rating_mva" in line


def test_check_exits_with_0_or_2_and_loads_nothing_heavy(tmp_path):
    def check(path):
        return subprocess.run(
            [sys.executable, "-X", "importtime", "-m", "wadc", "check", path], capture_output=True, text=True
        )

    good, absent = check(SAMPLE), check(tmp_path / "absent.toml")
    assert (good.returncode, absent.returncode) == (0, 2)
    assert "valid; control mode" in good.stdout
    assert "absent.toml: No such file" in absent.stderr and "Traceback" not in absent.stderr
    assert not re.search(r"\| +(numpy|numba|scipy|pymodbus|asyncio|typer)$", good.stderr, re.MULTILINE)


@pytest.mark.parametrize("number", ["1e308", "5e-324", "1" + "0" * 400])
def test_no_key_takes_a_number_that_is_too_large_or_small_to_compute_with(tmp_path, number):
    text = TEXT + "\n[record]\nmax_disk_mb = 10\n"
    for found in re.finditer(r"(?m)^\w+ = \[?(?:[\d.]+, )?([\d.]+)", text):
        with pytest.raises(BadInput):
            load(tmp_path, text[: found.start(1)] + number + text[found.end(1) :])


@pytest.mark.parametrize(
    "line", ["a." * 40_000 + "a = 1", "name" + '."a"' * 2000 + " = 1", "version = 0x" + "f" * 5000], ids=len
)
def test_outlandish_keys_and_numbers_are_refused_unparsed(tmp_path, line):
    with pytest.raises(BadInput, match="line 2 has a key of more than 20 parts, or a number"):
        load(tmp_path, f"\n{line}\n")
