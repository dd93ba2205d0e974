"""Devices repeat names, and two things under one name would be taken for one."""

from collections.abc import Iterable


def numbered_apart(names: Iterable[str], form: str = "{} #{}") -> list[str]:
    """The same names, with a number on each that repeats an earlier one. No two of the result are equal."""
    names = list(names)
    taken, uses, result = set(names), dict[str, int](), []
    for name in names:
        distinct = name
        while name in uses and distinct in taken:
            uses[name] += 1
            distinct = form.format(name, uses[name])
        uses.setdefault(name, 1)
        taken.add(distinct)
        result.append(distinct)
    return result
