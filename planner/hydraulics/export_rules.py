"""Writes timers, and a model's rules anew: by a plan's time, and with no action on the plan's links."""

from collections.abc import Collection, Iterator, Sequence
from itertools import chain, product
from typing import NamedTuple

from planner.hydraulics.controls import CLOSED, OPEN
from planner.hydraulics.inp import InputFile, Line, hours
from planner.hydraulics.scheduled import Period
from planner.model.hydraulics import DAY_SECONDS

Words = list[str]
Group = list[Words]  # of premises, one of which must hold
_EARLIER, _LATER = ("<", "<=", "BELOW"), (">", ">=", "ABOVE")


class _Stretch(NamedTuple):
    """In a stretch of the plan's time, the model's time runs on without a jump."""

    start: int
    end: int
    ahead: int  # the model's time less the plan's


def setting_word(setting: float) -> str:
    """Return a link's setting as [STATUS] and [CONTROLS] take it."""
    return "OPEN" if setting == OPEN else "CLOSED" if setting == CLOSED else f"{setting:.12g}"


def clock_word(seconds: int) -> str:
    """Return a time as hours, minutes and any seconds."""
    return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}".removesuffix(":00")


def timer(link: str, setting: float, seconds: int) -> list[str]:
    """Return a timer's words. The engine cuts its time down, so that a plain 4:20 would become 4:19:59."""
    hour, minute, second = seconds // 3600, seconds // 60 % 60, seconds % 60
    is_exact = int(3600.0 * (hour + minute / 60.0 + second / 3600.0)) == seconds
    return [
        "LINK",
        link,
        setting_word(setting),
        "AT",
        "TIME",
        clock_word(seconds) if is_exact else f"{hour}:{minute:02}:{second:02}.5",
    ]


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
        for premises in _by_plan_time(group, stretches):
            for premise in premises:
                yield [joint, *premise]
                joint = "OR"
            joint = "AND"


def _by_plan_time(group: Sequence[Line], stretches: Sequence[_Stretch]) -> Iterator[Group]:
    """Yield groups that together mean the same as one, by the plan's time.

    Where the stretches need different ones, each also holds if the plan's time lies outside its stretch.
    """
    shifted = [
        [list(chain(*choice)) for choice in product(*(_shifted(line, each, stretches[0]) for line in group))]
        for each in stretches
    ]
    if all(groups == shifted[0] for groups in shifted):
        yield from shifted[0]
        return
    for (start, end, _), groups in zip(stretches, shifted, strict=True):
        before = [_premise("TIME", "<=", start)] if start else []
        after = [_premise("TIME", ">", end)] if end < stretches[-1].end else []
        yield from ([*before, *after, *premises] for premises in groups)


def _shifted(line: Line, stretch: _Stretch, first: _Stretch) -> list[Group]:
    """Return a premise as the groups that mean the same within a stretch."""
    clock_ahead = (stretch.ahead - first.ahead) % DAY_SECONDS  # of the file's, after a clock change
    if not (line.says("SYSTEM", 1) and (line.says("TIME", 2) or (line.says("CLOCK", 2) and clock_ahead))):
        return [[line.words[1:]]]
    relation, seconds = line.words[3].upper(), int(3600 * hours(*line.words[4:6]))
    if line.says("TIME", 2):
        return [[_premise("TIME", relation, max(0, seconds - stretch.ahead))]]
    seconds -= clock_ahead
    moved = _premise("CLOCKTIME", relation, seconds % DAY_SECONDS)
    if relation not in _EARLIER + _LATER:
        return [[moved]]
    # The span also ends at the model's midnight. If it holds the file's midnight, either end is enough.
    midnight = _premise("CLOCKTIME", "<" if relation in _LATER else ">=", DAY_SECONDS - clock_ahead)
    return [[moved, midnight]] if (seconds < 0) == (relation in _LATER) else [[moved], [midnight]]


def _premise(variable: str, relation: str, seconds: int) -> Words:
    """Return a premise on the time or the clock, which the engine cuts down to a whole second."""
    time = f"{(seconds + 0.5) / 3600:.6f}" if seconds % 900 else f"{seconds / 3600:g}"
    return ["SYSTEM", variable, relation, time]
