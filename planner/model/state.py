"""Defines what the plant carries from one plan into the next."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date, datetime

Draws = Mapping[str, Mapping[date, float]]  # m3, by well and planning day


@dataclass(frozen=True, slots=True)
class PumpHistory:
    """A pump's history tells how it has run so far. By default it has been off for long."""

    state: int = 0
    held_minutes: float = math.inf  # how long it has been running, in any state, or resting
    starts_used: int = 0  # in this planning day

    def after(self, state: int, minutes: float) -> "PumpHistory":
        """Return the history once the pump has been in a state for so many more minutes."""
        if bool(state) != bool(self.state):
            return replace(
                self, state=state, held_minutes=minutes, starts_used=self.starts_used + bool(state)
            )
        # Rounded, since thousands of seconds must add up to a whole step, or a finished run would go on.
        held_seconds = round((self.held_minutes + minutes) * 60, 3)
        return replace(self, state=state, held_minutes=held_seconds / 60)

    def at_day_start(self) -> "PumpHistory":
        """Return the history without the counts of the day that has ended."""
        return replace(self, starts_used=0)


@dataclass(frozen=True, slots=True)
class Departure:
    """A departure is a spell in which a well's mean flow is other than expected. Flows are means."""

    minutes: float = 0.0
    ordered_m3h: float = 0.0
    given_m3h: float = 0.0


@dataclass(frozen=True, slots=True)
class WellHistory:
    """A well's history tells the order that it holds and, apart from that, what it was measured to give."""

    flow_m3h: float | None = None  # the order, and never a reading; None leaves the first order free
    drawn_m3: float = 0.0  # in this planning day
    share: float = 1.0  # of its order that it gives; above 0
    stuck_m3h: float | None = None  # what it gives whatever its order: 0 if stopped, more if run by hand
    departure: Departure | None = None  # too short so far to change `share` or `stuck_m3h`
    unread_minutes: float = 0.0  # since its last reading, while those two say that it does not follow
    noise: float = 0.0  # what readings have lately taken back of departures, in shares times minutes

    @property
    def follows(self) -> bool:
        """Tell whether the well gives just what it is ordered to."""
        return self.share == 1 and self.stuck_m3h is None

    def gives_m3h(self, order_m3h: float) -> float:
        """Return the flow that is expected at an order."""
        return self.share * order_m3h if self.stuck_m3h is None else self.stuck_m3h

    def after(
        self, order_m3h: float, minutes: float, *, forced: bool, given_m3h: float | None = None
    ) -> "WellHistory":
        """Return the history after so long at an order, which is held unless it is forced."""
        drawn_m3 = self.drawn_m3 + (order_m3h if given_m3h is None else given_m3h) * minutes / 60
        return replace(self, flow_m3h=None if forced else order_m3h, drawn_m3=drawn_m3)

    def at_day_start(self) -> "WellHistory":
        """Return the history without the counts of the day that has ended."""
        return replace(self, drawn_m3=0.0)


@dataclass(frozen=True, slots=True)
class PlantState:
    """This is the plant at one moment. An element that is left out takes the site file's initial value."""

    volumes_m3: Mapping[str, float] = field(default_factory=dict)
    pumps: Mapping[str, PumpHistory] = field(default_factory=dict)
    wells: Mapping[str, WellHistory] = field(default_factory=dict)
    peaks_kw: Mapping[str, float] = field(default_factory=dict)  # in this billing period, by demand charge
    # The setting of each link that an EPANET model's own controls switch: for a pump its speed, or 0.
    controlled: Mapping[str, float] = field(default_factory=dict)
    # What each well with a volume limit has drawn on each past planning day that is known.
    draws_m3: Draws = field(default_factory=dict)
    # The lowest and the highest volume of this planning day, of each reservoir that must turn over.
    ranges_m3: Mapping[str, tuple[float, ...]] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Override:
    """An override takes an element out of service, forces its setting or limits its power, for a time."""

    element: str
    start: datetime
    end: datetime | None  # None: until it is restored
    state: int = 0  # for a pump
    flow_m3h: float = 0.0  # for a well or a transfer
    forced: bool = False  # tells a forced zero from an outage
    max_kw: float | None = None  # for a power station, on which this is a dated limit

    @property
    def is_limit(self) -> bool:
        """Tell whether it caps a power station, and so sets no link."""
        return self.max_kw is not None

    @property
    def is_outage(self) -> bool:
        """Tell whether the element cannot run, rather than is told how to."""
        return not (self.forced or self.state or self.flow_m3h or self.is_limit)

    def holds_at(self, moment: datetime) -> bool:
        """Tell whether the window covers a moment."""
        return self.start <= moment and (self.end is None or moment < self.end)

    def touches(self, start: datetime, end: datetime) -> bool:
        """Tell whether the window covers any part of a span."""
        return self.start < end and (self.end is None or start < self.end)


def by_rank(overrides: Iterable[Override]) -> list[Override]:
    """Sort overrides, given in the order of their declaration, so that each outranks those before it.

    An outage outranks any force, and a later force an earlier one.
    """
    return sorted(overrides, key=lambda override: override.is_outage)


def edges_of(overrides: Iterable[Override]) -> set[datetime]:
    """Return the moments at which any of these overrides begins or ends."""
    return {moment for each in overrides for moment in (each.start, each.end) if moment}
