"""Files go at their age, and no clock, typo or neighbour on the disk takes many before it."""

import shutil

import pytest

from tests.gateway.archive.archived import NOON_S, archiver, frames, stream, write
from wadc.gateway.archive import reader, store
from wadc.gateway.archive.folders import DAY_S
from wadc.gateway.archive.retention import loss_on_confirming

LAYOUT, LEAP_S = stream("A"), 1024 * 7 * DAY_S


class Days:
    """A gateway that archives a moment of each day."""

    def __init__(self, folder, days, **limits):
        self.folder, self.day, self.writer = folder, 0, None
        self.start(**limits)
        for _ in range(days):
            self.pass_day()

    def start(self, **limits):
        if self.writer:
            self.writer.store.close()
        self.writer = archiver(self.folder, lambda: self.day * DAY_S, **limits)

    def pass_day(self, leap_s=0, **more):
        self.day += 1
        time_s = NOON_S + self.day * DAY_S + leap_s
        estimates = [[{"time": time_s * 1_000_000, "id": "m1"}]]
        return write(self.writer, frames(LAYOUT, time_s, 0.1), estimates=estimates, **more).status

    def first_day(self, table="frequency"):
        return (reader.extent(self.folder, table)[0] - NOON_S) / DAY_S


def test_old_phasors_go_before_old_estimates_and_raise_no_alarm(tmp_path):
    days = Days(tmp_path, 5, phasor_days=1.5, estimate_days=3.5)
    status = days.pass_day()
    assert (
        (days.first_day(), days.first_day("modes")) == (5, 3) and not status.alarms and not status.deleted_early_bytes
    )
    assert sorted(day.name for day in (tmp_path / "phasors").iterdir()) == ["date=2026-01-20", "date=2026-01-21"]


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("leap_s", [LEAP_S, 3 * DAY_S, -LEAP_S])
def test_a_leap_of_every_clock_deletes_nothing_then_or_afterwards(tmp_path, leap_s, restart):
    days = Days(tmp_path, 3, phasor_days=5.5)
    if restart:
        days.start(phasor_days=5.5)
    assert ("unconfirmed" in days.pass_day(leap_s).alarms) == (leap_s > 0)
    days.pass_day()
    assert not days.pass_day().alarms and days.first_day() == 1
    for _ in range(3):
        days.pass_day()
    assert days.first_day() in (3, 5, 6)  # ages still count


@pytest.mark.parametrize("typo", [{"max_disk_mb": 0.05}, {"phasor_days": 1.5}])
@pytest.mark.parametrize("restart", [False, True])
def test_limits_that_delete_much_wait_for_a_person(tmp_path, typo, restart):
    days = Days(tmp_path, 5)
    limits = days.writer.store.limits.model_copy(update=typo)
    assert "MB of archived frames" in loss_on_confirming(limits, NOON_S + 5 * DAY_S)
    if restart:
        days.start()
    status = days.pass_day(limits=typo)
    assert days.first_day() == 1 and "wadc reload --delete" in status.alarms["unconfirmed"]
    status = days.pass_day(confirmed=True)
    assert days.first_day() >= 6 and "unconfirmed" not in status.alarms


def test_by_default_only_the_disk_limits_it_and_a_neighbour_that_fills_the_disk_does_not_shrink_it(
    tmp_path, monkeypatch
):
    days, usage = Days(tmp_path, 5), shutil.disk_usage(tmp_path)
    assert days.writer.store.limits.max_disk_mb is None
    monkeypatch.setattr(store, "RESERVE", (1000, 1))
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage._replace(free=100_000))
    for _ in range(6):
        status = days.pass_day()
    assert 7 <= days.first_day() <= 10 and "the disk's room" in status.alarms["short"] and not status.error
