"""Writes a model's rules anew for a plan: by the plan's time, and with no action on the plan's links."""

from collections.abc import Collection, Iterator
from itertools import groupby

from planner.hydraulics.controls import DAY_SECONDS
from planner.hydraulics.engine import Time
from planner.hydraulics.inp import InputFile, Line
from planner.hydraulics.scheduled import ScheduledModel

_HOURS_IN = {"SEC": 1 / 3600, "MIN": 1 / 60, "DAY": 24.0}
_BEFORE, _AFTER = ("<", "<=", "BELOW"), (">", ">=", "ABOVE")


def rule_rows(file: InputFile, switched: Collection[str], model: ScheduledModel) -> Iterator[list[str]]:
    """Yield the words of each line of the rules that still act on a link."""
    rules: list[list[tuple[str, Line]]] = []  # each line with the part of the rule that it belongs to
    for line in file.section("[RULES]"):
        if line.says("RULE"):
            rules.append([])
        continues = line.says("AND") or line.says("OR")
        rules[-1].append((rules[-1][-1][0] if continues else line.words[0].upper(), line))
    for rule in rules:
        if all(line.words[2] in switched for part, line in rule if part in ("THEN", "ELSE")):
            continue
        for part, group in groupby(rule, lambda pair: pair[0]):
            lines = [line for _, line in group]
            if part not in ("THEN", "ELSE"):
                yield from (_by_plan_time(line, model) for line in lines)
                continue
            kept = [line.words[1:] for line in lines if line.words[2] not in switched]
            if part == "THEN" and not kept:  # a rule needs one, and this one does nothing
                kept = [[*lines[0].words[1:3], "STATUS", "IS", "ACTIVE"]]
            yield from (["AND" if place else part, *words] for place, words in enumerate(kept))


def _by_plan_time(line: Line, model: ScheduledModel) -> list[str]:
    """Return a line's words. A premise on the time since the model's start gets the time since the plan's."""
    first, last = model.periods[0].engine_seconds, model.periods[-1].engine_seconds
    plan_seconds = sum(period.seconds for period in model.periods)
    comes_round = first + plan_seconds > model.cycle_seconds or last < first
    if not (line.says("SYSTEM", 1) and line.says("TIME", 2) and (first or comes_round)):
        return line.words
    joint, relation, (time, *unit) = line.words[0], line.words[3].upper(), line.words[4:]
    hours = sum(float(part) / 60**place for place, part in enumerate(time.split(":")))
    seconds = int(3600 * hours * (_HOURS_IN.get(unit[0][:3].upper(), 1.0) if unit else 1.0))
    is_the_clock = model.cycle_seconds == DAY_SECONDS and not model.engine.seconds(Time.STARTTIME)
    if comes_round and is_the_clock and seconds < DAY_SECONDS:
        return [joint, "SYSTEM", "CLOCKTIME", relation, _hours(seconds)]
    if seconds < first and relation in _BEFORE + _AFTER:  # it is past for good
        return [joint, "SYSTEM", "TIME", "<" if relation in _BEFORE else ">=", "0"]
    return [
        joint,
        "SYSTEM",
        "TIME",
        relation,
        _hours((seconds - first) % model.cycle_seconds if seconds < first else seconds - first),
    ]


def _hours(seconds: int) -> str:
    """Word a time in hours that the engine, which cuts it down to a second, reads rightly."""
    return f"{seconds / 3600:g}" if not seconds % 900 else f"{(seconds + 0.5) / 3600:.6f}"
