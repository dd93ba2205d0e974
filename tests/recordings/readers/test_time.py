"""From what a file says about time to frames."""

from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest

from tests.recordings import samples
from tests.recordings.samples import START, assert_is_truth, read, saved, stamps, truth
from wadc.support.errors import BadInput

START_S = START.timestamp()
TIME_S = truth().time_s


def with_times(folder, times, data=None, name="recording.csv"):
    return saved(folder, samples.plain(data, list(times), ";"), name)


def without_rows(path, rows):
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(line for row, line in enumerate(lines, -1) if row not in rows))
    return path


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y/%m/%d %H:%M:%S,%f",
        "%d/%m/%Y %H:%M:%S.%f",
        "%m/%d/%y %I:%M:%S.%f %p",
        "%d.%m.%Y %H:%M:%S:%f",
        "%d-%b-%Y %H:%M:%S.%f UTC",
        "%A, %B %d, %Y %H:%M:%S.%f",
        "%d. maaliskuuta %Y %H.%M.%S,%f",
        "%d-Mrz-%y %H:%M:%S.%f",
        "%d März %Y %H:%M:%S.%f",
        "mar %d marzo %Y %H.%M.%S.%f",
        "%Y年%m月%d日 %H:%M:%S.%f",
        "%Y%m%d_%H%M%S.%f",
    ],
)
def test_spellings_of_one_instant(tmp_path, spelling):
    found = read(with_times(tmp_path, stamps(TIME_S, spelling)))
    assert (found.recording.origin_s, found.recording.frame_count, found.notes) == (START_S, 600, "")


@pytest.mark.parametrize("name", ["marraskuuta", "marras", "ноября", "lis", "Kas", "Νοεμβρίου"])
def test_november_in_other_languages(tmp_path, name):
    found = read(with_times(tmp_path, stamps(TIME_S, f"%d {name} %Y %H:%M:%S.%f")))
    assert found.recording.origin_s == START.replace(month=11).timestamp()


@pytest.mark.parametrize("hours", [5.5, -4])
def test_an_offset_is_taken_off(tmp_path, hours):
    start = START.astimezone(timezone(timedelta(hours=hours)))
    assert read(with_times(tmp_path, stamps(TIME_S, "%Y-%m-%dT%H:%M:%S.%f%z", start))).recording.origin_s == START_S


@pytest.mark.parametrize(
    "counts",
    [
        [f"{START_S + t:.3f}" for t in TIME_S],
        [f"{1e3 * (START_S + t):.0f}" for t in TIME_S],
        [f"{1e9 * (START_S + t):.0f}" for t in TIME_S],
        [f"{1e7 * (START_S + t + 62135596800):.0f}" for t in TIME_S],
        [f"{(START_S + t) / 86400 + 25569:.9f}" for t in TIME_S],
    ],
    ids=["seconds", "milliseconds", "nanoseconds", ".NET ticks", "spreadsheet days"],
)
def test_counts_from_an_epoch(tmp_path, counts):
    found = read(with_times(tmp_path, counts))
    assert_is_truth(found)
    assert found.recording.dated
    assert found.recording.origin_s == pytest.approx(START_S, abs=1e-3)


def test_seconds_count_from_the_time_in_the_name(tmp_path):
    text = samples.jsis(times=[f"{t:.4f}" for t in TIME_S])
    assert read(saved(tmp_path, text, "WISP_20240314_092653.csv")).recording.origin_s == START_S


def test_date_time_and_milliseconds_in_columns_of_their_own(tmp_path):
    text = samples.plain(times=stamps(TIME_S, "%d.%m.%Y,%H:%M:%S,%f")).replace("Timestamp", "Date,Time,ms")
    found = read(saved(tmp_path, text))
    assert_is_truth(found)
    assert (found.recording.origin_s, found.notes) == (START_S, "")


def test_an_open_order_of_day_and_month_is_remarked_on_and_can_be_settled(tmp_path):
    path = with_times(tmp_path, stamps(TIME_S, "01/02/2024 %H:%M:%S.%f"))
    assert "--date-order dmy" in read(path).notes
    assert read(path).recording.origin_s == START.replace(month=1, day=2).timestamp()
    settled = read(path, date_order="dmy")
    assert (settled.recording.origin_s, settled.notes) == (START.replace(month=2, day=1).timestamp(), "")


@pytest.mark.parametrize("spelling", ["%d/%m/%Y %H:%M:%S.%f", "%m/%d/%Y %H:%M:%S.%f", "%H:%M:%S.%f", "%M:%S.%f"])
def test_midnight_makes_no_gap(tmp_path, spelling):
    found = read(with_times(tmp_path, stamps(TIME_S, spelling, datetime(2024, 2, 3, 23, 59, 50, tzinfo=UTC))))
    assert_is_truth(found)
    assert found.notes == ""


@pytest.mark.parametrize(("rate_hz", "digits"), [(30, 2), (60, 2), (60, 3), (120, 3), (50, 2), (25, 3), (10, 1)])
def test_rounded_times_give_the_true_rate_and_gaps(tmp_path, rate_hz, digits):
    data = truth(20, rate_hz)
    path = without_rows(with_times(tmp_path, (f"{t:.{digits}f}" for t in data.time_s), data), {50, 90, 91, 92})
    found = read(path)
    assert found.recording.rate_hz == rate_hz
    assert_is_truth(found, data, absent=[50, 90, 91, 92])


@pytest.mark.parametrize(
    "times",
    [stamps(TIME_S, "%Y-%m-%d %H:%M:%S"), stamps(TIME_S + 0.4, "%Y-%m-%d %H:%M:%S"), [f"{t:.1f}" for t in TIME_S]],
    ids=["whole seconds", "from mid-second", "tenths"],
)
def test_times_coarser_than_the_frames(tmp_path, times):
    found = read(with_times(tmp_path, times))
    assert_is_truth(found)
    assert "placed in order at 30 frames/s" in found.notes


def test_times_that_a_spreadsheet_cut_to_minutes(tmp_path):
    data = truth(200, 10)
    found = read(with_times(tmp_path, stamps(data.time_s, "%m/%d/%Y %H:%M"), data))
    assert_is_truth(found, data)
    assert (found.recording.rate_hz, found.recording.origin_s) == (10, START_S)


def test_a_second_that_lacks_rows_is_left_out_whole(tmp_path):
    found = read(without_rows(with_times(tmp_path, stamps(TIME_S, "%Y-%m-%d %H:%M:%S")), {100, 101, 102}))
    assert_is_truth(found, absent=range(90, 120))
    assert "are missing: 27" in found.notes


@pytest.mark.parametrize("order", ["newest first", "shuffled", "each twice"])
def test_rows_in_any_order(tmp_path, order):
    header, *rows = samples.plain().splitlines(keepends=True)
    indices = {
        "newest first": range(599, -1, -1),
        "shuffled": np.random.default_rng(0).permutation(600),
        "each twice": np.repeat(range(600), 2),
    }[order]
    found = read(saved(tmp_path, header + "".join(rows[k] for k in indices)))
    assert_is_truth(found)
    assert found.recording.repeated_rows == len(indices) - 600


def test_a_wild_time_does_not_stretch_the_recording(tmp_path):
    times = stamps(TIME_S)
    times[200] = "1970-01-05 00:00:00.000"
    found = read(with_times(tmp_path, times))
    assert_is_truth(found, absent=[200])
    assert "far from all others: 1" in found.notes
    assert found.recording.overview().offset_s(found.recording.gaps[0].start_s) == pytest.approx(200 / 30, abs=1e-3)


def test_a_leap_second_costs_one_second(tmp_path):
    times = stamps(TIME_S - (TIME_S >= 10), start=datetime(2016, 12, 31, 23, 59, 50, tzinfo=UTC))
    times[300:330] = [stamp.replace(":59.", ":60.") for stamp in times[300:330]]
    found = read(with_times(tmp_path, times))
    assert (found.recording.frame_count, found.recording.overview().clashing_frames) == (570, 30)
    assert np.flatnonzero(np.isnan(found.terminals["North"].voltage_v)).tolist() == list(range(300, 330))


def test_a_clock_that_is_set_back_is_refused_until_the_rate_is_given(tmp_path):
    path = with_times(tmp_path, stamps(TIME_S - 5 * (TIME_S >= 10)))
    with pytest.raises(BadInput, match=r"from 5.000 s on, rows with the same time have different values.*--rate"):
        read(path)
    assert_is_truth(read(path, rate_hz=30))


def test_a_free_running_clock_is_followed(tmp_path):
    steps_s = 1 / 29.5 + np.random.default_rng(2).uniform(-0.003, 0.003, 600) + 0.002 * np.sin(TIME_S / 3)
    found = read(with_times(tmp_path, stamps(np.cumsum(steps_s))))
    assert_is_truth(found)
    assert found.recording.rate_hz == pytest.approx(29.5, rel=0.01)


def test_uneven_and_slow_times_are_refused(tmp_path):
    uneven_s = np.cumsum(np.random.default_rng(3).uniform(0.01, 0.08, 600))
    with pytest.raises(BadInput, match="times are uneven"):
        read(with_times(tmp_path, stamps(uneven_s)))
    with pytest.raises(BadInput, match=r"rows are 33.33 s apart.*'Time \(ms\)'"):
        read(with_times(tmp_path, (f"{1000 * t:.0f}" for t in TIME_S)))


def test_a_table_with_no_time_column_that_is_known(tmp_path):
    path = saved(tmp_path, samples.plain(times=[f"{t:.3f}" for t in TIME_S]).replace("Timestamp", "Clock"))
    with pytest.raises(BadInput, match=r"no column of times.*--time-column.*--rate"):
        read(path)
    assert_is_truth(read(path, time_column="clock"))
    assert_is_truth(read(path, rate_hz=30))


@pytest.mark.parametrize(
    ("start", "end"), [("5", "15"), ("2024-03-14T09:26:58", "2024-03-14T10:27:08+01:00"), ("09:26:58", "15.0")]
)
def test_a_time_range(tmp_path, start, end):
    assert_is_truth(read(saved(tmp_path, samples.plain()), start=start, end=end), frames=slice(150, 450))


@pytest.mark.parametrize(
    ("layout", "start", "message"),
    [
        (samples.plain, "30", "runs from 0 to 20.0 s, 2024-03-14T09:26:53.000Z"),
        (samples.plain, "teatime", "--start 'teatime': give seconds"),
        (samples.library, "09:27:00", "has no dates"),
    ],
)
def test_a_range_that_cannot_be_met(tmp_path, layout, start, message):
    with pytest.raises(BadInput, match=message):
        read(saved(tmp_path, layout()), start=start)


@pytest.mark.parametrize(
    ("zone", "heading", "option", "hours"),
    [
        (" EST", "Time", None, -5),
        (" CEST", "Time", "Asia/Tokyo", 2),
        (" PST", "Time", None, -8),
        (" CST", "Time", "Asia/Shanghai", 8),
        (" America/New_York", "Time", None, -4),
        (" +0100 CET", "Time", None, 1),
        ("", "Time (EST)", None, -5),
        ("", "Time UTC+5:30", None, 5.5),
        ("", "Time zone: Europe/Berlin\nTime", None, 1),
        ("", "Time", "-03:00", -3),
        (";MST", "Time;Zone", None, -7),
    ],
)
def test_a_zone_is_honoured(tmp_path, zone, heading, option, hours):
    text = samples.plain(None, [stamp + zone for stamp in stamps(TIME_S)], ";").replace("Timestamp", heading)
    assert read(saved(tmp_path, text), zone=option).recording.origin_s == START_S - 3600 * hours


@pytest.mark.parametrize(("zone", "message"), [("IST", "may be that of Asia/"), ("QQT", "is not known")])
def test_a_zone_in_doubt_is_refused(tmp_path, zone, message):
    with pytest.raises(BadInput, match=f"recording.csv: the time zone '{zone}' {message}.*--zone"):
        read(with_times(tmp_path, [f"{stamp} {zone}" for stamp in stamps(TIME_S)]))


def test_the_end_of_summer_time_makes_no_gap_where_the_zones_are_named(tmp_path):
    summer = stamps(TIME_S[:300], "%Y-%m-%d %H:%M:%S.%f EDT", datetime(2024, 11, 3, 1, 59, 50, tzinfo=UTC))
    winter = stamps(TIME_S[:300], "%Y-%m-%d %H:%M:%S.%f EST", datetime(2024, 11, 3, 1, 0, 0, tzinfo=UTC))
    assert_is_truth(read(with_times(tmp_path, summer + winter)))


def test_a_date_beside_times_that_have_lost_their_hour(tmp_path):
    text = samples.plain(times=stamps(TIME_S, "%m/%d/%y,%M:%S.%f")).replace("Timestamp", "Date,Time")
    found = read(saved(tmp_path, text))
    assert_is_truth(found)
    assert not found.recording.dated


def test_a_month_that_two_languages_read_differently_is_remarked_on(tmp_path):
    found = read(with_times(tmp_path, stamps(TIME_S, "%d listopada %Y %H:%M:%S.%f")))
    assert "read as month 11; in another language it is month 10" in found.notes


def of_day_s(time_s):
    return (START_S + time_s) % 86400


def joined(*columns):
    return [";".join(map(str, cells)) for cells in zip(*columns, strict=True)]


WHOLE = stamps(TIME_S, "%Y-%m-%d %H:%M:%S")
FRAME = np.arange(600) % 30
SPREAD = {
    "year;month;day;hour;min;sec": stamps(TIME_S, "%Y;%m;%d;%H;%M;%S.%f"),
    "YY;MM;DD;hh;mm;ss;ms": stamps(TIME_S, "%y;%m;%d;%H;%M;%S;%f"),
    "Year;DOY;Hour;Minute;Second": stamps(TIME_S, "%Y;%j;%H;%M;%S.%f"),
    "Year;Month;Day;Time": stamps(TIME_S, "%Y;%m;%d;%H:%M:%S.%f"),
    "a;b;c;e;g;j": stamps(TIME_S, "%Y;%m;%d;%H;%M;%S.%f"),
    "Date;Hour;Minute;Second": stamps(TIME_S, "%d.%m.%Y;%H;%M;%S.%f"),
    "Date;Time": stamps(TIME_S, "%Y%m%d;%H%M%S.%f"),
    "Day;Clock": stamps(TIME_S, "%Y-%m-%d 00:00:00;1899-12-30 %H:%M:%S.%f"),
    "Time;Seconds": stamps(TIME_S, "%Y-%m-%d %H:%M;%S.%f"),
    "Date;Seconds": joined(stamps(TIME_S, "%Y-%m-%d"), of_day_s(TIME_S).round(3)),
    "date;time": joined([45365] * 600, of_day_s(TIME_S) / 86400),
    "Start;Elapsed": joined(WHOLE[:1] * 600, TIME_S.round(3)),
    "Timestamp;t": joined(WHOLE, (TIME_S + 100.4).round(3)),
    "Timestamp;Frame": joined(WHOLE, FRAME + 1),
    "Timestamp;ConvNum": joined(WHOLE, FRAME),
    "SOC;FRACSEC": joined((START_S + TIME_S).astype(int), FRAME * 2**24 // 30),
    "epoch;microseconds": joined((START_S + TIME_S).astype(int), FRAME * 10**6 // 30),
}


@pytest.mark.parametrize("heading", SPREAD)
def test_a_time_in_several_cells(tmp_path, heading):
    path = saved(tmp_path, samples.plain(None, SPREAD[heading], ";").replace("Timestamp", heading))
    found = read(without_rows(path, {100, 101}))
    assert_is_truth(found, absent=[100, 101])
    assert (found.recording.origin_s, found.notes) == (pytest.approx(START_S, abs=2e-3), "")
    assert len(found.recording.channels) == 10


def test_tenths_at_25_rows_a_second_with_rows_missing(tmp_path):
    data = truth(20, 25)
    found = read(without_rows(with_times(tmp_path, (stamp[:-2] for stamp in stamps(data.time_s)), data), {101}))
    assert_is_truth(found, data, absent=range(100, 105))


@pytest.mark.parametrize("days", [("12/03", "13/03"), ("03/12", "03/13"), ("11/03", "12/03")], ids=str)
def test_day_and_month_are_decided_once_for_all_files(tmp_path, days):
    lines = samples.plain(times=stamps(TIME_S, "DAY/2024 %H:%M:%S.%f", START.replace(hour=23, minute=59, second=50)))
    header, *rows = lines.splitlines(keepends=True)
    for name, day, part in zip("ab", days, (rows[:300], rows[300:]), strict=True):
        saved(tmp_path, header + "".join(part).replace("DAY", day), f"{name}.csv")
    found = read(tmp_path)
    assert_is_truth(found)
    assert (datetime.fromtimestamp(found.recording.origin_s, UTC).month, found.notes) == (3, "")
