"""Numbers as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Iterable

from wadc.recordings.writers import STAT_ABSENT

PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.I)
WITH_POINT = re.compile(r"-?[0-9]+\.[0-9]+")
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?P<group>[., '’])\d{3}((?P=group)\d{3})*((?!(?P=group))[.,]\d*)?")
EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 59,985: a fraction, or thousands
MISSING = {"", "-", "--", ".", "?", "nan", "-nan", "na", "n/a", "null", "none", "bad", "inf", "-inf", "infinity"}
ENOUGH_VOTES = 300  # on the decimal mark
STATUS_WORDS = dict.fromkeys(("good", "ok", "valid", "normal"), 0) | dict.fromkeys(
    ("bad", "invalid", "error", "suspect", "questionable", "*", "d"),
    STAT_ABSENT,  # the last two are MedFasee's
)


def number(cell: str, decimal: str = ".", unit: str = "") -> float | None:
    """NaN for a word that stands for a missing value, in any language; None for digits that make no number.

    `decimal` settles only the cells that could be read either way. The column's own `unit` may follow the number.
    """
    text = _tidy(cell)
    if unit and text.casefold().endswith(unit.casefold()):
        text = text[: -len(unit)].rstrip()
    if "#" in text or not any(character.isdigit() for character in text):  # #DIV/0! and 1.#QNAN too
        return math.nan
    if EITHER_WAY.fullmatch(text):
        return float(text.replace(",", ".") if decimal in text else re.sub("[.,]", "", text))
    if PLAIN.fullmatch(text):
        return float(text.replace(",", "."))
    if grouped := GROUPED.fullmatch(text):
        return float(text.replace(grouped["group"], "").replace(",", "."))
    return None


def is_number(cell: str) -> bool:
    value = number(cell)
    return value is not None and not math.isnan(value)


def is_missing(cell: str) -> bool:
    """Whether it is one of the usual words for no value, which need no remark."""
    return cell.strip().casefold() in MISSING or "#" in cell


def status_word(cell: str, decimal: str) -> float | None:
    text = _tidy(cell).casefold().rstrip(".")
    if text in STATUS_WORDS:
        return STATUS_WORDS[text]
    if hexadecimal := re.fullmatch(r"0x([0-9a-f]{1,8})|([0-9a-f]{2} [0-9a-f]{2})", text):
        return int((hexadecimal[1] or hexadecimal[2]).replace(" ", ""), 16)
    return number(cell, decimal)


def decimal_mark(cells: Iterable[str]) -> tuple[str, str]:
    """The mark that most cells show. If none does, nothing, and a cell such as 59,985 that leaves it open."""
    votes = {".": 0, ",": 0}
    doubtful = ""
    for cell in cells:
        if max(votes.values()) >= ENOUGH_VOTES:
            break
        text = _tidy(cell)
        marks = re.findall("[.,]", text)
        if EITHER_WAY.fullmatch(text):
            doubtful = doubtful or (text if "," in text else "")
        elif marks and (PLAIN.fullmatch(text) or GROUPED.fullmatch(text)):
            only_groups = len(marks) > 1 and marks[-1] == marks[0]
            votes[{".": ",", ",": "."}[marks[-1]] if only_groups else marks[-1]] += 1
    return (max(votes, key=votes.__getitem__), "") if any(votes.values()) else ("", doubtful)


def _tidy(cell: str) -> str:
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-")
    text = text.strip().lstrip("'")
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1]
    return "-" + text[:-1] if len(text) > 1 and text.endswith("-") and text[-2].isdigit() else text
