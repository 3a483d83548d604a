"""Writes a model's rules anew for a plan: by the plan's time, and with no action on the plan's links."""

from collections.abc import Collection, Iterator, Sequence
from itertools import chain, product
from typing import NamedTuple

from planner.hydraulics.inp import InputFile, Line
from planner.hydraulics.scheduled import Period

Words = list[str]
_HOURS_IN = {"SEC": 1 / 3600, "MIN": 1 / 60, "DAY": 24.0}


class _Stretch(NamedTuple):
    """In a stretch of the plan's time, the model's time runs on without a jump."""

    start: int
    end: int
    ahead: int  # the model's time less the plan's


def rule_rows(file: InputFile, switched: Collection[str], periods: Sequence[Period]) -> Iterator[Words]:
    """Yield the words of each line of the rules that still act on a link."""
    rules: list[dict[str, list[Line]]] = []  # each rule's lines, by the word that begins their part
    for line in file.section("[RULES]"):
        if line.says("RULE"):
            rules.append({})
        if not (line.says("AND") or line.says("OR")):
            part = rules[-1].setdefault(line.words[0].upper(), [])
        part.append(line)
    stretches = _stretches(periods)
    for rule in rules:
        if all(line.words[2] in switched for line in (*rule["THEN"], *rule.get("ELSE", ()))):
            continue
        for word, lines in rule.items():
            if word == "IF":
                yield from _premises(lines, stretches)
            elif word in ("THEN", "ELSE"):
                kept = [line.words[1:] for line in lines if line.words[2] not in switched]
                if word == "THEN" and not kept:  # a rule needs one, and this one does nothing
                    kept = [[*lines[0].words[1:3], "STATUS", "IS", "ACTIVE"]]
                yield from (["AND" if place else word, *words] for place, words in enumerate(kept))
            else:
                yield from (line.words for line in lines)


def _stretches(periods: Sequence[Period]) -> list[_Stretch]:
    stretches, now = list[_Stretch](), 0
    for period in periods:
        ahead, start = period.engine_seconds - now, now
        if stretches and stretches[-1].ahead == ahead:
            start = stretches.pop().start
        now += period.seconds
        stretches.append(_Stretch(start, now, ahead))
    return stretches


def _premises(lines: Sequence[Line], stretches: Sequence[_Stretch]) -> Iterator[Words]:
    """Yield a rule's premises. In EPANET, OR binds more tightly than AND: each group must have a true one."""
    groups: list[list[Line]] = []
    for line in lines:
        if not line.says("OR"):
            groups.append([])
        groups[-1].append(line)
    joint = "IF"
    for group in groups:
        for choice in product(*(_by_plan_time(line, stretches) for line in group)):
            for premise in chain(*choice):
                yield [joint, *premise]
                joint = "OR"
            joint = "AND"


def _by_plan_time(line: Line, stretches: Sequence[_Stretch]) -> list[list[Words]]:
    """Return a premise as groups of premises. One on the model's time has a group for each stretch.

    That group holds if the plan's time lies outside the stretch, or else meets the shifted premise.
    """
    if not (line.says("SYSTEM", 1) and line.says("TIME", 2)):
        return [[line.words[1:]]]
    relation, time, *unit = line.words[3:]
    hours = sum(float(part) / 60**place for place, part in enumerate(time.split(":")))
    seconds = int(3600 * hours * (_HOURS_IN.get(unit[0][:3].upper(), 1.0) if unit else 1.0))
    groups = []
    for start, end, ahead in stretches:
        before = [_time_is("<=", start)] if start else []
        after = [_time_is(">", end)] if end < stretches[-1].end else []
        groups.append([*before, *after, _time_is(relation, max(0, seconds - ahead))])
    return groups


def _time_is(relation: str, seconds: int) -> Words:
    """Return a premise on the time, which the engine cuts down to a whole second."""
    hours = f"{(seconds + 0.5) / 3600:.6f}" if seconds % 900 else f"{seconds / 3600:g}"
    return ["SYSTEM", "TIME", relation, hours]
