"""Reads and edits the controls and rules of an open model, and the settings of the links that they act on.

A link's setting is one number: a pump's speed, which is 0 when it is off; a valve's setting in metres or
m3/h; or OPEN or CLOSED, for a pipe and for a valve that does not regulate.
"""

from collections.abc import Collection, Iterator
from ctypes import byref, c_double, c_int
from enum import IntEnum
from typing import NamedTuple

from planner.hydraulics.engine import Count, Engine, Link, Time
from planner.model.hydraulics import DAY_SECONDS

# These codes are those of epanet2_enums.h.
OPEN, CLOSED = 1e10, -1e10
_PIPE, _PUMP, _PRV, _PSV, _GPV = 1, 2, 3, 4, 8
_ABOVE, TIMER, CLOCK = 1, 2, 3  # types of control
_RULE_LEVEL, _RULE_TIMER, _RULE_CLOCK = 3, 9, 10  # variables of a premise
_RULE_IS_ABOVE = {2: False, 3: True, 4: False, 5: True}  # by its relation: <=, >=, < and >
_RULE_OPENS, _RULE_CLOSES, _RULE_NO_STATUS, _RULE_NO_SETTING = 1, 2, -1, -1e10
_FIXED_OPEN = 1  # the initial status of a valve that does not regulate


class LinkState(IntEnum):
    """These are the values of `Link.PUMP_STATE`, which every link has."""

    LACKS_HEAD = 0
    HELD_BY_TANK = 1
    CLOSED = 2
    OPEN = 3
    REGULATING = 4
    PAST_CURVE = 5
    LACKS_FLOW = 6
    LACKS_PRESSURE = 7


class Setting(NamedTuple):
    """A setting is the call that puts a link into one state."""

    parameter: Link
    value: float

    @classmethod
    def of(cls, setting: float) -> "Setting":
        """Return the call for a link's setting. A pump is started by its speed, which OPEN would reset."""
        if setting in (OPEN, CLOSED):
            return cls(Link.STATUS, float(setting == OPEN))
        return cls(Link.SETTING, float(setting))

    @property
    def number(self) -> float:
        """Return the link's setting that this call gives it."""
        return self.value if self.parameter == Link.SETTING else OPEN if self.value else CLOSED


class Control(NamedTuple):
    """A control is one line of [CONTROLS]."""

    number: int
    kind: int
    link: int
    setting: float
    threshold: float  # a level or a pressure in metres, or a time in seconds
    node: int  # whose level or pressure that is


class Action(NamedTuple):
    """An action is one THEN or ELSE clause of a rule."""

    rule: int
    branch: str  # "then" or "else"
    number: int
    link: int
    opens: bool
    setting: float  # far below 0 if it gives none


class LevelSwitch(NamedTuple):
    """A level switch gives a link a setting when one node's level or pressure has passed a threshold."""

    link: int
    setting: float
    node: int
    level_m: float
    is_above: bool


def controls(engine: Engine) -> Iterator[Control]:
    """Yield the model's simple controls."""
    kind, link, node, setting, threshold = c_int(), c_int(), c_int(), c_double(), c_double()
    for number in range(1, engine.integer("getcount", Count.CONTROLS) + 1):
        engine.call(
            "getcontrol", number, byref(kind), byref(link), byref(setting), byref(node), byref(threshold)
        )
        yield Control(number, kind.value, link.value, setting.value, threshold.value, node.value)


def actions(engine: Engine) -> Iterator[Action]:
    """Yield the actions of the model's rules."""
    link, status, setting = c_int(), c_int(), c_double()
    for rule, _, *counts in _rules(engine):
        for branch, count in zip(("then", "else"), counts, strict=True):
            for number in range(1, count + 1):
                engine.call(f"get{branch}action", rule, number, byref(link), byref(status), byref(setting))
                yield Action(rule, branch, number, link.value, status.value == _RULE_OPENS, setting.value)


def _rules(engine: Engine) -> Iterator[tuple[int, ...]]:
    """Yield each rule's index, and how many premises, THEN actions and ELSE actions it has."""
    counts = c_int(), c_int(), c_int()
    for rule in range(1, engine.integer("getcount", Count.RULES) + 1):
        engine.call("getrule", rule, *map(byref, counts), byref(c_double()))
        yield rule, *(count.value for count in counts)


def level_switches(engine: Engine) -> Iterator[LevelSwitch]:
    """Yield the controls that act on a level, and the THEN actions of rules that have only such a premise."""
    for control in controls(engine):
        if control.kind not in (TIMER, CLOCK):
            yield LevelSwitch(
                control.link, control.setting, control.node, control.threshold, control.kind == _ABOVE
            )
    node, variable, relation, link, status, unused = (c_int() for _ in range(6))
    level_m, setting = c_double(), c_double()
    for rule, premises, count, _ in _rules(engine):
        outputs = (unused, unused, node, variable, relation, unused)
        engine.call("getpremise", rule, 1, *map(byref, outputs), byref(level_m))
        if premises == 1 and variable.value == _RULE_LEVEL and relation.value in _RULE_IS_ABOVE:
            for number in range(1, count + 1):
                engine.call("getthenaction", rule, number, byref(link), byref(status), byref(setting))
                given = {_RULE_OPENS: OPEN, _RULE_CLOSES: CLOSED}.get(status.value, setting.value)
                if status.value > 0 or setting.value != _RULE_NO_SETTING:
                    yield LevelSwitch(
                        link.value, given, node.value, level_m.value, _RULE_IS_ABOVE[relation.value]
                    )


def has_setting(engine: Engine, link: int) -> bool:
    """Tell whether a link can have a speed or a setting, besides being open or closed."""
    return engine.integer("getlinktype", link) not in (_PIPE, _GPV)


def release(engine: Engine, links: Collection[int]) -> None:
    """Take the patterns, controls and rules off these links. A rule keeps its actions on other links."""
    for link in links:
        engine.call("setlinkvalue", link, Link.LINKPATTERN, 0.0)
    for control in reversed(list(controls(engine))):
        if control.link in links:
            engine.call("deletecontrol", control.number)
    found = list(actions(engine))
    for rule, branch, number, link, *_ in found:
        if link in links:  # the engine cannot delete one action, but this one does nothing
            engine.call(f"set{branch}action", rule, number, link, _RULE_NO_STATUS, _RULE_NO_SETTING)
    still_acting = {action.rule for action in found if action.link not in links}
    for rule in sorted({action.rule for action in found} - still_acting, reverse=True):
        engine.call("deleterule", rule)


def sensing_links(engine: Engine) -> set[int]:
    """Return the links that a level, a pressure or a rule switches, and whose past therefore matters."""
    sensing = {control.link for control in controls(engine) if control.kind not in (TIMER, CLOCK)}
    return sensing | {action.link for action in actions(engine)}


def repeat_timers(engine: Engine) -> None:
    """Make each link that only timers switch return to its initial setting when the time returns to 0."""
    found = list(controls(engine))
    timed = {control.link for control in found if control.kind == TIMER}
    settled = {control.link for control in found if control.kind != TIMER or not control.threshold}
    for link in sorted(timed - settled - sensing_links(engine)):
        engine.integer("addcontrol", TIMER, link, _initial_setting(engine, link), 0, 0.0)


def timed_moments(engine: Engine, until_seconds: int) -> list[int]:
    """List the engine's times before a given one at which a control or a rule acts by the time."""
    named = [(c.kind == CLOCK, int(c.threshold)) for c in controls(engine) if c.kind in (TIMER, CLOCK)]
    variable, value, unused = c_int(), c_double(), byref(c_int())
    for rule, premises, _, _ in _rules(engine):
        for number in range(1, premises + 1):
            outputs = (unused, unused, unused, byref(variable), unused, unused, byref(value))
            engine.call("getpremise", rule, number, *outputs)
            if variable.value in (_RULE_TIMER, _RULE_CLOCK):
                named.append((variable.value == _RULE_CLOCK, int(value.value)))
    moments, clock_start = set[int](), engine.seconds(Time.STARTTIME)
    for by_clock, seconds in named:
        daily = range((seconds - clock_start) % DAY_SECONDS, until_seconds, DAY_SECONDS)
        moments.update(daily[-1:] if by_clock else [seconds])
    return sorted(moment for moment in moments if moment < until_seconds)


def present_setting(engine: Engine, link: int) -> float:
    """Return the setting that a link was last given, even if a full tank or a lack of head has shut it."""
    kind, state = engine.integer("getlinktype", link), engine.number("getlinkvalue", link, Link.PUMP_STATE)
    setting = engine.number("getlinkvalue", link, Link.SETTING)
    if kind == _PUMP:
        return 0.0 if state == LinkState.CLOSED else setting
    if kind not in (_PIPE, _GPV) and (setting or state >= LinkState.REGULATING):
        return setting
    return CLOSED if state == LinkState.CLOSED else OPEN


def open_setting(engine: Engine, valve: int) -> float:
    """Return what opening a valve or a pipe means.

    A valve regulates at its own setting, unless the model has it fixed open. It also opens fully if the
    model's controls open it so, except where that would let an unchecked pressure through.
    """
    kind = engine.integer("getlinktype", valve)
    if kind in (_PIPE, _GPV) or engine.number("getlinkvalue", valve, Link.INITSTATUS) == _FIXED_OPEN:
        return OPEN
    by_control = any(control.link == valve and control.setting == OPEN for control in controls(engine))
    by_rule = any(action.link == valve and action.opens for action in actions(engine))
    if (by_control or by_rule) and kind not in (_PRV, _PSV):
        return OPEN
    return engine.number("getlinkvalue", valve, Link.INITSETTING)


def _initial_setting(engine: Engine, link: int) -> float:
    kind, status = engine.integer("getlinktype", link), engine.number("getlinkvalue", link, Link.INITSTATUS)
    if not status:
        return CLOSED
    if kind == _PUMP or (kind != _GPV and status != _FIXED_OPEN):
        return engine.number("getlinkvalue", link, Link.INITSETTING)
    return OPEN
