"""Defines the site file's top-level keys, and the views that other packages take of it."""

import re
from collections.abc import Mapping
from datetime import UTC, date, datetime, time
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BeforeValidator, Field, PrivateAttr

from planner.hydraulics.description import Network
from planner.ingest.sources import Inputs
from planner.model.problem import Notice
from planner.model.state import Override
from planner.model.units import Display
from planner.site.display import DisplaySection
from planner.site.elements import (
    DemandSection,
    LinkSection,
    PumpSection,
    ReservoirSection,
    TransferSection,
    WellSection,
)
from planner.site.fields import Count, Name, NonNegative, Positive, Section, ZoneName, refers_to
from planner.site.habits import Habit
from planner.site.hydraulics import HydraulicsSection, ModelPumpSection, ValveSection
from planner.site.power import ContractSection, DemandChargeSection, PowerStationSection
from planner.site.settings import PlanningSettings, ServiceSettings
from planner.site.shapes import extended, shape_of
from planner.site.times import MINUTES_A_DAY, ClockTime, FirstMoment, LastMoment, minute_of

SITE_FORMAT = 1
MAX_HOURS = 7 * 24
MAX_LOOKAHEAD_HOURS = 6 * 24
MAX_TIME_LIMIT_SECONDS = 86_400
# The sections that define elements, and how many of each kind a site may have.
KINDS = {
    "reservoirs": 128,
    "pumps": 256,
    "wells": 128,
    "transfers": 256,
    "demands": 512,
    "power_stations": 256,
}
LINK_KEYS = ("pumps", "wells", "transfers")
# For each input that reports on elements, the sections that define them.
REPORTED = {
    "demand": ("demands",),
    "levels": ("reservoirs",),
    "pump_states": ("pumps",),
    "well_flows": ("wells",),
    "availability": LINK_KEYS,
}


def _check_format(number: int) -> int:
    if number != SITE_FORMAT:
        raise ValueError(f"this version reads format {SITE_FORMAT}; write that, or upgrade pump-planner")
    return number


def _check_currency(code: str) -> str:
    if not re.fullmatch("[A-Za-z]{3}", code):
        raise ValueError(f'"{code}" is not a currency; write its three-letter code, such as EUR')
    return code.upper()


def _divides_an_hour(minutes: int) -> int:
    if minutes < 1 or 60 % minutes:
        raise ValueError(f"{minutes} does not divide an hour; use 60, 30, 20, 15, 12, 10, 6, 5, 4, 3, 2 or 1")
    return minutes


def _names_two(group: tuple[str, ...]) -> tuple[str, ...]:
    if len(group) < 2 or len(set(group)) < len(group):
        raise ValueError(
            "a group lists two or more pumps or transfers, each once; write one such as [P0, P1]"
        )
    return group


def _as_groups(value: Any) -> Any:
    """Return a list of groups, taking a flat list of pumps as one group."""
    if isinstance(value, list) and value and not any(isinstance(item, list) for item in value):
        return [value]
    return value


PumpGroup = Annotated[tuple[Annotated[str, refers_to("pumps", "transfers")], ...], AfterValidator(_names_two)]


class HorizonSection(Section):
    """The horizon is the time that a plan covers, divided into steps."""

    start: ClockTime = Field(default=time(0), description="The local time at which a planning day begins.")
    hours: Annotated[Count, Field(ge=1, le=MAX_HOURS)] = Field(
        default=24,
        description="24 is one local day, of 23 or 25 hours at a clock change. Others suit `plan`.",
    )
    step_minutes: Annotated[Count, AfterValidator(_divides_an_hour)] = Field(
        default=60, description="The length of a step. It divides an hour."
    )
    lookahead_hours: Annotated[Count, Field(le=MAX_LOOKAHEAD_HOURS)] = Field(
        default=0, description="How far past the day's end a plan looks, to store water when that pays."
    )

    @property
    def last_minute(self) -> int:
        """Return the minute of the local day with which the horizon ends."""
        return (minute_of(self.start) + 60 * self.hours - 1) % MINUTES_A_DAY


class SolverSection(Section):
    """This section chooses the solver, and limits its time and memory."""

    name: Literal["auto", "dp", "dp-lp", "milp"] = Field(default="auto", description="Which solver to use.")
    time_limit_seconds: Annotated[Positive, Field(le=MAX_TIME_LIMIT_SECONDS)] = Field(
        default=60.0, description="After this the best plan so far is used."
    )
    memory_mb: Annotated[Positive, Field(ge=256)] = Field(
        default=1024.0, description="The most memory for the whole process."
    )


class OutageSection(Section):
    """An outage is a dated window in which an element is out of service."""

    element: Annotated[str, refers_to(*LINK_KEYS, "power_stations")] = Field(
        description="The pump, well, transfer or power station that is out of service."
    )
    start: FirstMoment = Field(alias="from", description='When it begins, such as "2026-01-15 08:00".')
    until: LastMoment | None = Field(
        default=None, description="When it ends; a bare date counts in full. Open-ended by default."
    )


class ForcedSection(OutageSection):
    """A forced window holds a link at a set state or flow between two dates."""

    element: Annotated[str, refers_to(*LINK_KEYS)] = Field(
        description="The pump, well or transfer that is forced."
    )
    state: Count | None = Field(default=None, description="The state of a pump.")
    flow_m3h: NonNegative | None = Field(default=None, description="The flow of a well or a transfer.")


class LimitSection(OutageSection):
    """A limit caps a power station's metered load between two dates, as for demand response."""

    element: Annotated[str, refers_to("power_stations")] = Field(description="The power station.")
    max_kw: NonNegative = Field(description="The most metered load.")


class Site(PlanningSettings, ServiceSettings):
    """A site file describes a water network, its inputs, and how pump-planner runs for it."""

    format: Annotated[Count, AfterValidator(_check_format)] = Field(
        default=SITE_FORMAT, description="The version of this file's format."
    )
    site: Name = Field(description="The site's name, as used in topics and metrics.")
    timezone: ZoneName = Field(description="The IANA zone of the site's clock, such as Europe/Budapest.")
    currency: Annotated[str, AfterValidator(_check_currency)] = Field(
        default="EUR", description="The three-letter code of all money."
    )
    horizon: HorizonSection = Field(
        default_factory=HorizonSection, description="The time that a plan covers."
    )
    reservoirs: dict[Name, ReservoirSection] = Field(min_length=1, description="Tanks and basins, by name.")
    pumps: dict[Name, PumpSection] = Field(default={}, description="Stations with discrete states, by name.")
    wells: dict[Name, WellSection] = Field(default={}, description="Sources that hold their flow, by name.")
    transfers: dict[Name, TransferSection] = Field(
        default={}, description="Valves and variable-speed pumps, by name."
    )
    demands: dict[Name, DemandSection] = Field(default={}, description="Consumers, by name.")
    power_stations: dict[Name, PowerStationSection] = Field(
        default={}, description="Electricity supplies, by name."
    )
    not_together: Annotated[tuple[PumpGroup, ...], BeforeValidator(_as_groups)] = Field(
        default=(), description="Groups of pumps and transfers, of which at most one runs at a time."
    )
    outages: tuple[OutageSection, ...] = Field(default=(), description="Dated windows out of service.")
    forced: tuple[ForcedSection, ...] = Field(
        default=(), description="Dated windows with a set state or flow."
    )
    limits: tuple[LimitSection, ...] = Field(default=(), description="Dated windows with a limit on power.")
    baseline: dict[Annotated[str, refers_to(*LINK_KEYS)], Habit] = Field(
        default={}, description="How each link runs without the planner, for counting savings."
    )
    contract: ContractSection | None = Field(
        default=None, description="Rates by the calendar, alone or added to inputs.tariff."
    )
    inputs: Inputs = Field(
        default_factory=Inputs.model_construct, description="Where demand, prices and readings come from."
    )
    solver: SolverSection = Field(default_factory=SolverSection, description="The search and its limits.")
    display_units: DisplaySection = Field(
        default_factory=DisplaySection, alias="display", description="The units that people see."
    )
    hydraulics: HydraulicsSection | None = Field(
        default=None, description="An EPANET model, which then gives the network."
    )
    valves: dict[str, ValveSection] = Field(
        default={}, description="The model's valves and pipes that the plan opens and closes, by ID."
    )
    _path: Path = PrivateAttr(default=Path("site.yaml"))
    _network: Network | None = PrivateAttr(default=None)
    _drives: dict[str, ModelPumpSection] = PrivateAttr(default={})

    @property
    def network(self) -> Network | None:
        """Return what is known of the site's model, if it has one."""
        return self._network

    @property
    def drives(self) -> dict[str, ModelPumpSection]:
        """Return every pump of the model. `pumps` lacks the automatic ones, and has the valves besides."""
        return self._drives

    @property
    def has_prices(self) -> bool:
        """Return whether the site has a tariff or a contract. Only one with a model may lack both."""
        return bool(self.inputs.tariff or self.contract)

    @property
    def demand_patterns(self) -> dict[str, str]:
        """Return the model's pattern that each demand replaces."""
        return {}

    def starting_at(self, volumes_m3: Mapping[str, float]) -> Self:
        """Return the site with the end targets that follow from these volumes, in place of initial_m3."""
        return self

    @property
    def path(self) -> Path:
        """Return the absolute path of the site file."""
        return self._path

    @property
    def folder(self) -> Path:
        """Return the folder in which the site file's relative paths begin."""
        return self._path.parent

    @property
    def zone(self) -> ZoneInfo:
        """Return the time zone of the site's clock."""
        return ZoneInfo(self.timezone)

    @cached_property
    def display(self) -> Display:
        """Return the units that people see. Reservoirs show levels if a model or `display.level` is given."""
        by_level = self.display_units.level or self.hydraulics
        shapes = (shape_of(name, tank.area_m2, tank.curve) for name, tank in self.reservoirs.items())
        tanks = [shape if self.hydraulics else extended(shape) for shape in shapes if shape]
        return self.display_units.resolved(tanks if by_level else ())

    @cached_property
    def overrides(self) -> tuple[Override, ...]:
        """Return the site file's forced windows, outages and limits. Each flow is one that its link has."""
        return tuple(map(self._override, (*self.forced, *self.outages, *self.limits)))

    @cached_property
    def charges(self) -> dict[str, tuple[str, DemandChargeSection]]:
        """Return each demand charge after the name of its power station, by the key of its peak."""
        stations = self.power_stations.items()
        return {
            key: (name, each) for name, station in stations for key, each in station.charges(name).items()
        }

    @property
    def ties_days(self) -> bool:
        """Return whether a day's plan can bear on later days: by a peak, a volume limit or a look-ahead."""
        return bool(
            self.charges or self.horizon.lookahead_hours or any(w.volume_limits for w in self.wells.values())
        )

    def holidays(self, station: str | None = None) -> frozenset[date]:
        """Return the dates that count as Sundays: by a power station's own contract, or else the site's."""
        contract = (station and self.power_stations[station].contract) or self.contract
        return contract.holidays if contract else frozenset()

    @cached_property
    def links(self) -> dict[str, LinkSection]:
        """Return the pumps, wells and transfers by name, in that order."""
        return {name: link for key in LINK_KEYS for name, link in getattr(self, key).items()}

    def force_notices(self, span: tuple[datetime, datetime] | None = None) -> list[Notice]:
        """Return a warning for each forced window, in a span or at any time, whose flow its link lacks."""
        notices = []
        for window, held in zip(self.forced, self.overrides, strict=False):
            if (window.flow_m3h or 0) != held.flow_m3h and (span is None or held.touches(*span)):
                asked = self.setting_text(window.element, window.flow_m3h or 0)
                cause = f"{window.element} is forced to {asked}, a flow that it does not have"
                remedy = f"Force another, or change the flows of {window.element} in the site file"
                message = (
                    f"{cause}, so it is held at {self.setting_text(window.element, held.flow_m3h)}. {remedy}"
                )
                notices.append(Notice("force_adjusted", message))
        return list(dict.fromkeys(notices))

    def setting_text(self, link: str, setting: float) -> str:
        """Word a link's setting: a pump's state, or another's flow."""
        return f"state {setting:g}" if link in self.pumps else self.display.flow.text(setting, "g")

    def reported_by(self, key: str) -> tuple[str, ...]:
        """Return the names of the elements that the input `inputs.<key>` reports on."""
        names = [name for section in REPORTED[key] for name in getattr(self, section)]
        return tuple(dict.fromkeys([*names, *self.drives] if key == "pump_states" else names))

    def inflow_m3h(self, reservoir: str) -> float:
        """Return the most that all links together can bring into a reservoir."""
        return sum(link.max_flow_m3h for link in self.links.values() if link.target == reservoir)

    def instant(self, moment: datetime) -> datetime:
        """Return a moment in UTC. One without an offset is on the site's clock."""
        return (moment if moment.tzinfo else moment.replace(tzinfo=self.zone)).astimezone(UTC)

    def _override(self, window: OutageSection) -> Override:
        start, end = self.instant(window.start), self.instant(window.until) if window.until else None
        if isinstance(window, ForcedSection):
            flow_m3h = self.links[window.element].nearest_force(window.flow_m3h or 0.0)
            return Override(window.element, start, end, window.state or 0, flow_m3h, forced=True)
        return Override(
            window.element, start, end, max_kw=window.max_kw if isinstance(window, LimitSection) else None
        )
