"""Whether 01/02/2024 has its month or its day first: decided once, for all the files of a recording."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from wadc.recordings.readers.reading import Reading, Series
from wadc.recordings.readers.stamps import DATE_ORDERS, DAY_S

# A file's times under each order that fits it. The key is empty where the order makes no difference.
Readings = Mapping[str, np.ndarray]


def in_one_order(every: list[Series], reading: Reading) -> list[Series]:
    by_series = list(map(readings_of, every))
    order = date_order([(series.path, times) for series, times in zip(every, by_series, strict=True)], reading)
    return [replace(series, time_s=under(order, times)) for series, times in zip(every, by_series, strict=True)]


def readings_of(series: Series) -> Readings:
    return {order: time_s[series.rows] for order, time_s in series.by_date_order.items()} or {"": series.time_s}


def under(order: str, readings: Readings) -> np.ndarray:
    return readings[order] if order in readings else next(iter(readings.values()))


def date_order(files: Sequence[tuple[Path, Readings]], reading: Reading) -> str:
    """The user's order; else the one that a day over 12 proves; else the one under which the files span least."""
    undecided = [path for path, readings in files if len(readings) > 1]
    if reading.options.date_order or not undecided:
        return reading.options.date_order or DATE_ORDERS[0]
    proven = {order for _, readings in files if len(readings) == 1 for order in readings if order}
    if len(proven) == 1:
        return proven.pop()

    def span_days(order: str) -> int:
        times_s = [under(order, readings) for _, readings in files]
        return round((max(map(np.max, times_s)) - min(map(np.min, times_s))) / DAY_S)

    if len(set(map(span_days, DATE_ORDERS))) == 1:
        reading.note(
            undecided[0],
            "its dates were read with the month first; if the day comes first, give --date-order dmy. "
            "The modes are the same either way.",
        )
    return min(DATE_ORDERS, key=span_days)
