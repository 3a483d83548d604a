"""The gauges at /metrics. Their names and labels are public."""

from collections import Counter
from collections.abc import Iterator
from importlib.metadata import version
from zoneinfo import ZoneInfo

from prometheus_client import REGISTRY, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

from planner.model.plan import Plan, Step
from planner.service.counters import PREFIX, Counters
from planner.service.publisher import step_at
from planner.service.snapshot import Snapshot

GAUGES = {
    "info": "Always 1. The labels give the version, the currency and the time zone.",
    "last_success_timestamp_seconds": "When the newest plan was made; 0 if there is none.",
    "last_cycle_timestamp_seconds": "When the planning cycle last ran.",
    "plan_available": "1 if there is such a plan.",
    "plan_overdue": "1 if the plan is due and missing.",
    "plan_status": "1 for the plan's status.",
    "plan_stand_in": "1 if the plan rests on a stand-in for this input.",
    "plan_cost": "The plan's cost, in the site's currency.",
    "plan_lower_bound": "No plan can cost less.",
    "plan_gap": "The most that another plan could save.",
    "plan_baseline_cost": "The cost of the same time under level-switch control.",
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
    "planned_pump_state": "The state that the plan asks for now.",
    "planned_flow_m3h": "The flow that the plan asks for, or expects, now.",
    "planned_power_kw": "The power that the plan draws now.",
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
    "mqtt_connected": "1 while the broker is connected.",
    "mqtt_unacknowledged": "Retained topics whose newest payload the broker has not acknowledged.",
    "store_healthy": "0 while writes to the store fail.",
    "store_size_bytes": "The size of the store.",
    "store_damaged_files": "Damaged stores that were set aside and still lie in the state folder.",
    "last_reload_successful": "0 if the site file was refused at the last reload.",
}
_VERSION = version("pump-planner")


def render_metrics(snapshot: Snapshot, counters: Counters) -> bytes:
    return generate_latest(_Gauges(snapshot)) + generate_latest(counters.registry) + generate_latest(REGISTRY)


class _Gauges(Collector):
    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        self._families = {name: GaugeMetricFamily(f"{PREFIX}_{name}", text) for name, text in GAUGES.items()}

    def collect(self) -> Iterator[Metric]:
        self._service()
        self._levels()
        for slot, plan in self._snapshot.plans.items():
            self._flags(slot, plan)
            if plan:
                self._figures(slot, plan)
                self._steps(slot, plan)
        if step := step_at(self._snapshot.plans["current"], self._snapshot.now):
            self._step(step, "price_per_kwh", "planned_")
        return (family for family in self._families.values() if family.samples)

    def _set(self, name: str, value: float | None, **labels: str) -> None:
        if value is not None:
            family = self._families[name]
            family.add_sample(family.name, {"site": self._snapshot.site.site, **labels}, float(value))

    def _service(self) -> None:
        now = self._snapshot
        self._set("info", 1, version=_VERSION, currency=now.site.currency, timezone=now.site.timezone)
        self._set(
            "last_success_timestamp_seconds", now.history[0][0].created_at.timestamp() if now.history else 0
        )
        self._set("last_cycle_timestamp_seconds", now.now.timestamp())
        self._set("outages", now.outages)
        self._set("mqtt_connected", now.connected)
        self._set("mqtt_unacknowledged", len(now.unacknowledged))
        self._set("store_healthy", now.store_healthy)
        self._set("store_size_bytes", now.store_bytes)
        self._set("store_damaged_files", now.damaged_stores)
        self._set("last_reload_successful", now.reload_succeeded)
        for name, seconds in now.input_ages_seconds.items():
            self._set("input_age_seconds", seconds, input=name)

    def _levels(self) -> None:
        status = self._snapshot.status
        for name in self._snapshot.site.reservoirs:
            self._set("level_planned_m3", status.planned_m3.get(name), reservoir=name)
            self._set("level_min_m3", status.min_m3.get(name), reservoir=name)
            self._set("level_max_m3", status.max_m3.get(name), reservoir=name)
            drift, limit = status.drift_m3.get(name), status.drift_limit_m3.get(name)
            self._set("level_off_plan", bool(drift and limit and abs(drift) > limit), reservoir=name)
            if point := self._snapshot.measured.get(name):
                self._set("level_measured_m3", point[1], reservoir=name)
                self._set(
                    "level_age_seconds", (self._snapshot.now - point[0]).total_seconds(), reservoir=name
                )
                self._set("level_deviation_m3", drift, reservoir=name)

    def _flags(self, slot: str, plan: Plan | None) -> None:
        """These never vanish, since an alert on a series that is gone resolves."""
        self._set("plan_available", plan is not None, plan=slot)
        self._set("plan_overdue", self._snapshot.overdue(slot), plan=slot)
        for status in ("optimal", "feasible", "recovery"):
            self._set("plan_status", bool(plan and plan.status == status), plan=slot, status=status)
        for name in ("demand", "tariff"):
            stands_in = bool(plan and getattr(plan.inputs, name) == "stand_in")
            self._set("plan_stand_in", stands_in, plan=slot, input=name)
        lacks_levels = bool(plan and self._snapshot.site.inputs.levels and plan.inputs.levels != "measured")
        self._set("plan_stand_in", lacks_levels, plan=slot, input="levels")

    def _figures(self, slot: str, plan: Plan) -> None:
        for name in ("cost", "lower_bound", "gap", "baseline_cost", "energy_kwh", "revision"):
            self._set(f"plan_{name}", getattr(plan, name), plan=slot)
        if plan.cost is not None and plan.baseline_cost is not None:
            self._set("plan_saving", plan.baseline_cost - plan.cost, plan=slot)
        self._set("plan_violations", len(plan.violations), plan=slot)
        self._set("plan_valid_from_timestamp_seconds", plan.valid_from.timestamp(), plan=slot)
        self._set("plan_valid_until_timestamp_seconds", plan.valid_until.timestamp(), plan=slot)
        for code, count in Counter(warning.code for warning in plan.warnings).items():
            self._set("plan_warnings", count, plan=slot, code=code)

    def _steps(self, slot: str, plan: Plan) -> None:
        """Prometheus drops samples from the future, so the time is a label."""
        zone, width = ZoneInfo(plan.timezone), max(3, len(str(len(plan.steps))))
        for index, step in enumerate(plan.steps):
            labels = {
                "plan": slot,
                "step": f"{index:0{width}}",
                "start": f"{step.start.astimezone(zone):%H:%M}",
            }
            self._step(step, "plan_step_price", "plan_step_", **labels)
            for name, reservoir in step.reservoirs.items():
                self._set("plan_step_volume_m3", reservoir.volume_m3, reservoir=name, **labels)

    def _step(self, step: Step, price: str, lead: str, /, **labels: str) -> None:
        self._set(price, step.price, **labels)
        self._set(f"{lead}power_kw", self._power_kw(step), **labels)
        for name, pump in step.pumps.items():
            self._set(f"{lead}pump_state", pump.state, pump=name, **labels)
        pumps = {name: pump.flow_m3h for name, pump in step.pumps.items()}
        kinds = {"pump": pumps, "well": step.wells, "transfer": step.transfers, "demand": step.demands}
        for kind, flows in kinds.items():
            for name, flow in flows.items():
                self._set(f"{lead}flow_m3h", flow, element=name, kind=kind, **labels)

    def _power_kw(self, step: Step) -> float:
        site, flows = self._snapshot.site, {**step.wells, **step.transfers}
        rates = {name: well.kwh_per_m3 for name, well in site.wells.items()}
        rates |= {name: transfer.kwh_per_m3 for name, transfer in site.transfers.items()}
        by_flow = sum(flows.get(name, 0.0) * rate for name, rate in rates.items())
        return by_flow + sum(pump.power_kw for pump in step.pumps.values())
