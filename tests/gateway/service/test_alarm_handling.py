import asyncio
import re

import pytest

from wadc.estimator import Alarm
from wadc.gateway.messages.status import Status
from wadc.gateway.serve.operator.console import Request
from wadc.gateway.serve.operator.summary import summary
from wadc.gateway.serve.web import metrics
from wadc.gateway.serve.web.document import status_json
from wadc.gateway.service.alarm_handling import RETURN_S, AlarmHandling
from wadc.gateway.state.folder import StateFolder
from wadc.support.errors import BadInput, JobFailed


class Desk:
    def __init__(self, folder):
        self.folder, self.now_s, self.journal = folder, 1e9, []
        self.restart()

    def restart(self):
        self.folder.flush()
        self.handling = AlarmHandling(self.folder, lambda *entry, **fields: self.journal.append(entry[1]), self.clock)

    def clock(self):
        return self.now_s

    def see(self, **levels):
        """Each standing alarm's handling."""
        alarms = tuple(Alarm(name, level, "a swing", 0.0) for name, level in levels.items())
        self.status = Status(self.now_s, 0.0, "monitor", alarms=alarms)
        self.handling.report(self.status)
        return [
            "shelved" if alarm["shelved_until_s"] else "seen" if alarm["acknowledged_by"] else "new"
            for alarm in status_json(self.status)["alarms"]
        ]

    def do(self, command, **arguments):
        return asyncio.run(getattr(self.handling, command)(Request(command, "ann", arguments)))


@pytest.fixture
def desk(tmp_path):
    with StateFolder(tmp_path) as folder:
        yield Desk(folder)


def test_an_acknowledgement_holds_until_the_alarm_clears_or_worsens(desk):
    assert desk.see(a="warning", b="alarm", c="alarm") == ["new"] * 3
    desk.do("acknowledge", name="a")
    assert desk.do("acknowledge") == {"acknowledged": ["b", "c"]}
    assert desk.see(a="alarm", b="warning") == ["new", "seen"]
    assert desk.see(a="warning", b="alarm", c="alarm") == ["new"] * 3
    assert desk.journal == ["acknowledge"] * 3


def test_a_shelf_holds_for_its_time_and_never_hides_a_worse_level(desk):
    desk.see(a="warning", b="alarm")
    for name in "ab":
        desk.do("shelve", name=name, minutes=10, reason="known")
    desk.see()
    assert desk.see(a="warning", b="warning") == ["shelved"] * 2
    assert desk.see(a="alarm", b="alarm") == ["new", "shelved"]
    assert "shelved until 2001-09-09T01:56:40.000Z by ann (known)" in "\n".join(summary(status_json(desk.status)))
    assert {
        f'wadc_alarms{which}{{kind="{name}",level="alarm"}} 1.0'
        for which, name in (("", "a"), ("_unacknowledged", "a"), ("_shelved", "b"))
    } == {line for line in metrics.render(desk.status, 0.0).decode().splitlines() if re.match("wadc_alarms.*1.0", line)}
    desk.now_s += 600
    assert desk.see(a="warning", b="alarm") == ["new"] * 2
    assert desk.journal == ["shelve", "shelve", "unshelve", "unshelve"]


def test_both_outlast_a_restart_but_not_a_damaged_file(desk):
    desk.see(a="alarm", b="alarm", c="alarm")
    desk.do("shelve", name="a", minutes=60)
    desk.do("acknowledge")
    desk.restart()
    desk.see()
    assert desk.see(a="alarm", b="alarm") == ["shelved", "seen"]
    desk.now_s += RETURN_S
    desk.see(a="alarm", b="alarm")
    assert desk.see(a="alarm", b="alarm", c="alarm") == ["shelved", "seen", "new"]
    desk.do("unshelve", name="a")
    assert desk.see(a="alarm", b="alarm") == ["new", "seen"]
    desk.folder.flush()
    desk.folder.layout.handled_alarms.write_text('{"format": "wadc-handled-alarms", "version": 1, "alarms": [1]}')
    desk.restart()
    assert desk.see(b="alarm") == ["new"]


def test_refusals_name_the_cause(desk):
    desk.see(a="alarm")
    with pytest.raises(JobFailed, match="those that do: a"):
        desk.do("shelve", name="b", minutes=1)
    with pytest.raises(JobFailed, match="not shelved"):
        desk.do("unshelve", name="a")
    for minutes in (0, float("nan"), 1e9):
        with pytest.raises(BadInput, match="a week"):
            desk.do("shelve", name="a", minutes=minutes)
