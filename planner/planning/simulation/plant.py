"""A simulated plant: it follows a plan, but meets the demand that really comes."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from planner.model.plan import Plan, Step
from planner.model.state import Override
from planner.planning.state.carry import as_run, net_flows_m3h
from planner.scenario.horizon import edges_between
from planner.site.schema import Site

HOUR = timedelta(hours=1)


class Run(NamedTuple):
    """A stretch of time with steady flows, and how it ended."""

    step: Step  # its times and flows are those of the stretch
    volumes_m3: Mapping[str, float]
    lost_m3: Mapping[str, float]  # spilt if positive, unserved if negative


class SimulatedPlant:
    """Without `demand_m3h` the demand is the plan's own. Without a plan all stands still."""

    def __init__(
        self, site: Site, start: datetime, demand_m3h: Callable[[datetime], Mapping[str, float]] | None = None
    ) -> None:
        self.site = site
        self.now = start
        self.demand_factor = 1.0
        self.volumes_m3 = {name: float(section.initial_m3) for name, section in site.reservoirs.items()}
        self.pump_states = dict.fromkeys(site.pumps, 0)
        self.well_flows_m3h = {name: w.initial_m3h or w.range_m3h[0] for name, w in site.wells.items()}
        self._demand_m3h = demand_m3h

    def run(self, until: datetime, plan: Plan | None, outages: Iterable[Override] = ()) -> list[Run]:
        """An element in an outage stands still, whatever the plan says."""
        return self.follow(until, plan.steps if plan else (), tuple(outages))

    def follow(self, until: datetime, steps: Sequence[Step], outages: tuple[Override, ...] = ()) -> list[Run]:
        changes = [moment for outage in outages for moment in (outage.start, outage.end) if moment]
        ends = {*edges_between(self.site, self.now, until), *changes, *(step.start for step in steps)}
        runs = []
        for end in sorted(end for end in ends if self.now < end <= until):
            planned = next((step for step in steps if step.start <= self.now < step.end), None)
            runs.append(self._run(self._really(planned, end, outages)))
        return runs

    def _really(self, planned: Step | None, end: datetime, outages: tuple[Override, ...]) -> Step:
        site, now = self.site, self.now
        step = planned or Step(now, end, 0.0, {}, {}, {}, {}, {}, {})
        demands = self._demand_m3h(now) if self._demand_m3h else step.demands
        if out := {o.element for o in outages if o.start <= now and (o.end is None or now < o.end)}:
            pumps = {name: 0 for name, pump in site.pumps.items() if out & {name, pump.power_station}}
            wells = {name: 0.0 for name, well in site.wells.items() if out & {name, well.power_station}}
            shut = {name: 0.0 for name, link in site.transfers.items() if out & {name, link.power_station}}
            step = as_run(site, step, pumps, wells)._replace(transfers={**step.transfers, **shut})
        scaled = {name: flow * self.demand_factor for name, flow in demands.items()}
        return step._replace(start=now, end=end, demands=scaled)

    def _run(self, step: Step) -> Run:
        hours, lost = (step.end - step.start) / HOUR, {}
        for name, flow in net_flows_m3h(self.site, step).items():
            volume = self.volumes_m3[name] + flow * hours
            self.volumes_m3[name] = min(max(volume, 0.0), self.site.reservoirs[name].capacity)
            lost[name] = volume - self.volumes_m3[name]
        self.pump_states = {
            name: step.pumps[name].state if name in step.pumps else 0 for name in self.site.pumps
        }
        self.well_flows_m3h = {name: step.wells.get(name, 0.0) for name in self.site.wells}
        self.now = step.end
        return Run(step, dict(self.volumes_m3), lost)
