"""Channel names as particular programs write them, and the names of files that hold one quantity."""

import re
from dataclasses import replace

from wadc.recordings.readers import naming
from wadc.recordings.readers.column import Column, Quantity, key, shown, tidy
from wadc.recordings.readers.naming import FREQUENCY, I_ANGLE, I_MAGNITUDE, OTHER, POWER, V_ANGLE, V_MAGNITUDE, Role
from wadc.support.errors import BadInput

SPEED = Role(Quantity.SIGNAL)
# PowerFactory: 'G1 m:phiu1:bus1 in deg'. PowerWorld: 'Bus 7 | TSBusVPU' and 'Gen 1 #1 Speed'.
POWERFACTORY = re.compile(r"(?P<object>.*?)[ (]*\b[a-z]:(?P<code>\w+)(?P<side>:\w+)?(?: in (?P<unit>[^)]+))?\)?")
POWERFACTORY_CODES = naming.table(
    {
        "u u1 ut ul u1l": V_MAGNITUDE,
        "phiu phiu1": V_ANGLE,
        "i i1 cur1": I_MAGNITUDE,
        "phii phii1": I_ANGLE,
        "fehz fe": FREQUENCY,
        "p p1 psum pgt": POWER,
        "speed xspeed": SPEED,
    }
)
POWERWORLD = re.compile(
    r"(?P<object>.+?)[ |_]+TS[ _]?(?P<code>(?:Bus|Gen|AC|Freq)[\w ]*)|" r"(?P<machine>Gen .+?) Speed", re.I
)
POWERWORLD_CODES = {
    "busvpu": (V_MAGNITUDE, "pu"),
    "busdeg": (V_ANGLE, "deg"),
    "busrad": (V_ANGLE, "rad"),
    "frequency": (FREQUENCY, "Hz"),
    "busfreq": (FREQUENCY, "Hz"),
    "frequencyinpu": (FREQUENCY, "pu"),
    "genp": (POWER, "MW"),
    "aclinefromp": (POWER, "MW"),
    "genw": (SPEED, ""),
}
# The first that fits the words of a file's name says what its columns measure.
TITLES = {
    r"\b(rocof|dfdt|reactive|mvar)\b": OTHER,
    r"\b(i|cur|curr|currents?) (ang|angles?|phase|ph)\b|\b(ia|ipa)\b": I_ANGLE,
    r"\b(i|cur|curr|currents?) (mag|magnitudes?)\b|\b(im|ipm|currents?)\b": I_MAGNITUDE,
    r"\b(ang|angles?|va|vpa|theta)\b": V_ANGLE,
    r"\b(v|vol|volt) (mag|magnitudes?|pu)\b|\b(vm|vpm|vpu|voltages?)\b": V_MAGNITUDE,
    r"\b(freq|frequency|frequencies)\b": FREQUENCY,
    r"\b(mw|active power|real power)\b": POWER,
}
KINDS = {
    "voltage-magnitude": V_MAGNITUDE,
    "voltage-angle": V_ANGLE,
    "current-magnitude": I_MAGNITUDE,
    "current-angle": I_ANGLE,
    "frequency": FREQUENCY,
    "power": POWER,
    "signal": SPEED,
}


def describe(name: str, unit: str = "", *, tagged: bool = False) -> Column:
    name = tidy(name)
    if (found := POWERFACTORY.fullmatch(name)) and (found["unit"] or found["code"] in POWERFACTORY_CODES):
        role, unit = POWERFACTORY_CODES.get(found["code"].casefold(), OTHER), found["unit"] or unit
        return _column(name, role, found["object"] + (found["side"] or ""), unit)
    if found := POWERWORLD.fullmatch(name):
        role, unit = POWERWORLD_CODES.get(key(found["code"] or "genw").replace(" ", ""), (OTHER, ""))
        return _column(name, role, (found["object"] or found["machine"]).replace("'", ""), unit)
    return naming.describe(name, unit, tagged=tagged)


def object_name(path: str) -> str:
    r"""G1, of PowerFactory's Grid\Plant\G1.ElmSym."""
    return re.sub(r"\.Elm\w+$", "", path.rpartition("\\")[2])


def role_in_title(title: str) -> Role | None:
    """BusVolAng, vmag and 'line currents' each name a quantity."""
    words = " ".join(token.casefold() for token in naming.TOKEN.findall(title))
    role = next((role for pattern, role in TITLES.items() if re.search(pattern, words)), None)
    return None if role is OTHER else role


def told_kind(text: str) -> tuple[str, str]:
    """The pattern and the kind of one --measures."""
    pattern, _, kind = text.rpartition("=")
    if (kind := kind.strip().casefold().replace(" ", "-")) not in KINDS:
        raise BadInput(f"--measures {shown(text)}: give NAME=KIND, where KIND is one of {', '.join(KINDS)}")
    return pattern or "*", kind


def measuring(name: str, unit: str, role: Role) -> Column:
    """A column whose name is only that of a bus or a line. Its quantity is added, since other files repeat the name."""
    station, own_unit = naming.split_unit(tidy(name))
    column = _column(station, role, station, unit or own_unit)
    return replace(column, name=f"{station} {column.measures}")


def _column(name: str, role: Role, station: str, unit: str) -> Column:
    unit_role, scale = naming.UNITS.get(unit.strip("()[] ").casefold(), (None, None))
    fits = unit_role is not None and unit_role.part == role.part and role is not SPEED
    return Column(name, role.quantity or Quantity.OTHER, role.part, station, "", scale if fits else None)
