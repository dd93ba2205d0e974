"""Channel names as particular programs write them, and the names of files that hold one quantity."""

import re
from dataclasses import dataclass, replace

from wadc.recordings.readers import naming
from wadc.recordings.readers.column import Column, PhasorPart, Quantity, shown
from wadc.recordings.readers.naming import FREQUENCY, I_ANGLE, I_MAGNITUDE, OTHER, POWER, V_ANGLE, V_MAGNITUDE, Role
from wadc.support.errors import BadInput
from wadc.support.text import tidy

SPEED = Role(Quantity.SIGNAL)
MODELICA = "Modelica result"


@dataclass(frozen=True)
class Dialect:
    """One way to name a channel. A code that is not listed gives a channel of no known kind."""

    pattern: str  # with the groups `object` and `code`, and perhaps `side` and `unit`
    codes: dict[str, tuple[Role, str]]  # each with the unit that it has where the file states none
    format: str = ""  # the only format in which a name of this form means that


def _codes(roles: dict[str, tuple[Role, str]]) -> dict[str, tuple[Role, str]]:
    return {code: role for codes, role in roles.items() for code in codes.split()}


POWERFACTORY_CODES = _codes(
    {
        "u u1 ut ul u1l": (V_MAGNITUDE, ""),
        "phiu phiu1": (V_ANGLE, ""),
        "i i1 cur1": (I_MAGNITUDE, ""),
        "phii phii1": (I_ANGLE, ""),
        "fehz fe": (FREQUENCY, ""),
        "p p1 psum pgt": (POWER, ""),
        "speed xspeed": (SPEED, ""),
    }
)
POWERWORLD_CODES = _codes(
    {
        "busvpu": (V_MAGNITUDE, "pu"),
        "busdeg": (V_ANGLE, "deg"),
        "busrad": (V_ANGLE, "rad"),
        "frequency busfreq": (FREQUENCY, "Hz"),
        "frequencyinpu": (FREQUENCY, "pu"),
        "genp aclinefromp": (POWER, "MW"),
        "genw speed": (SPEED, ""),
    }
)
# A frequency is a deviation in per unit. A power is in MW on a branch, and in per unit at a machine.
PSSE_CODES = _codes(
    {
        "angl": (V_ANGLE, "deg"),
        "volt": (V_MAGNITUDE, "pu"),
        "spd freq": (SPEED, ""),
        "powr": (POWER, ""),
        "vars etrm efd pmec xadi ecmp aux vref vuel voel gref lcref iterm plod qlod mva appr appx": (OTHER, ""),
    }
)
MODELICA_CODES = _codes(
    {
        "w omega omegapu speed": (SPEED, ""),
        "p pe pelec pgen pgenpu p12": (POWER, ""),
        "v u vpu upu": (V_MAGNITUDE, ""),
        "angle anglev uphase": (V_ANGLE, ""),
        "f freq frequency": (FREQUENCY, ""),
    }
)
DIALECTS = (
    # Modelica: 'g1.machine.w'
    Dialect(r"(?P<object>.+)\.(?P<code>[^.]+)", MODELICA_CODES, MODELICA),
    # PowerFactory: 'G1 m:phiu1:bus1 in deg', and the same without its unit
    Dialect(r"(?P<object>.*?)[ (]*\b[a-z]:(?P<code>\w+)(?P<side>:\w+)? in (?P<unit>[^)]+)\)?", POWERFACTORY_CODES),
    Dialect(
        rf"(?P<object>.*?)[ (]*\b[a-z]:(?P<code>{'|'.join(POWERFACTORY_CODES)})(?P<side>:\w+)?\)?", POWERFACTORY_CODES
    ),
    # PowerWorld: 'Bus 7 | TSBusVPU' and 'Gen 1 #1 Speed'
    Dialect(r"(?i)(?P<object>.+?)[ |_]+TS[ _]?(?P<code>(?:Bus|Gen|AC|Freq)[\w ]*)", POWERWORLD_CODES),
    Dialect(r"(?i)(?P<object>Gen .+?) (?P<code>Speed)", POWERWORLD_CODES),
    # PSS/E: 'SPD 101[NUC-A 21.600]1' and 'POWR 151 TO 152 CKT 1'. A plot's export adds a number and the file's name.
    Dialect(
        rf"(?i)(?:\d+ ?[-:] ?)?(?P<code>{'|'.join(PSSE_CODES)})[ _]*"
        r"(?P<object>(?:BUS )?\d+ ?(?:\[.*?\]| TO ).*?)(?: : .*)?",
        PSSE_CODES,
    ),
    # Three of its codes are plain even without a bus's name in brackets: 'ANGL_G1' and 'SPD101'.
    Dialect(r"(?i)(?:\d+ ?[-:] ?)?(?P<code>angl|spd|powr)(?:[ _]+|(?=\d))(?P<object>.+)", PSSE_CODES),
)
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


def describe(name: str, unit: str = "", *, tagged: bool = False, format: str = "") -> Column:
    """By the first dialect that fits the name, or else by its words. `tagged` names are point tags of a historian."""
    name = tidy(name)
    for dialect in DIALECTS:
        if dialect.format in ("", format) and (found := re.fullmatch(dialect.pattern, name)):
            parts = found.groupdict("")
            role, usual_unit = dialect.codes.get(re.sub("[ _]", "", parts["code"].casefold()), (OTHER, ""))
            station, own_unit = naming.split_unit((parts["object"] + parts.get("side", "")).replace("'", "").strip())
            column = _column(name, role, station, parts.get("unit") or unit or own_unit or usual_unit)
            return replace(column, usual_scale=1.0) if dialect.format and role.part is PhasorPart.ANGLE else column
    return naming.describe(name, unit, tagged=tagged)


def object_name(path: str) -> str:
    r"""G1, of PowerFactory's Grid\Plant\G1.ElmSym."""
    return re.sub(r"(?i)\.Elm\w+$", "", path.rpartition("\\")[2])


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
