import json
import logging
import os
import subprocess
import sys

import pytest

from wadc.gateway.host import logs


def record(template, *arguments, level=logging.WARNING, at_s=0.0):
    made = logging.LogRecord("wadc.test", level, __file__, 1, template, arguments, None)
    made.created = at_s
    return made


@pytest.fixture
def flood():
    control = logs.FloodControl()
    control.due(0.0)
    return control


def test_a_flapping_link_gets_a_few_lines_and_the_last_says_how_it_was_left(flood):
    flaps = [record("%s: link up" if i % 2 else "%s: link down", "pdc", at_s=i / 100) for i in range(1001)]
    assert sum(flood.admit(flap) for flap in flaps) == 2 * logs.LINES_PER_KIND
    assert flood.admit(record("%s: link down", "another source"))
    assert flood.due(logs.WINDOW_S - 1) == []
    held = flood.due(logs.WINDOW_S)
    assert [(line.getMessage(), line.left_out) for line in held] == [("pdc: link up", 494), ("pdc: link down", 495)]
    assert flood.admit(record("%s: link down", "pdc"))


def test_a_fleet_that_flaps_is_bounded_and_hides_no_error(flood):
    passed = sum(flood.admit(record("%s: link down", f"pmu{i}")) for i in range(5000))
    assert passed == logs.LINES_PER_LEVEL
    assert flood.admit(record("tripped", level=logging.ERROR))
    (summary,) = flood.due(logs.WINDOW_S)
    assert summary.left_out == 5000 - passed - 1


def test_device_text_cannot_forge_a_line_or_drive_the_terminal():
    hostile = record("%s: link down", "G1\n<2>tripped\x1b[2J\u202eé")
    text = logs.LineFormatter(as_json=False, to_journal=True).format(hostile)
    assert text == "<4>G1 <2>tripped é: link down"
    line = logs.LineFormatter(as_json=True, to_journal=False).format(hostile)
    assert line.isprintable()
    assert json.loads(line) == {
        "time": "1970-01-01T00:00:00.000Z",
        "level": "warning",
        "logger": "wadc.test",
        "message": hostile.getMessage(),
    }


def test_a_stalled_reader_blocks_nobody_and_the_loss_is_reported():
    read_end, write_end = os.pipe()
    handler = logs.BackgroundHandler(write_end)
    for _ in range(3 * logs.MAX_QUEUED):  # far more than a pipe holds
        handler.handle(record("x" * 1000, level=logging.DEBUG))
    with open(read_end) as reader:
        written = 0
        while (line := reader.readline()).startswith("x"):
            written += 1
        handler.close()
    os.close(write_end)
    assert line == f"{3 * logs.MAX_QUEUED - written} log lines were lost because nothing was reading them\n"


def test_under_the_journal_lines_carry_a_priority_and_held_ones_are_written_at_exit(tmp_path):
    script = (
        "import logging; from wadc.gateway.host import logs; logs.configure('text', 'info')\n"
        "logging.getLogger('library').info('chatter')\n"
        "for i in range(8): logging.getLogger('wadc.x').info('try %d', i)"
    )
    with open(tmp_path / "journal", "w") as journal:
        stream = os.fstat(journal.fileno())
        environment = os.environ | {"JOURNAL_STREAM": f"{stream.st_dev}:{stream.st_ino}"}
        subprocess.run([sys.executable, "-c", script], stderr=journal, env=environment, check=True)
    *passed, held = (tmp_path / "journal").read_text().splitlines()
    assert passed == [f"<6>try {i}" for i in range(5)]
    assert held.startswith("<6>try 7 [at ")
    assert held.endswith("2 more like it left out]")
