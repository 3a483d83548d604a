"""Builds /metrics from counters of events and a snapshot's gauges. Names and labels are public."""

import collections
import math
from collections.abc import Iterable, Iterator
from importlib.metadata import version
from zoneinfo import ZoneInfo

from prometheus_client import Counter, Histogram, disable_created_metrics, generate_latest
from prometheus_client.core import REGISTRY, CollectorRegistry, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from planner.model.plan import Plan, PowerStep, Step
from planner.model.problem import Problem
from planner.scenario.forces import caps_by_step
from planner.scenario.horizon import MINUTE
from planner.service.payloads import step_at
from planner.service.snapshot import Snapshot

PREFIX = "pump_planner"
INPUTS = (
    "demand",
    "tariff",
    "other_load",
    "generation",
    "levels",
    "pump_states",
    "well_flows",
    "availability",
)
ALERTED_WARNINGS = ("volume_at_risk",)  # whose series exist also at zero
STATUSES = ("optimal", "feasible", "recovery")  # that a published plan can have
SOLVE_BUCKETS_SECONDS = (0.001, 0.005, 0.025, 0.1, 0.25, 1, 2.5, 5, 10, 20, 30, 60, 120, 300)
STEP_LABEL_DIGITS = 3  # at least, so that the labels sort as the steps do
GAUGES = {
    "info": "Always 1. The labels give the version, the currency and the time zone.",
    "last_success_timestamp_seconds": "When the newest plan was made; 0 if there is none.",
    "last_cycle_timestamp_seconds": "When the planning cycle last ran.",
    "plan_available": "1 if there is such a plan.",
    "plan_overdue": "1 if the plan is due and missing.",
    "replan_overdue": "1 while a new plan that cannot wait has not come within the re-plan limit.",
    "plan_status": "1 for the plan's status.",
    "plan_stand_in": "1 if the plan rests on a stand-in for this input.",
    "plan_cost": "The plan's cost, in the site's currency.",
    "plan_lower_bound": "No plan can cost less.",
    "plan_gap": "The most that another plan could save.",
    "plan_baseline_cost": "The cost of the same time under level-switch control, or a model's own controls.",
    "plan_saving": "The baseline's cost less the plan's.",
    "plan_energy_kwh": "The energy that the plan uses.",
    "plan_revision": "The plan's revision.",
    "plan_violations": "How many limits the plan breaks.",
    "plan_warnings": "The plan's warnings, by code.",
    "plan_valid_from_timestamp_seconds": "When the plan begins.",
    "plan_valid_until_timestamp_seconds": "When the plan ends.",
    "plan_step_price": "The price of a kWh in each step.",
    "plan_step_power_kw": "The power drawn in each step.",
    "plan_step_pump_state": "The state of each station in each step.",
    "plan_step_flow_m3h": "The flow of each element in each step.",
    "plan_step_volume_m3": "The volume of each reservoir at the end of each step.",
    "plan_step_level_meters": "The level of each tank of an EPANET model at the end of each step.",
    "plan_step_valve_state": "1 for each valve that is open in each step.",
    "plan_step_lowest_pressure_meters": "The lowest pressure in each step, at any junction that has a limit.",
    "planned_pump_state": "The state that the plan asks for now.",
    "planned_valve_state": "1 if the plan asks for the valve to be open now.",
    "planned_lowest_pressure_meters": "The lowest pressure that the plan expects in the running step.",
    "planned_flow_m3h": "The flow that the plan asks for, or expects, now.",
    "planned_power_kw": "The power that the plan draws now.",
    "planned_metered_kw": "The load that the plan expects on the meter now, with other load and generation.",
    "power_cap_kw": "The cap on the metered load now, with any dated limit.",
    "demand_charge_peak_kw": "The peak so far in the billing period.",
    "demand_charge_expected_peak_kw": "The peak that the current plan expects by the billing period's end.",
    "volume_used_m3": "What the well has drawn in the period of a volume limit, with today.",
    "volume_max_m3": "The most that it may draw in that period.",
    "volume_min_m3": "The least that it is to draw in that period.",
    "price_per_kwh": "The price now.",
    "level_planned_m3": "The volume that the plan expects now.",
    "level_min_m3": "The lower limit now.",
    "level_max_m3": "The upper limit now.",
    "level_measured_m3": "The last volume that was measured and believed.",
    "level_age_seconds": "The age of that reading.",
    "level_deviation_m3": "The measured volume less the planned one.",
    "level_off_plan": "1 if the deviation exceeds the threshold for a re-plan.",
    "input_age_seconds": "Time since good data last came, or since the start if none has.",
    "outages": "Outages and forced states, declared by command, that are not over.",
    "limits": "Power limits, declared by command, that are not over.",
    "commands_not_applied": "Commanded outages, forces and limits that the site file no longer fits.",
    "engine_healthy": "0 while EPANET fails to predict the levels, so that the plan alone does.",
    "mqtt_connected": "1 while the broker is connected.",
    "mqtt_unacknowledged": "Retained topics whose newest payload the broker may lack.",
    "mqtt_read_back": "1 if a plan counts only once it is read back; 0 if the broker's word is taken.",
    "store_healthy": "0 while writes to the store fail.",
    "store_size_bytes": "The size of the store.",
    "store_damaged_files": "Damaged stores that were set aside and still lie in the state folder.",
    "last_reload_successful": "0 if the site file was refused at the last reload.",
}
UNCHECKED = (
    "The service cannot read back what it publishes, so only the broker's word says that it holds the plans;"
    " let the ACL allow writing and reading, or set mqtt.read_back"
)
_VERSION = version("pump-planner")


class Counters:
    """Counters holds all that the service counts.

    Each series starts at zero, or Prometheus's `increase()` would miss its first event.
    """

    def __init__(self, site: str) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]  # they would double the series
        self._site = site
        self.registry = CollectorRegistry()
        self.solve_duration = Histogram(
            f"{PREFIX}_solve_duration_seconds",
            "Time taken to make a plan, without compilation.",
            ["site"],
            buckets=SOLVE_BUCKETS_SECONDS,
            registry=self.registry,
        ).labels(site)
        self.runs = self._by(
            "outcome", (*STATUSES, "failed"), "runs", "Plans issued, and attempts that failed."
        )
        self.input_messages = self._by("input", INPUTS, "input_messages", "MQTT messages read.")
        self.input_errors = self._by("input", INPUTS, "input_errors", "Messages, files and readings refused.")
        self.input_dropped = self._by("input", INPUTS, "input_dropped", "Messages dropped by the rate limit.")
        reasons = ("denied", "too_large", "refused", "timeout", "overwritten")
        self.publish_errors = self._by("reason", reasons, "mqtt_publish_errors", "Publishes that failed.")
        self.commands = self._by("outcome", ("accepted", "rejected"), "commands", "Commands received.")
        self.reloads = self._by("outcome", ("ok", "failed"), "reloads", "Reloads of the site file.")
        self.store_errors = self._counter("store_errors", "Writes to the store that failed.").labels(site)

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"{PREFIX}_{name}", meaning, ["site", *labels], registry=self.registry)

    def _by(self, label: str, values: tuple[str, ...], name: str, meaning: str) -> dict[str, Counter]:
        """Return a new counter's series, one for each value of its label."""
        counter = self._counter(name, meaning, label)
        return {value: counter.labels(self._site, value) for value in values}


def why_unchecked(snapshot: Snapshot) -> str:
    """Return why a plan counts as published without being read back, or "" if it does not."""
    if snapshot.site.mqtt.read_back is False:
        return "mqtt.read_back is off, so only the broker's word says that it holds the plans"
    return UNCHECKED if UNCHECKED in snapshot.problems else ""


def render_metrics(snapshot: Snapshot, counters: Counters) -> bytes:
    """Return the body of /metrics: the gauges, the counters and the figures of the process."""
    return generate_latest(_Gauges(snapshot)) + generate_latest(counters.registry) + generate_latest(REGISTRY)


def _metered_kw(load: PowerStep) -> float:
    return load.power_kw if load.metered_kw is None else load.metered_kw


def _numbered(labels: Iterable[str]) -> Iterator[str]:
    """Yield the labels, with a number after each that repeats: two like series would spoil a scrape."""
    seen = collections.Counter[str]()
    for label in labels:
        seen[label] += 1
        yield label if seen[label] == 1 else f"{label} ({seen[label]})"


class _Gauges(Collector):
    """_Gauges fills in `GAUGES` from one snapshot, for one scrape."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot, self._site = snapshot, snapshot.site
        self._families = {name: GaugeMetricFamily(f"{PREFIX}_{name}", text) for name, text in GAUGES.items()}

    def collect(self) -> Iterator[Metric]:
        """Return each gauge that has a sample."""
        self._add_service()
        self._add_levels()
        self._add_caps()
        for slot, plan in self._snapshot.plans.items():
            self._add_flags(slot, plan)
            if plan:
                self._add_figures(slot, plan)
                self._add_steps(slot, plan)
        if step := step_at(self._snapshot.plans["current"], self._snapshot.now):
            self._add("price_per_kwh", step.price)
            self._add_operation(step, "planned")
            for name, load in step.power_stations.items():
                self._add("planned_metered_kw", _metered_kw(load), power_station=name)
        current = self._snapshot.plans["current"]
        if current and (problem := self._snapshot.solved.get(current.plan_id)):
            self._add_peaks(current, problem)
            self._add_volumes(problem)
        return (family for family in self._families.values() if family.samples)

    def _add(self, name: str, value: float | None, **labels: str) -> None:
        """Add one sample, unless its value is not known."""
        if value is not None:
            family = self._families[name]
            family.add_sample(family.name, {"site": self._site.site, **labels}, float(value))

    def _add_service(self) -> None:
        """Add the gauges of the service itself and of its inputs."""
        snapshot = self._snapshot
        made_at = next((plan.created_at.timestamp() for plan, _ in snapshot.history), 0)
        self._add("info", 1, version=_VERSION, currency=self._site.currency, timezone=self._site.timezone)
        self._add("last_success_timestamp_seconds", made_at)
        self._add("last_cycle_timestamp_seconds", snapshot.now.timestamp())
        self._add("replan_overdue", snapshot.status.overdue is not None)
        setting = {None: "default", True: "true", False: "false"}[self._site.mqtt.read_back]
        self._add("mqtt_read_back", not why_unchecked(snapshot), setting=setting)
        for name, value in snapshot.figures.items():
            self._add(name, value)
        for name, seconds in snapshot.input_ages_seconds.items():
            self._add("input_age_seconds", seconds, input=name)

    def _add_levels(self) -> None:
        """Add each reservoir's planned and measured volume, and its limits."""
        status, now = self._snapshot.status, self._snapshot.now
        for name in self._site.reservoirs:
            self._add("level_planned_m3", status.planned_m3.get(name), reservoir=name)
            self._add("level_min_m3", status.min_m3.get(name), reservoir=name)
            self._add("level_max_m3", status.max_m3.get(name), reservoir=name)
            drift, limit = status.drift_m3.get(name), status.drift_limit_m3.get(name)
            self._add("level_off_plan", bool(drift and limit and abs(drift) > limit), reservoir=name)
            if measured := self._snapshot.measured.get(name):
                self._add("level_measured_m3", measured.volume_m3, reservoir=name)
                self._add("level_age_seconds", (now - measured.time).total_seconds(), reservoir=name)
                self._add("level_deviation_m3", drift, reservoir=name)

    def _add_caps(self) -> None:
        """Add the cap that holds now, for each power station that has one."""
        now, declared = self._snapshot.now, (*self._site.overrides, *self._snapshot.declared)
        [caps_kw] = caps_by_step(self._site, (now, now + MINUTE), [w for w in declared if w.holds_at(now)])
        for name, cap_kw in caps_kw.items():
            self._add("power_cap_kw", cap_kw, power_station=name)

    def _add_peaks(self, plan: Plan, problem: Problem) -> None:
        """Add each demand charge's peak so far, and the one that the rest of its period is to leave."""
        ahead = [(index, step) for index, step in enumerate(plan.steps) if step.end > self._snapshot.now]
        for station in problem.power_stations:
            loads_kw = {index: _metered_kw(step.power_stations[station.name]) for index, step in ahead}
            times = _numbered(charge.when or "always" for charge in station.charges)
            for charge, when in zip(station.charges, times, strict=True):
                peak_kw = max(self._snapshot.plant.peaks_kw.get(charge.key, charge.peak_kw), charge.given_kw)
                planned_kw = [kw for index, kw in loads_kw.items() if charge.applies_in(index)]
                expected_kw = max(peak_kw, charge.expected_kw, *planned_kw)
                self._add("demand_charge_peak_kw", peak_kw, power_station=station.name, when=when)
                self._add(
                    "demand_charge_expected_peak_kw", expected_kw, power_station=station.name, when=when
                )

    def _add_volumes(self, problem: Problem) -> None:
        """Add what each volume limit allows or asks, and how much of that is drawn."""
        for well in problem.wells:
            today_m3 = self._snapshot.plant.wells.get(well.name, well.history).drawn_m3
            periods = _numbered(limit.per for limit in well.volume_limits)
            for limit, per in zip(well.volume_limits, periods, strict=True):
                most_m3 = limit.max_m3 if limit.max_m3 < math.inf else None
                self._add("volume_used_m3", limit.used_m3 + today_m3, well=well.name, per=per)
                self._add("volume_max_m3", most_m3, well=well.name, per=per)
                self._add("volume_min_m3", limit.min_m3 or None, well=well.name, per=per)

    def _add_flags(self, slot: str, plan: Plan | None) -> None:
        """Add the gauges that are there even without a plan: an alert on a series that is gone resolves."""
        self._add("plan_available", plan is not None, plan=slot)
        is_due = slot == "current" or self._snapshot.status.next_due
        self._add("plan_overdue", is_due and plan is None, plan=slot)
        for status in STATUSES:
            self._add("plan_status", bool(plan and plan.status == status), plan=slot, status=status)
        stand_ins = {
            "demand": plan and plan.inputs.demand == "stand_in",
            "tariff": plan and plan.inputs.tariff == "stand_in",
            "levels": plan and self._site.inputs.levels and plan.inputs.levels != "measured",
        }
        for name, stands_in in stand_ins.items():
            self._add("plan_stand_in", bool(stands_in), plan=slot, input=name)

    def _add_figures(self, slot: str, plan: Plan) -> None:
        """Add a plan's costs, times and counts."""
        for name in ("cost", "lower_bound", "gap", "baseline_cost", "energy_kwh", "revision"):
            self._add(f"plan_{name}", getattr(plan, name), plan=slot)
        if plan.cost is not None and plan.baseline_cost is not None:
            self._add("plan_saving", plan.baseline_cost - plan.cost, plan=slot)
        self._add("plan_violations", len(plan.violations), plan=slot)
        self._add("plan_valid_from_timestamp_seconds", plan.valid_from.timestamp(), plan=slot)
        self._add("plan_valid_until_timestamp_seconds", plan.valid_until.timestamp(), plan=slot)
        counts = collections.Counter(warning.code for warning in plan.warnings)
        for code, count in (dict.fromkeys(ALERTED_WARNINGS, 0) | counts).items():
            self._add("plan_warnings", count, plan=slot, code=code)

    def _add_steps(self, slot: str, plan: Plan) -> None:
        """Add every step of a plan. Prometheus drops samples from the future, so the time is a label."""
        zone = ZoneInfo(plan.timezone)
        digits = max(STEP_LABEL_DIGITS, len(str(len(plan.steps))))
        for index, step in enumerate(plan.steps):
            labels = {
                "plan": slot,
                "step": f"{index:0{digits}}",
                "start": f"{step.start.astimezone(zone):%H:%M}",
            }
            self._add("plan_step_price", step.price, **labels)
            self._add_operation(step, "plan_step", **labels)
            for name, reservoir in step.reservoirs.items():
                self._add("plan_step_volume_m3", reservoir.volume_m3, reservoir=name, **labels)
            for name, level_m in step.hydraulics.levels_m.items() if step.hydraulics else ():
                self._add("plan_step_level_meters", level_m, reservoir=name, **labels)

    def _add_operation(self, step: Step, stem: str, /, **labels: str) -> None:
        """Add a step's power, states, flows and pressure, to the gauges whose names begin with `stem`."""
        pumps, model = step.all_pumps, step.hydraulics
        valves = {name: step.pumps[name] for name in model.valves} if model else {}
        # A plan states the power of pumps. That of the other links follows their flow.
        by_flow, orders_m3h = self._site.wells | self._site.transfers, {**step.wells, **step.transfers}
        by_flow_kw = sum(orders_m3h.get(name, 0.0) * link.kwh_per_m3 for name, link in by_flow.items())
        self._add(f"{stem}_power_kw", by_flow_kw + sum(pump.power_kw for pump in pumps.values()), **labels)
        for name, link in step.pumps.items():  # an automatic pump is asked for no state
            kind = "valve" if name in valves else "pump"
            self._add(f"{stem}_{kind}_state", link.state, **{kind: name}, **labels)
        flows_m3h = {
            "pump": {name: pump.flow_m3h for name, pump in pumps.items()},
            "valve": {name: valve.flow_m3h for name, valve in valves.items()},
            "well": step.wells,
            "transfer": step.transfers,
            "demand": step.demands,
            "network": {"total demand": model.demand_m3h} if model else {},
        }
        for kind, by_name in flows_m3h.items():
            for name, flow_m3h in by_name.items():
                self._add(f"{stem}_flow_m3h", flow_m3h, element=name, kind=kind, **labels)
        if model:
            self._add(f"{stem}_lowest_pressure_meters", model.lowest_pressure_m, **labels)
