"""The town's plant under the planning cycle, with links that may disobey and sensors that may lie."""

import json

from planner.planning.cycle.orders import order_at
from planner.planning.state.cycle_state import CycleState
from planner.service.store.documents import dump_document, load_document
from tests.cycles import HOUR, MINUTE, ZONE, Desk, at, moments, town, usual_demand


class Works:
    """The town's plant, which does with its orders what `well` and `pumps` say.

    Its sensors report that as `meter`, `feedback` and `gauge` say.
    """

    def __init__(self, folder, start="15 09:00", low=800.0, hill=900.0, **changes):
        self.folder, self.changes = folder, changes
        self.site, self.now = town(folder, **changes), at(start)
        self.desk, self.volumes = Desk(self.site), {"Low": low, "Hill": hill}
        self.well, self.pumps = lambda order: order, lambda name, order: order
        self.meter, self.feedback = lambda flow_m3h: flow_m3h, lambda name, state: state
        self.gauge = lambda name, volume_m3: volume_m3
        self.told, self.demand_factor, self.drawn_m3 = {}, 1.0, 0.0
        self.desk.start(self.now, low, hill)

    def order(self, name, moment=None):
        order = order_at(self.desk.cycle.orders()[name], moment or self.now)
        return order.flow_m3h if order.state is None else order.state

    def run(self, until, tick=MINUTE):
        """Return the revisions of today's plan that are issued meanwhile."""
        issued = []
        for moment in moments(self.now, at(until), tick):
            told = self.told[self.now] = {name: self.order(name) for name in self.site.links}
            states = {name: self.pumps(name, told[name]) for name in self.site.pumps}
            lifted = sum(self.site.pumps[name].states[state].flow_m3h for name, state in states.items())
            given = self.well(told["Bore"])
            self.volumes["Low"] += (given - lifted) * (tick / HOUR)
            demand = self.demand_factor * usual_demand(self.now.astimezone(ZONE))
            self.volumes["Hill"] += (lifted - demand) * (tick / HOUR)
            self.drawn_m3 += given * (tick / HOUR)
            self.now = moment
            self.desk.read(moment, **{name: self.gauge(name, m3) for name, m3 in self.volumes.items()})
            reported = {name: self.feedback(name, state) for name, state in states.items()}
            self.desk.feed(pump_states=reported, well_flows={"Bore": self.meter(given)})
            issued += [held for held in self.desk.tick(moment) if held.plan.valid_from <= moment]
        return issued

    def orders_given(self, name):
        return {told[name] for told in self.told.values()}

    def restart(self, edit=lambda document: None, **changes):
        document = json.loads(dump_document(self.desk.cycle.state))
        edit(document["memory"])
        self.site = town(self.folder, **self.changes | changes)
        self.desk = Desk(self.site, self.desk.feeds, load_document(CycleState, json.dumps(document)))
        return self.desk.tick(self.now)

    @property
    def bore(self):
        return self.desk.cycle.state.estimate.state.wells["Bore"]

    @property
    def warning(self):
        return next((w.message for w in self.desk.current.plan.warnings if w.code == "well_off_order"), None)
