"""The buses at the two ends of a line, from its name."""

import re
from collections.abc import Mapping

from wadc.recordings.readers.column import key

PREFIX = re.compile(r"(line|branch|ln)[ _:]*|l[ _]?(?=\d)", re.I)
JOINTS = (r"[ _]to[ _]", r" ?(?:->|-|–) ?", r"\|", "_", " ")


def ends_of(line: str, buses: Mapping[str, str]) -> tuple[str, str | None] | None:
    """The bus at which it is metered, and the far one. `buses` are the stations that have a voltage, by their `key`.

    A line may be 'NUMBER|NAME kV|NUMBER|NAME kV|CIRCUIT', as TSAT writes it, or like 'Line 7-9' or 'ASH to ELM'.
    """
    fields = line.split("|")
    if len(fields) >= 4:
        near, far = "|".join(fields[:2]), "|".join(fields[2:4]).strip()
        return (buses[key(near)], buses.get(key(far), far)) if key(near) in buses else None

    def known(name: str) -> str | None:
        return buses.get(key(name)) or buses.get(key(f"bus {name}")) or buses.get(key(f"bus{name}"))

    prefix = PREFIX.match(line)
    for rest in [line, line[prefix.end() :]] if prefix else [line]:
        for joint in JOINTS:
            near, *others = re.split(joint, rest, flags=re.I)
            if others and (bus := known(near)):
                far = re.sub(r" (ckt|circuit|#).*", "", others[0], flags=re.I)
                # In 'ASH-FEEDER' and 'ASH 2', the second word is no bus.
                if known(far) or joint == JOINTS[0] or (far.isdigit() and near.isdigit()):
                    return bus, known(far) or bus.replace(near, far)
    return None
