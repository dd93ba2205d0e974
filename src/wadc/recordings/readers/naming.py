"""What a channel measures, and where, from its name and its unit."""

import math
import re
import unicodedata
from collections import Counter
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from wadc.recordings.readers.column import Column, PhasorPart, Quantity, distinct, key
from wadc.support.text import tidy

DEGREE = math.pi / 180
OF_AN_ACTUATOR = (".setpoint", ".readback", ".unsent")  # as `wadc export` names them
GUID = re.compile(r"[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}", re.I)


class Role(NamedTuple):
    quantity: Quantity | None = None  # None: it is a part of a phasor, but of which kind is not said
    part: PhasorPart = PhasorPart.WHOLE


V_MAGNITUDE, V_ANGLE = Role(Quantity.VOLTAGE, PhasorPart.MAGNITUDE), Role(Quantity.VOLTAGE, PhasorPart.ANGLE)
I_MAGNITUDE, I_ANGLE = Role(Quantity.CURRENT, PhasorPart.MAGNITUDE), Role(Quantity.CURRENT, PhasorPart.ANGLE)
MAGNITUDE, ANGLE = Role(None, PhasorPart.MAGNITUDE), Role(None, PhasorPart.ANGLE)
REAL, IMAGINARY = Role(None, PhasorPart.REAL), Role(None, PhasorPart.IMAGINARY)
FREQUENCY, POWER, STATUS = Role(Quantity.FREQUENCY), Role(Quantity.POWER), Role(Quantity.STATUS)
OTHER, LABEL = Role(Quantity.OTHER), Role(Quantity.LABEL)


def table(roles: dict[str, Role]) -> dict[str, Role]:
    return {word: role for words, role in roles.items() for word in words.split()}


PHASOR_CODES = table(
    {"vm vpm vphm": V_MAGNITUDE, "va vpa vpha": V_ANGLE, "im ipm iphm": I_MAGNITUDE, "ia ipa ipha": I_ANGLE}
)
# The second header row of the test-case library and of JSIS.
TYPES = PHASOR_CODES | table(
    {
        "f freq": FREQUENCY,
        "p mw": POWER,
        "s stat status flag": STATUS,
        "q mvar a alog other calc df dfdt r rcf rocof": OTHER,
        "d digi t time type": LABEL,
    }
)
# Tried in this order, since a weaker word may be part of a station's name.
WORDS = [
    table({"dfdt rocof dfreq df change reactive mvar apparent mva factor": OTHER}),
    table({"mag magnitude amplitude rms mod modulo": MAGNITUDE, "ang angle angulo theta": ANGLE}),
    table(
        {
            "freq frequency frequenz frequenza frequencia frequence frecuencia fq": FREQUENCY,
            "power mw": POWER,
            "status stat flag flags": STATUS,
        }
    ),
    table({"re real": REAL, "imag imaginary": IMAGINARY}),
    PHASOR_CODES,
    table({"voltage volt volts": V_MAGNITUDE, "current amps": I_MAGNITUDE, "quality": STATUS}),
]
LETTERS = table({"f": FREQUENCY, "p": POWER, "q": OTHER, "v vb vc": V_MAGNITUDE, "i ib ic": I_MAGNITUDE})
KINDS = {
    Quantity.VOLTAGE: re.compile(r"voltage|volts?|[vu](?:[abcpnryzl]|pos|ps|ab|bc|ca|lpm|[abc]pm)?"),
    Quantity.CURRENT: re.compile(r"current|curr?|amps|i(?:[abcpnryzl]|pos|ps|lpm|[abc]pm)?"),
}
PHASES = ("a", "b", "c", "r", "y")
QUALIFIERS = {"phase", "phasor", "pos", "positive", "neg", "negative", "zero", "seq", "sequence", "active", "real"}
LABEL_NAME = re.compile(
    r"(.* )?((term|terminal|pmu|station|device|point|signal|bus|row|unit)?id|idcode|"
    r"index|row|no|number|count|counter|sample|frame|digi\w*|time ?(code|quality)|"
    r"time|timestamp|date|soc|fracsec|ms|millisecond|milliseconds|unnamed)( ?\d+)?|"
)
UNITS: dict[str, tuple[Role | None, float | None]] = {
    unit: (role, scale)
    for units, role, scale in (
        ("v volt volts", V_MAGNITUDE, 1.0),
        ("kv kilovolts", V_MAGNITUDE, 1e3),
        ("a amp amps ampere amperes", I_MAGNITUDE, 1.0),
        ("ka", I_MAGNITUDE, 1e3),
        ("deg degs degree degrees ° graus grados", ANGLE, DEGREE),
        ("rad rads radian radians", ANGLE, 1.0),
        ("hz hertz", FREQUENCY, 1.0),
        ("mhz", FREQUENCY, 1e-3),
        ("w watts", POWER, 1e-6),
        ("kw", POWER, 1e-3),
        ("mw", POWER, 1.0),
        ("hz/s hz/sec rad/s rpm mvar kvar var mva", OTHER, 1.0),
        ("pu p.u. p.u", None, None),
    )
    for unit in units.split()
}
TIME_UNITS_S = {
    unit: seconds
    for units, seconds in (
        ("s sec secs seconds", 1.0),
        ("ms msec millis millisec millisecond milliseconds", 1e-3),
        ("us μs usec μsec micros microsec microsecond microseconds", 1e-6),
        ("ns nsec nanos nanosec nanosecond nanoseconds", 1e-9),
        ("min minutes", 60.0),
    )
    for unit in units.split()
}

TOKEN = re.compile(
    r"(?i:voltage|current|frequency|magnitude|(?<![a-z])[vi][abcpry]?(?=mag(?!inary)|ang|real|imag)|(?<![a-z])(?:dfdt|rocof|mvar|k[va](?![a-z])))"
    r"|(?:(?!VOLTAGE|CURRENT|FREQUENCY|MAGNITUDE)[A-Z])+(?![a-z])"
    r"|[A-Z]?(?:(?!voltage|current|frequency|magnitude)[a-z])+|\d+|[^\W\d_]+"
)
# openHistorian's point tags: COMPANY_DEVICE-PM1:VENDORV, COMPANY_DEVICE-BUS1:VENDORVH and COMPANY_DEVICE:FREQ.
PHASOR_TAG = re.compile(r"(?P<station>.+)[-_ ]P(?P<part>[MA])(?P<index>\d+)(?::\w*?(?P<kind>[VI])(?:H|PH[MA])?)?", re.I)
NAMED_PHASOR_TAG = re.compile(r"(?P<station>.+)-(?P<label>[^-:]+):[A-Z]{2,4}?(?P<kind>[VI])(?P<angle>H)?", re.I)
DEVICE_TAG = re.compile(r"(?P<station>.+):\w{0,4}?(?P<code>FREQ|DFDT|FLAG|(?:ALOG|DIGI|AV|DV|D|ST|QF)\d*|DF|F|S)", re.I)
TAG_CODES = table({"freq f": FREQUENCY, "flag s": STATUS, "dfdt df alog av": OTHER, "digi dv d st qf": LABEL})


def split_unit(name: str) -> tuple[str, str]:
    """'Freq (Hz)' and 'freq_hz' give a name and a unit."""
    name = unicodedata.normalize("NFKC", name)
    if bracketed := re.fullmatch(r"(.*?)[\s_]*[(\[]\s*([^()\[\]]+?)\s*[)\]]", name):
        return (bracketed[1], bracketed[2]) if is_unit(bracketed[2]) else (name, "")
    if trailing := re.fullmatch(r"(.+?)(\sin\s|[\s_,/]+)([^\s_,]+)", name):
        stem, joint, unit = trailing.groups()
        # In "Bus A" and "Line 500 kV" the last word is no unit.
        sure = len(unit) > 1 or "in" in joint or re.search(r"(mag|magnitude|time)$", stem, re.I)
        if is_unit(unit) and sure and not (unit.casefold() == "kv" and re.search(r"\d{3}$", stem)):
            return stem, unit
    return name, ""


def is_unit(text: str) -> bool:
    return text.casefold() in UNITS or text.casefold() in TIME_UNITS_S or text.casefold() == "utc"


def describe(name: str, unit: str = "", role: Role | None = None, *, tagged: bool = False) -> Column:
    """`role` is what the format itself says. `tagged` names are point tags of a historian."""
    name = re.sub(r"^'(?=[=+@-])", "", tidy(name))
    stem, own_unit = split_unit(name)
    if stem.endswith(OF_AN_ACTUATOR):  # an order to the grid, whose modes it does not show
        return Column(f"{stem} ({unit or own_unit})" if unit or own_unit else stem, Quantity.LABEL, station=stem)
    if guid := GUID.search(stem):  # its letters are no words
        rest = describe(GUID.sub("#", name), unit, role)
        kind = Quantity.OTHER if rest.quantity is Quantity.LABEL else rest.quantity
        return replace(rest, name=name, quantity=kind, station=rest.station.replace("#", guid[0], 1))
    unit_role, scale = UNITS.get((unit.strip("()[] ") or own_unit).casefold(), (None, None))
    named_role, station, phasor = _from_tag(stem, tagged) or _from_words(stem, role or unit_role)
    roles = [said for said in (role, unit_role, named_role) if said]
    if not roles:
        return Column(name, Quantity.LABEL if LABEL_NAME.fullmatch(key(stem)) else Quantity.OTHER, station=stem)
    quantity, part = roles[0]
    if part:
        quantity = next((said.quantity for said in roles if said.quantity and said.part), None)
        if (
            not role
            and part is PhasorPart.MAGNITUDE
            and named_role
            and named_role.part in (PhasorPart.REAL, PhasorPart.IMAGINARY)
        ):
            part = named_role.part
    return Column(name, quantity or Quantity.OTHER, part, station, phasor, scale)


def complete(channels: list[Column], *, by_position: bool) -> list[Column]:
    """Settles what one name cannot: which magnitude an angle belongs to, and what tells namesakes apart.

    With `by_position`, an angle belongs to the lone magnitude before it, whatever their names.
    """
    repeats = Counter(channel.name for channel in channels)
    channels = list(channels)
    has_phase_b = {
        key(c.station) for c in channels if c.part is PhasorPart.MAGNITUDE and c.phasor.casefold() in ("vb", "ib")
    }
    kinds = {_place(c): c.quantity for c in channels if c.part and c.quantity is not Quantity.OTHER}
    for index, channel in enumerate(channels):
        if channel.part is PhasorPart.ANGLE and not channel.phasor and key(channel.station) in has_phase_b:
            channels[index] = channel = replace(channel, part=PhasorPart.MAGNITUDE, phasor="A")  # VA beside VB and VC
        if channel.part and channel.quantity is Quantity.OTHER:
            channels[index] = replace(channel, quantity=kinds.get(_place(channel), Quantity.VOLTAGE))
    parts = {(c.quantity, c.part, _place(c)) for c in channels}
    for index, (before, angle) in enumerate(pairwise(list(channels)), 1):
        both_lone = (
            (before.part, angle.part) == (PhasorPart.MAGNITUDE, PhasorPart.ANGLE)
            and (before.quantity, PhasorPart.ANGLE, _place(before)) not in parts
            and (angle.quantity, PhasorPart.MAGNITUDE, _place(angle)) not in parts
        )
        if both_lone and (by_position or (before.quantity, before.station) == (angle.quantity, angle.station)):
            channels[index] = replace(angle, quantity=before.quantity, station=before.station, phasor=before.phasor)
    return distinct([replace(c, name=f"{c.name} {c.part}") if c.part and repeats[c.name] > 1 else c for c in channels])


def _place(channel: Column) -> tuple[str, str]:
    return key(channel.station), key(channel.phasor)


def _from_tag(name: str, tagged: bool) -> tuple[Role, str, str] | None:
    if tag := PHASOR_TAG.fullmatch(name):
        quantity = {"V": Quantity.VOLTAGE, "I": Quantity.CURRENT}.get((tag["kind"] or "").upper())
        part = PhasorPart.MAGNITUDE if tag["part"].upper() == "M" else PhasorPart.ANGLE
        return Role(quantity, part), tag["station"], f"PM{tag['index']}"
    if tagged and (tag := NAMED_PHASOR_TAG.fullmatch(name)):
        quantity = Quantity.VOLTAGE if tag["kind"].upper() == "V" else Quantity.CURRENT
        return Role(quantity, PhasorPart.ANGLE if tag["angle"] else PhasorPart.MAGNITUDE), tag["station"], tag["label"]
    spelled_out = _from_words(name.rpartition(":")[2], None)[0] not in (None, FREQUENCY, STATUS, OTHER)  # X:VOLTS
    if tagged and not spelled_out and (tag := DEVICE_TAG.fullmatch(name)):
        return TAG_CODES[tag["code"].rstrip("0123456789").casefold()], tag["station"], ""
    return None


def _from_words(name: str, known: Role | None) -> tuple[Role | None, str, str]:
    """The role that the name speaks of, the station, which is the name without those words, and the phasor's label."""
    rest, count = re.subn(r"(?i)(?<![a-z])imag(?![a-z])\.?", " ", name)
    if count and re.search(r"(?i)volt|curr|(?<![a-z])[vui][abc]?\d?(?![a-z\d])", rest):  # otherwise it is I mag
        name = re.sub(r"(?i)(?<![a-z])imag(?![a-z])\.?", "imaginary", name)
    tokens = list(TOKEN.finditer("".join(unicodedata.normalize("NFD", letter)[0] for letter in name)))  # no accents
    words = [token[0].casefold() for token in tokens]
    role, at = _role_word(words, known)
    used = set() if at is None else {at}
    label: list[int] = []
    if (known or role or OTHER).part:
        quantity, label = _phasor_words(tokens, words, at, role)
        role = Role(quantity or (role and role.quantity), (role or MAGNITUDE).part) if role or quantity else None
    for step in (-1, 1):
        for index in sorted(used.union(label), key=lambda index: step * index):
            while 0 <= (index := index + step) < len(words) and words[index] in QUALIFIERS:
                (label.append if label and index != at and words[index] not in ("phase", "phasor") else used.add)(index)
    station = name
    for index in sorted(used.union(label), reverse=True):
        before, after = station[: tokens[index].start()], station[tokens[index].end() :]
        station = before + (after.lstrip(" _.:-") if before[-1:] in " _.:-" else after)
    spelled = [tokens[index][0] for index in sorted(set(label)) if words[index] not in ("voltage", "current")]
    return role, station.strip(" _.:-/,|"), "".join(spelled)


def _role_word(words: list[str], known: Role | None) -> tuple[Role | None, int | None]:
    if len(words) > 1 and words[-1] == "im" and any(kind.fullmatch(w) for kind in KINDS.values() for w in words[:-1]):
        return IMAGINARY, len(words) - 1
    if len(words) > 1 and words[-1] in ("phase", "ph") and not {"mag", "magnitude", "rms", "angle"} & set(words):
        return ANGLE, len(words) - 1
    if "time" in words and "quality" in words:
        return None, None
    lettered = [index for index, word in enumerate(words) if not word.isdigit()]
    searches = [(roles, lettered) for roles in WORDS] + [(LETTERS, lettered[:1] + lettered[-1:])]
    for roles, indices in searches:
        for index in reversed(indices):
            role = roles.get(words[index])
            if role and (not known or (role.part and known.part) or role == known):
                return role, index
    return None, None


def _phasor_words(
    tokens: list[re.Match[str]], words: list[str], at: int | None, role: Role | None
) -> tuple[Quantity | None, list[int]]:
    """Voltage or current, and the words that label the phasor: V1, IA, Voltage B."""
    if at is not None and words[at] in PHASOR_CODES and role is not IMAGINARY:
        return None, []
    for index in reversed(range(len(words))):
        for quantity, pattern in KINDS.items():
            if pattern.fullmatch(words[index]):
                label, following = [index], "".join(words[index + 1 : index + 2])
                numbered = following.isdigit() and tokens[index + 1].start() == tokens[index].end()
                if numbered or following in PHASES:
                    label.append(index + 1)
                elif index >= 2 and words[index - 2] == "phase" and words[index - 1] in PHASES:
                    label.append(index - 1)
                elif index >= 2 and words[index - 1] == "phase" and words[index - 2] in PHASES:
                    label.append(index - 2)
                return quantity, label
    return None, []
