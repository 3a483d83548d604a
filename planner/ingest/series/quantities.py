"""States what differs between reading flows, prices and power: the column, the unit and the sound values."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from planner.ingest.series.spikes import (
    Outlet,
    Spikes,
    Values,
    demand_spikes,
    is_counter,
    is_energy_counter,
    is_sentinel_number,
    power_spikes,
    price_spikes,
)
from planner.ingest.table.unit_columns import Scale, Scales, flow_scale, power_scale, price_scale
from planner.ingest.table.value_columns import Pick, ValueFinder
from planner.ingest.units import PER_EURO, flow_unit, is_electrical_unit, power_unit, price_unit

# An idle inverter draws up to this much, or up to this share of the peak.
_IDLE_KW, _IDLE_SHARE = 5.0, 0.05
_NOISE_KW = 0.1
_LEAST_SHARE_NEGATIVE = 0.1  # of the rows; fewer are glitches
_SHORTEST_DAY_HOURS = 23
_SIGN_ADVICE = "give load and generation each without a minus sign"


class Labels(NamedTuple):
    """Labels are the texts that may name the unit of a row."""

    row: str
    tag: str  # in a long table, where its unit outranks the header's
    header: str
    title: str
    configured: str


class Entries(NamedTuple):
    """Entries are the readable values of one series, in order of time."""

    name: str
    header: str
    scales: Scales
    numbers: Values  # as written
    values: Values  # in the planner's own unit
    hours: float  # that they cover
    dated: bool

    @property
    def per_interval(self) -> bool:
        """Tell whether any row is read as an amount for its interval, and not as a rate."""
        return any(kind.per_interval for kind in self.scales.kinds)


class Quantity(ABC):
    """A Quantity is a kind of value that a series holds, with the rules by which it is read."""

    is_single: ClassVar[bool] = True  # a source has one series, whose column `column` names
    negative: ClassVar[str] = ""  # what a value below zero is called, if that is unsound

    @abstractmethod
    def picks(self, finder: ValueFinder, names: Sequence[str]) -> dict[str, Pick]:
        """Return where the table keeps those of the named series that it has."""

    @abstractmethod
    def scale(self, labels: Labels) -> Scale:
        """Return the scale of the rows with these labels."""

    @abstractmethod
    def spikes(self, entries: Entries) -> Spikes:
        """Mark the entries that stand out."""

    def is_bare_unit(self, cell: str) -> bool:
        """Tell whether a cell is a unit without a slash, which shows a column of units under any header."""
        return False

    def settled(self, numbers: Values, values: Values) -> Values:
        """Return the values as they are to be used. `numbers` are the same as they were written."""
        return values

    def refusal(self, entries: Entries) -> str:
        """Return why the whole column cannot be this quantity, as words that follow its name, or nothing."""
        return ""

    def impossibility(self, name: str, value: float) -> str:
        """Return why a value that `spikes` marks as impossible is so, as words that follow its cell."""
        return "is impossible"


@dataclass(frozen=True)
class Flow(Quantity):
    """A Flow is the demand of some elements, in m3/h."""

    outlets: Mapping[str, Outlet] = field(default_factory=dict)  # by demand, where the site is known

    is_single = False
    negative = "a negative demand"

    def picks(self, finder: ValueFinder, names: Sequence[str]) -> dict[str, Pick]:
        return finder.elements(names)

    def scale(self, labels: Labels) -> Scale:
        header = labels.tag if flow_unit(labels.tag) else labels.header
        if len(header) <= 2 and header.isalpha():  # a zone such as HL or ML, and no unit
            header = f"{header} flow"
        return flow_scale(labels.row, header, labels.title, labels.configured)

    def spikes(self, entries: Entries) -> Spikes:
        return demand_spikes(entries.numbers, entries.values, self._outlet(entries.name), dated=entries.dated)

    def refusal(self, entries: Entries) -> str:
        """Refuse a meter's register. One that is said to hold rates must also be too large for the site."""
        headed = flow_unit(entries.header)
        of_volumes = bool(headed and headed.per_interval) or entries.per_interval
        sound = entries.values >= 0
        supply_m3h = self._outlet(entries.name).supply_m3h
        too_large = bool(sound.any() and np.median(entries.values[sound]) > supply_m3h)
        if (of_volumes or too_large) and is_counter(
            entries.numbers[sound], too_large=too_large and of_volumes
        ):
            return "looks like a meter's running total; give the flow, or the volume of each interval"
        return ""

    def impossibility(self, name: str, value: float) -> str:
        return f"is a spike of {self._outlet(name).flow.text(value, '.6g')}, more than its reservoir can give"

    def _outlet(self, name: str) -> Outlet:
        return self.outlets.get(name, Outlet())


@dataclass(frozen=True)
class Price(Quantity):
    """A Price is what a kWh costs, in the site's currency."""

    currency: str

    def picks(self, finder: ValueFinder, names: Sequence[str]) -> dict[str, Pick]:
        return dict.fromkeys(names, finder.price(self.currency))

    def scale(self, labels: Labels) -> Scale:
        header = labels.tag if price_unit(labels.tag).kwh else labels.header
        return price_scale(labels.row, header, labels.title, labels.configured, self.currency)

    def spikes(self, entries: Entries) -> Spikes:
        return price_spikes(entries.numbers, entries.values, PER_EURO.get(self.currency))


@dataclass(frozen=True)
class Power(Quantity):
    """A Power is a load or a generation behind an electricity meter, in kW."""

    negative = f"a negative power; {_SIGN_ADVICE}"

    def picks(self, finder: ValueFinder, names: Sequence[str]) -> dict[str, Pick]:
        return dict.fromkeys(names, finder.power())

    def scale(self, labels: Labels) -> Scale:
        header = labels.tag if power_unit(labels.tag) else labels.header
        return power_scale(labels.row, header, labels.title, labels.configured)

    def spikes(self, entries: Entries) -> Spikes:
        return power_spikes(entries.numbers, entries.values)

    def is_bare_unit(self, cell: str) -> bool:
        return is_electrical_unit(cell)

    def settled(self, numbers: Values, values: Values) -> Values:
        """Return the values with an idle inverter's draw as 0, so that a night leaves no gap."""
        coded = is_sentinel_number(numbers)
        peak = values[~coded].max(initial=0)
        idle = (values <= 0) & (values >= -max(_IDLE_KW, _IDLE_SHARE * peak)) & ~coded
        return np.where(idle, 0.0, values)

    def refusal(self, entries: Entries) -> str:
        """Refuse a meter's register, and a series whose sign is reversed."""
        whole_day = entries.hours >= _SHORTEST_DAY_HOURS
        if is_energy_counter(entries.numbers, of_energy=entries.per_interval, whole_day=whole_day):
            return "looks like a meter's running total; give the power in kW, or the energy of each interval"
        plain = entries.values[~is_sentinel_number(entries.numbers)]
        # Less than a day may be all night, when nothing but the inverter's draw is to be seen.
        below = -plain[plain < -(_NOISE_KW if whole_day else _IDLE_KW)]
        if len(below) > _LEAST_SHARE_NEGATIVE * len(plain) and plain.max() <= _IDLE_SHARE * below.max():
            return f"holds negative power, down to {-below.max():g} kW; {_SIGN_ADVICE}"
        return ""
