"""`wadc.read` and `wadc.analyse`: what `wadc modes` does, for a notebook."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from wadc.api.display import axes_or_new
from wadc.recordings import summary
from wadc.recordings.channels.thinning import read_clean
from wadc.recordings.channels.units import Units
from wadc.recordings.channels.wiring import UNITS
from wadc.recordings.job import surveyed
from wadc.recordings.readers.column import Column, PhasorPart, Quantity, listed
from wadc.recordings.readers.dialects import told_kind
from wadc.recordings.readers.naming import split_unit
from wadc.recordings.readers.reading import Options, matches
from wadc.recordings.readers.recording import open_recording
from wadc.recordings.report.modes import modes_report
from wadc.recordings.survey import MAX_WINDOW_VALUES, Survey
from wadc.support.errors import BadInput
from wadc.support.html import for_notebook
from wadc.support.report import Report
from wadc.support.tables import TextTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

File = str | PathLike[str]
CHOICES = {"decimal": ("point", "comma"), "date_order": ("mdy", "dmy"), "angles": ("degrees", "radians")}
MODE_COLUMNS = ("frequency_hz", "damping_pct", "damping_low_pct", "damping_high_pct", "settling_s", "critical")
MODE_COLUMNS_BESIDE = ("kind", "valid", "amplitude", "unit", "channel", "source")
PLOTTED = 6  # channels


class Recording:
    """Files, or a DataFrame, that were found to hold a recording. It keeps no samples, and reads them when asked."""

    def __init__(self, source: File | Sequence[File] | pd.DataFrame, options: Options) -> None:
        self.options, self._folder = options, None
        if isinstance(source, pd.DataFrame):
            self._folder = TemporaryDirectory(prefix="wadc-")  # deleted with this object
            source = _written(source, Path(self._folder.name) / "DataFrame")
        self.paths = [Path(each) for each in ([source] if isinstance(source, str | PathLike) else source)]
        if not self.paths:
            raise BadInput("there is no file to read")
        with self.by_own_name(), open_recording(self.paths, options) as recording:
            self._channels, self._overview = Units(recording).channels, recording.overview()

    @property
    def rate_hz(self) -> float:
        return self._overview.rate_hz

    @property
    def notes(self) -> list[str]:
        """What was assumed or left out."""
        return self._overview.notes

    @property
    def channels(self) -> pd.DataFrame:
        """What each column was taken to measure, and its unit in `to_frame`."""
        rows = [(each.name, each.measures, each.station, _unit(each)) for each in self._channels]
        return pd.DataFrame(rows, columns=["name", "measures", "station", "unit"])

    def to_frame(self) -> pd.DataFrame:
        """A row for each frame, by its time, in volts, amperes, radians, hertz and MW. Unusable values are NaN."""
        with self.by_own_name(), open_recording(self.paths, self.options) as recording:
            if sum(map(len, recording.stretches)) * len(recording.channels) > MAX_WINDOW_VALUES:
                raise BadInput(f"{recording.name}: it is too large for one table. Choose channels, a start or an end")
            units = Units(recording)
            values = np.hstack([read_clean(recording, units, each)[0] for each in recording.stretches])
        time_s = recording.origin_s + np.concatenate(recording.stretches) / recording.rate_hz
        index = (
            pd.to_datetime(np.rint(time_s * 1e6).astype(np.int64), unit="us", utc=True) if recording.dated else time_s
        )
        frame = pd.DataFrame(values.T, pd.Index(index, name="time"), [each.name for each in units.channels])
        frame.attrs["units"] = {each.name: _unit(each) for each in units.channels}
        return frame

    def plot(self, channels: str | Iterable[str] = (), ax: "Axes | None" = None) -> "Axes":
        """These channels against time. By default, the first few frequencies, or else the first few of one kind."""
        patterns = _several(channels)
        signals = [each for each in self._channels if each.quantity is not Quantity.STATUS]
        first = min(signals, key=lambda each: each.quantity is not Quantity.FREQUENCY)
        chosen = [each for each in signals if each.measures == first.measures][:PLOTTED]
        if patterns and not (chosen := [each for each in signals if any(matches(name, each) for name in patterns)]):
            raise BadInput(
                f"no channel matches {listed(list(patterns))}; there are {listed([c.name for c in signals])}"
            )
        frame, axes = self.to_frame(), axes_or_new(ax)
        for each in chosen:
            axes.plot(frame.index, frame[each.name], linewidth=0.7, label=each.name.replace("$", r"\$"))
        axes.set(
            xlabel="time" if self._overview.dated else "time, s", ylabel=", ".join(sorted(set(map(_unit, chosen))))
        )
        axes.legend(loc="upper right")
        return axes

    @contextmanager
    def by_own_name(self) -> Iterator[None]:
        """Keeps the folder of a DataFrame's temporary file out of messages."""
        try:
            yield
        except BadInput as error:
            raise BadInput(str(error).replace(f"{self._folder.name}/", "") if self._folder else str(error)) from None

    def __repr__(self) -> str:
        overview, count = self._overview, summary.counted(len(self._channels), "channel")
        return (
            f"Recording of {count} at {self.rate_hz:g} frames/s, {summary.duration(overview.end_s - overview.start_s)}"
        )

    def _repr_html_(self) -> str:
        report, channels = Report("Recording", repr(self)), self.channels.head(60).map(str)
        for note in self.notes:
            report.summary.paragraph(note)
        report.section("Channels").table(TextTable(list(channels.columns), channels.to_numpy().tolist()))
        return for_notebook(report)


class Analysis:
    """The modes, forced oscillations and ringdowns of a recording."""

    def __init__(self, survey: Survey) -> None:
        self._survey = survey

    def to_dict(self) -> dict[str, Any]:
        """What `wadc modes --json` prints."""
        return summary.to_json(self._survey)

    def to_frame(self, table: Literal["modes", "trend"] = "modes") -> pd.DataFrame:
        """A row for each mode; or for "trend", for each mode in each window. The interval holds nine times in ten."""
        found = self.to_dict()
        if table not in ("modes", "trend"):
            raise BadInput(f'the table is "modes" or "trend", and not {table!r}')
        trend = [mode | {"offset_s": window["offset_s"]} for window in found["trend"] for mode in window["modes"]]
        rows = [
            mode | dict(zip(("damping_low_pct", "damping_high_pct"), mode["damping_interval_pct"], strict=True))
            for mode in (found["modes"] if table == "modes" else trend)
        ]
        columns = [*MODE_COLUMNS, *MODE_COLUMNS_BESIDE]
        if table == "trend":
            columns = ["offset_s", "id", *(each for each in columns if each not in ("settling_s", "channel", "source"))]
        return pd.DataFrame(rows, columns=columns)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Each natural mode's damping and its interval, above the area that misses the limits."""
        from wadc.recordings.report.figures import draw_damping

        natural = [track.typical for track in self._survey.tracks if track.typical.kind == "natural"]
        draw_damping(axes := axes_or_new(ax), self._survey, natural)
        return axes

    def __repr__(self) -> str:
        return modes_report(self._survey).text()

    def _repr_html_(self) -> str:
        report = modes_report(self._survey)
        for note in self._survey.recording.notes:
            report.summary.paragraph(note)
        return for_notebook(report)


def read(
    source: File | Sequence[File] | pd.DataFrame,
    *,
    channels: str | Iterable[str] = (),
    exclude: str | Iterable[str] = (),
    start: object = None,
    end: object = None,
    rate: float | None = None,
    time_column: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    date_order: Literal["mdy", "dmy"] | None = None,
    zone: str | None = None,
    measures: Mapping[str, str] | None = None,
    angles: Literal["degrees", "radians"] | None = None,
    encoding: str | None = None,
    keep_flagged: bool = False,
    config: File | None = None,
) -> Recording:
    """Opens anything that `wadc modes` reads, or a DataFrame whose index or one of whose columns is the time.

    The options are that command's. `start` and `end` are seconds since the first row, or times. Raises ValueError.
    """
    for name, value in (("decimal", decimal), ("date_order", date_order), ("angles", angles)):
        if value not in (None, *CHOICES[name]):
            raise BadInput(f"{name} is {' or '.join(map(repr, CHOICES[name]))}, and not {value!r}")
    if rate is not None and not 2 <= rate <= 2000:
        raise BadInput(f"rate must be from 2 to 2000, and is {rate:g}")
    options = Options(
        channels=_several(channels),
        exclude=_several(exclude),
        start=None if start is None else str(start),
        end=None if end is None else str(end),
        rate_hz=rate,
        time_column=time_column,
        decimal=decimal,
        date_order=date_order,
        zone=zone,
        measures=tuple(told_kind(f"{name}={kind}") for name, kind in (measures or {}).items()),
        angles=angles,
        encoding=encoding,
        keep_flagged=keep_flagged,
        config=None if config is None else Path(config),
    )
    return Recording(source, options)


def analyse(
    recording: Recording | File | Sequence[File] | pd.DataFrame,
    *,
    site: File | None = None,
    method: Literal["subspace", "covariance"] | None = None,
    window_s: float | None = None,
) -> Analysis:
    """Finds the modes, forced oscillations and ringdowns in a recording, as `wadc modes` does. Raises ValueError."""
    if method not in (None, "subspace", "covariance"):
        raise BadInput(f"method is 'subspace' or 'covariance', and not {method!r}")
    if window_s is not None and not 60 <= window_s <= 7200:
        raise BadInput(f"window_s must be from 60 to 7200, and is {window_s:g}")
    recording = recording if isinstance(recording, Recording) else read(recording)
    site_path = None if site is None else Path(site)
    # One process: others would import the caller's script, and so run it again.
    found = surveyed(recording.paths, recording.options, site_path=site_path, method=method, window_s=window_s, jobs=1)
    with recording.by_own_name(), found as findings:
        return Analysis(findings.survey)


def _written(frame: pd.DataFrame, path: Path) -> Path:
    """As Parquet, so that its columns are understood exactly as a file's are."""
    units, keys = frame.attrs.get("units", {}), (key if isinstance(key, tuple) else (key,) for key in frame.columns)
    names = [" ".join(map(str, key)) for key in keys]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise BadInput(f"DataFrame: it has two columns named {repeated[0]!r}")
    # What `to_frame` gave is in other units than its columns' names may say.
    names = [f"{split_unit(name)[0]} ({units[name]})" if units.get(name) else name for name in names]
    is_time = not pd.api.types.is_integer_dtype(frame.index) and frame.index.nlevels == 1
    table = frame.set_axis(names, axis=1).rename_axis([frame.index.name or "Time"] if is_time else frame.index.names)
    table.attrs = {}
    try:
        table.reset_index(drop=table.index.names == [None]).to_parquet(path, index=False)
    except (ValueError, TypeError, NotImplementedError) as error:
        raise BadInput(f"DataFrame: each column must hold real numbers, times or text alone: {error}") from None
    return path


def _several(names: str | Iterable[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def _unit(channel: Column) -> str:
    if channel.scale is None or (channel.quantity in (Quantity.OTHER, Quantity.LABEL)):
        return ""
    return "rad" if channel.part is PhasorPart.ANGLE else (UNITS | {Quantity.FREQUENCY: "Hz"}).get(channel.quantity, "")
