"""Lists the kinds of limit: how each is measured, when it gives way, and how its breach is worded."""

from enum import Enum, IntEnum, StrEnum, auto
from typing import NamedTuple, Self

from planner.model.problem import Problem


class Priority(IntEnum):
    """The priorities order what gives way on a bad day, from the last thing to be given up to the first."""

    # The hard rules, which no plan breaks to save a level.
    POWER_CAPS = 0
    FORCED = 1
    RUN_TIMES = 2
    # The limits that give way.
    UNSERVED = 3
    SPILL = 4
    LICENCES = 5  # totals over the day, or over a longer period
    RESERVES = 6
    WELL_HOLDS = 7
    END_TARGETS = 8
    LOOKAHEAD = 9
    MARGINS = 10

    @property
    def is_hard(self) -> bool:
        """Tell whether no plan may break such a limit to save a level: the plant cannot, or must not."""
        return self < Priority.UNSERVED


class Measure(Enum):
    """A measure says how much a breach weighs when two plans that break limits are compared."""

    AMOUNT = auto()  # as it is
    TOTAL = auto()  # as it is; a violation then states the sum over its steps, and not the largest
    AMOUNT_HOURS = auto()  # times the step's length
    STEPS = auto()  # minutes, as a number of steps
    ONCE = auto()  # one for each step, whatever the amount


class Side(Enum):
    """The side says whether a breach means too little or too much."""

    LOW = auto()
    HIGH = auto()
    EITHER = auto()


class LimitKind(StrEnum):
    """Each kind of limit is a row: public name, priority, unit, measure, side, sentence, remedy and field.

    A sentence may use {name}, {limit} and {amount}; the times {begin}, {at} (the first step's end) and
    {span}; and {extent}, which tells by how much and for how long. A remedy may use {name} and {value}.
    A volume, flow, power or pressure comes with its unit, which the site's display chooses.
    The field is the element's attribute that holds the limit. Recovery moves it, to try out the remedy.
    """

    # fmt: off
    BELOW_MIN = ("below_min", Priority.RESERVES, "m3", Measure.AMOUNT_HOURS, Side.LOW,
        "{name} falls below {limit} at {at}{extent}",
        "lower the minimum of {name} to {value}", "min_m3")
    ABOVE_MAX = ("above_max", Priority.RESERVES, "m3", Measure.AMOUNT_HOURS, Side.HIGH,
        "{name} rises above {limit} at {at}{extent}",
        "raise the maximum of {name} to {value}")
    END_BELOW_MIN = ("end_below_min", Priority.END_TARGETS, "m3", Measure.AMOUNT, Side.LOW,
        "{name} ends {amount} short of its target of {limit} at {at}",
        "lower the end target of {name} to {value}", "end_min_m3")
    END_ABOVE_MAX = ("end_above_max", Priority.END_TARGETS, "m3", Measure.AMOUNT, Side.HIGH,
        "{name} ends {amount} above its end limit of {limit} at {at}",
        "raise the end limit of {name} to {value}", "end_max_m3")
    SPILL = ("spill", Priority.SPILL, "m3", Measure.TOTAL, Side.HIGH,
        "{name} overflows {span} and spills {amount}",
        "drain {value} from {name}")
    UNSERVED = ("unserved", Priority.UNSERVED, "m3", Measure.TOTAL, Side.LOW,
        "{name} runs empty, and {amount} of demand go unserved {span}",
        "bring {value} to {name} from elsewhere")
    DAILY_MIN = ("daily_min", Priority.LICENCES, "m3", Measure.AMOUNT, Side.LOW,
        "{name} draws {amount} less than its daily minimum of {limit}",
        "lower the daily minimum of {name} to {value}", "daily_min_m3")
    DAILY_MAX = ("daily_max", Priority.LICENCES, "m3", Measure.AMOUNT, Side.HIGH,
        "{name} draws {amount} more than its daily maximum of {limit}",
        "raise the daily maximum of {name} to {value}", "daily_max_m3")
    VOLUME_MAX = ("volume_max", Priority.LICENCES, "m3", Measure.AMOUNT, Side.HIGH,
        "{name} draws {amount} more than the {limit} that its licence has left",
        "let {name} draw {value} on this day", "left_m3")
    # A take-or-pay that is missed costs only money, so it gives way before any level does.
    VOLUME_MIN = ("volume_min", Priority.END_TARGETS, "m3", Measure.AMOUNT, Side.LOW,
        "{name} draws {amount} less than the {limit} that its take-or-pay still asks",
        "let {name} draw only {value} on this day", "due_m3")
    TURNOVER = ("turnover", Priority.END_TARGETS, "m3", Measure.AMOUNT, Side.LOW,
        "{name} turns over {amount} less than its {limit} a day",
        "lower the turnover of {name} to {value}", "min_turnover_m3")
    WELL_HOLD = ("well_hold", Priority.WELL_HOLDS, "m3/h", Measure.AMOUNT, Side.EITHER,
        "{name} changes its flow by {amount} at {begin}, outside its switching times",
        "let {name} change its flow at {value}", "may_switch")
    POWER_CAP = ("power_cap", Priority.POWER_CAPS, "kW", Measure.AMOUNT_HOURS, Side.HIGH,
        "{name} draws up to {amount} more than its {limit} {span}",
        "allow power station {name} {value}", "max_kw")
    FORCED = ("forced", Priority.FORCED, "m3/h", Measure.ONCE, Side.EITHER,
        "{name} does not run at its forced {limit} {span}")
    FLOW_RANGE = ("flow_range", Priority.FORCED, "m3/h", Measure.ONCE, Side.EITHER,
        "{name} is up to {amount} outside its range of flows {span}")
    MIN_RUN = ("min_run", Priority.RUN_TIMES, "min", Measure.STEPS, Side.LOW,
        "{name} stops at {begin}, {amount} minutes short of its minimum run of {limit}")
    MIN_REST = ("min_rest", Priority.RUN_TIMES, "min", Measure.STEPS, Side.LOW,
        "{name} starts at {begin}, {amount} minutes short of its minimum rest of {limit}")
    MAX_STARTS = ("max_starts", Priority.RUN_TIMES, "starts", Measure.TOTAL, Side.HIGH,
        "{name} starts at {begin}, beyond its cap of {limit} starts",
        "raise the cap on starts of {name} to {value}", "max_starts")
    NOT_TOGETHER = ("not_together", Priority.POWER_CAPS, "stations", Measure.AMOUNT, Side.HIGH,
        "{name} run together {span}")
    DRY_RUN = ("dry_run", Priority.POWER_CAPS, "m3", Measure.TOTAL, Side.LOW,
        "{name} lacks {amount} that are to be pumped from it {span}")
    # These are the limits of an EPANET model.
    UNSOLVED = ("unsolved", Priority.UNSERVED, "min", Measure.TOTAL, Side.EITHER,
        "EPANET cannot solve {name} {span}")
    TANK_EMPTY = ("tank_empty", Priority.UNSERVED, "min", Measure.TOTAL, Side.LOW,
        "{name} runs empty {span}")
    LOW_PRESSURE = ("low_pressure", Priority.UNSERVED, "m", Measure.AMOUNT_HOURS, Side.LOW,
        "{name} is up to {amount} below its minimum pressure of {limit} {span}",
        "lower the minimum pressure at {name} to {value}")
    TANK_FULL = ("tank_full", Priority.RESERVES, "min", Measure.TOTAL, Side.HIGH,
        "{name} runs full {span}",
        "allow full tanks")
    ENGINE_WARNING = ("engine_warning", Priority.END_TARGETS, "min", Measure.TOTAL, Side.EITHER,
        "EPANET warns of {name} {span}")
    # fmt: on

    def __new__(cls, name: str, *facts: object) -> Self:
        kind = str.__new__(cls, name)
        kind._value_ = name
        return kind

    def __init__(
        self,
        name: str,
        priority: Priority,
        unit: str,
        measure: Measure,
        side: Side,
        sentence: str,
        remedy: str = "",
        field: str = "",
    ) -> None:
        self.priority = priority
        self.unit = unit
        self.measure = measure
        self.side = side
        self.sentence = sentence
        self.remedy = remedy
        self.field = field


# A reservoir is outside its limits during the day.
LEVEL_KINDS = frozenset((LimitKind.BELOW_MIN, LimitKind.ABOVE_MAX, LimitKind.SPILL, LimitKind.UNSERVED))
# A reservoir's volume is outside its minimum, its maximum or its end limits.
VOLUME_KINDS = frozenset(
    (LimitKind.BELOW_MIN, LimitKind.ABOVE_MAX, LimitKind.END_BELOW_MIN, LimitKind.END_ABOVE_MAX)
)
# It is outside its end limits.
END_KINDS = frozenset((LimitKind.END_BELOW_MIN, LimitKind.END_ABOVE_MAX))
# A breach of one of these spans the whole day.
DAY_KINDS = frozenset(
    (LimitKind.DAILY_MIN, LimitKind.DAILY_MAX, LimitKind.VOLUME_MIN, LimitKind.VOLUME_MAX, LimitKind.TURNOVER)
)
# Water is lost, or is missing.
LOSS_KINDS = frozenset((LimitKind.SPILL, LimitKind.UNSERVED, LimitKind.DRY_RUN))
# A tank or a junction of an EPANET model has too little or too much.
NODE_KINDS = VOLUME_KINDS | {LimitKind.TANK_EMPTY, LimitKind.TANK_FULL, LimitKind.LOW_PRESSURE}
# Only a site with an EPANET model has these.
HYDRAULIC_KINDS = frozenset(
    (
        LimitKind.UNSOLVED,
        LimitKind.TANK_EMPTY,
        LimitKind.LOW_PRESSURE,
        LimitKind.TANK_FULL,
        LimitKind.ENGINE_WARNING,
    )
)


def weigh(problem: Problem, kind: LimitKind, step: int) -> tuple[Priority, float]:
    """Return the priority at which a breach in this step counts, and the weight of each unit of it.

    Past the planning day, all but the hard rules count as look-ahead. Lost water there weighs more than
    any broken limit that the loss could mend, so it comes only where it must.
    """
    weight = problem.step_hours[step] if kind.measure is Measure.AMOUNT_HOURS else 1.0
    if step < problem.planned_steps:
        return kind.priority, weight
    if kind in LOSS_KINDS:
        return Priority.LOOKAHEAD, weight + sum(problem.step_hours[problem.planned_steps :])
    return kind.priority if kind.priority.is_hard else Priority.LOOKAHEAD, weight


class Breach(NamedTuple):
    """A breach is one limit broken in one step. `amount` is the distance from `limit`, in the kind's unit."""

    element: str
    kind: LimitKind
    step: int
    amount: float
    limit: float
