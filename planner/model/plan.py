"""Defines a finished plan, and its JSON form. The fields' names are those of the JSON, and so are public."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from typing import Any, Literal, NamedTuple
from zoneinfo import ZoneInfo

from planner.model.problem import Notice, Provenance

PLAN_FORMAT = 1
# Enough that replaying the printed flows stays far inside 0.001 m3.
DECIMALS = 6

Status = Literal["optimal", "feasible", "recovery", "infeasible", "unknown"]


class PumpStep(NamedTuple):
    """This is what a pump does in one step."""

    state: int
    flow_m3h: float
    power_kw: float


class PowerStep(NamedTuple):
    """This is the links' load on a power station in one step, and its price per kWh."""

    power_kw: float
    price: float
    metered_kw: float | None = None  # with the other load and less the generation, where there is either


class ReservoirStep(NamedTuple):
    """This is a reservoir's volume, and the range from which the day's limits can still be kept."""

    volume_m3: float  # at the step's end
    corridor_min_m3: float
    corridor_max_m3: float


class HydraulicStep(NamedTuple):
    """This is what a step holds in addition on a site with an EPANET model. Flows and powers are means."""

    levels_m: Mapping[str, float]  # of each tank, at the step's end
    valves: tuple[str, ...]  # those of `Step.pumps` that are valves or pipes
    automatic_pumps: Mapping[str, PumpStep]  # left to the model's own controls, and so given no orders
    demand_m3h: float  # of all junctions together
    # The lowest pressure in the step at any junction that has a limit, and that junction.
    lowest_pressure_m: float | None
    lowest_pressure_at: str | None


class Step(NamedTuple):
    """A step holds each element's figures by name. Flows are in m3/h, and a well's is its order."""

    start: datetime
    end: datetime
    price: float
    demands: Mapping[str, float]
    pumps: Mapping[str, PumpStep]
    wells: Mapping[str, float]
    transfers: Mapping[str, float]
    power_stations: Mapping[str, PowerStep]
    reservoirs: Mapping[str, ReservoirStep]
    hydraulics: HydraulicStep | None = None

    @property
    def settings(self) -> dict[str, float]:
        """Return each link's setting: a pump's state, or a well's or a transfer's flow."""
        return {name: pump.state for name, pump in self.pumps.items()} | {**self.wells, **self.transfers}

    @property
    def all_pumps(self) -> Mapping[str, PumpStep]:
        """Return the pumps as the JSON lists them: with a model's automatic ones, and without its valves."""
        if not self.hydraulics:
            return self.pumps
        switched = {name: pump for name, pump in self.pumps.items() if name not in self.hydraulics.valves}
        return {**switched, **self.hydraulics.automatic_pumps}


@dataclass(frozen=True, slots=True)
class CostBreakdown:
    """The breakdown splits a cost by what it pays for."""

    energy: float = 0.0
    starts: float = 0.0
    demand_charge: float = 0.0
    water: float = 0.0

    @property
    def total(self) -> float:
        """Return the sum of the parts."""
        return self.energy + self.starts + self.demand_charge + self.water


@dataclass(frozen=True, slots=True)
class Violation:
    """A violation is a limit that a plan breaks over a stretch of time. `kind` names a `LimitKind`."""

    element: str
    kind: str
    start: datetime
    end: datetime
    amount: float
    unit: str
    message: str


@dataclass(frozen=True, slots=True, kw_only=True)
class Plan:
    """A plan is a schedule as it is published, with its volumes, cost and warnings.

    Times are in UTC here, and in the site's zone in the JSON.
    """

    site: str
    timezone: str
    currency: str
    plan_id: str
    revision: int = 1
    created_at: datetime
    valid_from: datetime
    valid_until: datetime
    status: Status
    cost: float | None = None
    lower_bound: float | None = None
    baseline_cost: float | None = None
    cost_breakdown: CostBreakdown | None = None
    energy_kwh: float | None = None
    inputs: Provenance = field(default_factory=Provenance)
    solver_name: str
    solver_seconds: float
    warnings: tuple[Notice, ...] = ()
    violations: tuple[Violation, ...] = ()
    steps: tuple[Step, ...] = ()
    later_cost: float = 0.0  # that it leaves to later days; the status and the gap count it with the cost
    notes: tuple[Notice, ...] = ()  # on how the bill and the later days have shaped it

    @property
    def within_limits(self) -> bool:
        """Tell whether the plan keeps every limit of its day."""
        return self.status in ("optimal", "feasible")

    @property
    def gap(self) -> float | None:
        """Return the most that another plan could save, in money: a ratio means nothing at a cost of zero."""
        if self.cost is None or self.lower_bound is None:
            return None
        return max(0.0, self.cost - self.lower_bound)

    def to_dict(self) -> dict[str, Any]:
        """Return the plan's JSON form."""
        zone = ZoneInfo(self.timezone)
        plain: dict[str, Any] = _plain(
            {
                "format": PLAN_FORMAT,
                **{name: getattr(self, name) for name in (*_SCALARS, *_TIMES)},
                "gap": self.gap,
                "cost_breakdown": self.cost_breakdown and asdict(self.cost_breakdown),
                "inputs": asdict(self.inputs),
                "solver": {"name": self.solver_name, "seconds": self.solver_seconds},
                "warnings": [asdict(warning) for warning in self.warnings],
                "violations": [asdict(violation) for violation in self.violations],
                **({"later_cost": self.later_cost} if self.later_cost else {}),
                **({"notes": [asdict(note) for note in self.notes]} if self.notes else {}),
                "steps": [_step_to_dict(step) for step in self.steps],
            },
            zone,
        )
        return plain

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Plan":
        """Make a plan from its JSON form."""
        return cls(
            **{name: data[name] for name in _SCALARS},
            **_utc_times(data, *_TIMES),
            cost_breakdown=data["cost_breakdown"] and CostBreakdown(**data["cost_breakdown"]),
            inputs=Provenance(**data["inputs"]),
            solver_name=data["solver"]["name"],
            solver_seconds=data["solver"]["seconds"],
            warnings=tuple(Notice(**warning) for warning in data["warnings"]),
            violations=tuple(Violation(**v | _utc_times(v, "start", "end")) for v in data["violations"]),
            steps=tuple(_step_from_dict(step) for step in data["steps"]),
            later_cost=data.get("later_cost", 0.0),
            notes=tuple(Notice(**note) for note in data.get("notes", ())),
        )


_SCALARS = (
    "site", "plan_id", "revision", "status", "timezone", "currency",
    "cost", "lower_bound", "baseline_cost", "energy_kwh",
)  # fmt: skip
_TIMES = ("created_at", "valid_from", "valid_until")
_FLOWS = ("demands", "wells", "transfers")
_NETWORK = ("demand_m3h", "lowest_pressure_m", "lowest_pressure_at")
_RECORDS: dict[str, Any] = {"pumps": PumpStep, "power_stations": PowerStep, "reservoirs": ReservoirStep}


def _step_to_dict(step: Step) -> dict[str, Any]:
    data = step._asdict()
    for kind in _FLOWS:
        data[kind] = {name: {"flow_m3h": flow} for name, flow in data[kind].items()}
    for kind in _RECORDS:
        data[kind] = {name: record._asdict() for name, record in data[kind].items()}
    for load in data["power_stations"].values():
        if load["metered_kw"] is None:
            del load["metered_kw"]
    if hydraulics := data.pop("hydraulics"):
        _add_hydraulics(data, hydraulics)
    return data


def _add_hydraulics(data: dict[str, Any], hydraulics: HydraulicStep) -> None:
    """Put the hydraulic figures into a step's JSON form, each with its element."""
    valves = {name: data["pumps"].pop(name) for name in hydraulics.valves}
    data["valves"] = {name: {"state": v["state"], "flow_m3h": v["flow_m3h"]} for name, v in valves.items()}
    for name, pump in hydraulics.automatic_pumps.items():
        data["pumps"][name] = pump._asdict() | {"automatic": True}
    for name, level_m in hydraulics.levels_m.items():
        data["reservoirs"][name]["level_m"] = level_m
    data["network"] = {name: getattr(hydraulics, name) for name in _NETWORK}


def _step_from_dict(data: Mapping[str, Any]) -> Step:
    fields = _utc_times(data, "start", "end") | {"price": data["price"]}
    for kind in _FLOWS:
        fields[kind] = {name: value["flow_m3h"] for name, value in data[kind].items()}
    for kind, record in _RECORDS.items():
        fields[kind] = {name: record(*map(value.get, record._fields)) for name, value in data[kind].items()}
    if "network" in data:
        automatic = [name for name, pump in data["pumps"].items() if pump.get("automatic")]
        fields["hydraulics"] = HydraulicStep(
            levels_m={name: tank["level_m"] for name, tank in data["reservoirs"].items()},
            valves=tuple(data["valves"]),
            automatic_pumps={name: fields["pumps"].pop(name) for name in automatic},
            **data["network"],
        )
        fields["pumps"] |= {name: PumpStep(**valve, power_kw=0.0) for name, valve in data["valves"].items()}
    return Step(**fields)


def _utc_times(data: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {name: datetime.fromisoformat(data[name]).astimezone(UTC) for name in names}


def _plain(value: Any, zone: ZoneInfo) -> Any:
    """Round the numbers and write the times, throughout nested data."""
    if isinstance(value, float):
        return round(float(value), DECIMALS) + 0.0  # adding zero turns -0.0 into 0.0
    if isinstance(value, dict):
        # A price is multiplied by thousands of kWh, so it keeps more digits.
        return {
            key: round(item, 2 * DECIMALS)
            if key == "price" and isinstance(item, float)
            else _plain(item, zone)
            for key, item in value.items()
        }
    if isinstance(value, list):
        return [_plain(item, zone) for item in value]
    if isinstance(value, datetime):
        return value.astimezone(zone).isoformat(timespec="seconds")
    return value
