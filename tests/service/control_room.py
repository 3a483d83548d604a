"""The service's coordinator on a set clock, with a plant that need not obey and gauges that may lie.

The cycle, the solver, the inputs, the commands and the store are real. Two stand-ins let hours pass in
moments: messages are handed over without a broker, and a search takes simulated time.
"""

import json
import random
from dataclasses import replace
from datetime import timedelta
from unittest import mock

from planner.planning.cycle import run_job
from planner.planning.cycle.orders import order_at
from planner.service import coordinator
from planner.service.metrics import Counters
from planner.service.mqtt.queues import Message
from planner.service.worker import FinishedJob
from tests.cycles import HOUR, SECOND, ZONE, town, usual_demand, usual_price

LATE = 80 * SECOND
READINGS = {"levels": "level", "pump_states": "state", "well_flows": "flow", "availability": "ok"}
LIVE = {
    "inputs": {
        "demand": {"csv": None, "mqtt": "demand"},
        "tariff": {"csv": None, "mqtt": "tariff"},
        **{key: {"mqtt": f"scada/{{name}}/{word}"} for key, word in READINGS.items()},
        "levels": {"csv": None, "mqtt": "scada/{name}/level"},
    },
    "mqtt": {"host": "127.0.0.1", "commands": True, "setpoints": True},
}


class Wire:
    """Stands in for the gateway: it keeps what the service publishes, and brings it commands."""

    heard_retained = True

    def __init__(self, site, endpoint, inputs, *others):
        self.inputs, self.commands, self.answers, self.plans, self.orders = inputs, [], [], {}, {}
        self.session, self.guard = mock.Mock(), mock.Mock()

    def reconfigure(self, site, endpoint, inputs):
        self.inputs = inputs

    def take_retained_revision(self):
        return 0

    def take_commands(self):
        taken, self.commands = self.commands, []
        return taken

    def answer_command(self, result):
        self.answers.append(json.loads(result))

    def publish(self, plans, orders, revision, now):
        self.plans, self.orders = plans, orders

    def unacknowledged(self):
        return {}

    unready = problems = unacknowledged


class TimedWorker:
    """Stands in for the solver's thread. A job takes `room.slowness` times its time limit."""

    notice = delay = None

    def __init__(self, room):
        self._room, self.job = room, None

    def submit(self, job):
        self.job, self.seconds = job, job.seconds * self._room.slowness
        self.ends = self._room.now + self.seconds * SECOND

    def cancel(self):
        self.job = None

    def take_finished(self):
        if self.job is None or self._room.now < self.ends:
            return []
        job, self.job = self.job, None
        result = run_job(replace(job, seconds=self._room.real_seconds))
        return [FinishedJob(job, replace(result, job=job), self.seconds)]


class Plant:
    """The town's plant, with a balance of its own. `links` and `gauges` say how each misbehaves."""

    def __init__(self):
        self.volumes_m3 = {"Low": 800.0, "Hill": 600.0}
        self.settings = {"Lift": 0, "Spare": 0, "Bore": 100.0}
        self.strength = dict.fromkeys(self.settings, 1.0)
        self.links, self.gauges = {}, {}
        self._orders, self._readings, self._random = {}, {}, random.Random(0)

    def follow(self, name, setting, now):
        if self._orders.get(name, (None,))[0] != setting:
            self._orders[name] = setting, now
        habit = self.links.get(name)
        if habit is None or (habit == "late" and now - self._orders[name][1] >= LATE):
            self.settings[name] = setting

    def run(self, site, now, duration):
        def flow_m3h(name):
            if name not in site.pumps:
                return self.settings[name] * self.strength[name]
            states = site.pumps[name].states
            return states[min(self.settings[name], len(states) - 1)].flow_m3h * self.strength[name]

        lifted = sum(flow_m3h(name) for name in ("Lift", "Spare") if name in site.pumps)
        gains = {"Low": flow_m3h("Bore") - lifted, "Hill": lifted - usual_demand(now.astimezone(ZONE))}
        for name, gain in gains.items():
            volume = self.volumes_m3[name] + gain * (duration / HOUR)
            self.volumes_m3[name] = min(max(volume, 1.0), site.reservoirs[name].capacity)

    def readings(self):
        true = {f"{name}/level": volume for name, volume in self.volumes_m3.items()}
        true |= {f"{name}/state": self.settings[name] for name in ("Lift", "Spare")}
        true["Bore/flow"] = self.settings["Bore"] * self.strength["Bore"]
        for tag, value in true.items():
            fault = self.gauges.get(tag)
            if fault == "noisy" and not tag.endswith("state"):
                value += self._random.gauss(0, 25 if tag.endswith("level") else 3)
            if fault != "stuck" or tag not in self._readings:
                self._readings[tag] = 65535 if fault == "wild" else round(value, 1)
        return {tag: value for tag, value in self._readings.items() if self.gauges.get(tag) != "dead"}


class ControlRoom:
    """Runs the coordinator and the plant together. `after_turn` is called after each of its turns."""

    def __init__(self, folder, now, after_turn=lambda: None, **changes):
        self.folder, self.now, self.plant, self._after_turn = folder, now, Plant(), after_turn
        self.slowness, self._commands_sent = 0.0, 0
        self.real_seconds = 20.0  # that a search may really take, whatever the simulated clock says
        self.site = self.edited(**changes)
        self._start()
        self.send_day("demand", "Homes", usual_demand)
        self.send_prices()

    def _start(self):
        with mock.patch.multiple(coordinator, Gateway=Wire, Worker=lambda *_: TimedWorker(self)):
            clock = coordinator.Clock(lambda: self.now)
            self.service = coordinator.Coordinator(self.site, clock, lambda: None, Counters("town"))
        self.wire, self.worker = self.service.gateway, self.service.worker

    def restart(self, site=None, *, killed=False):
        self.service.store.close() if killed else self.service.stop()
        self.site = site or self.site
        self._start()
        self.turn()

    def reload(self, site):
        self.site = site
        self.service.reload(site)
        self.turn()

    def edited(self, **changes):
        inputs = {key: keys | changes.get("inputs", {}).get(key, {}) for key, keys in LIVE["inputs"].items()}
        return town(self.folder, **LIVE | changes | {"inputs": inputs})

    def send(self, topic, payload):
        self.wire.inputs.offer(Message(topic, str(payload).encode()))

    def send_day(self, topic, column, value):
        hours = [self.now.astimezone(ZONE).replace(hour=hour) for hour in range(24)]
        self.send(topic, f"time,{column}\n" + "".join(f"{at:%H}:00,{value(at)}\n" for at in hours))

    def send_prices(self, extra=0.0):
        self.send_day("tariff", "price", lambda at: usual_price(at) + extra * (at.hour % 3))

    def command(self, action, element=None, **keys):
        self._commands_sent += 1
        body = {"id": self._commands_sent, "issued_at": self.now, "action": action, "element": element}
        self.wire.commands.append(Message("command", json.dumps(body | keys, default=str).encode()))
        self.turn()
        return self.wire.answers[-1]

    def turn(self):
        for tag, value in self.plant.readings().items():
            self.send(f"scada/{tag}", value)
        self.service.turn()
        for name in self.plant.settings:
            if (setting := self.setting(name)) is not None:
                self.plant.follow(name, setting, self.now)
        self._after_turn()

    def wait(self, duration, pace=timedelta(minutes=4)):
        """Let time pass: by the second while a search runs or is due, and else at this pace."""
        end, calm = self.now + duration, 0
        while self.now < end:
            calm = 0 if self.worker.job else calm + 1
            until_step = HOUR - (self.now - self.now.replace(minute=0, second=0, microsecond=0))
            step = min(pace if calm > 4 else SECOND, end - self.now, until_step)
            self.plant.run(self.site, self.now, step)
            self.now += step
            self.turn()

    def order(self, name):
        return order_at(self.wire.orders.get(name, ()), self.now)

    def setting(self, name):
        order = self.order(name)
        return order and (order.flow_m3h if order.state is None else order.state)

    @property
    def plan(self):
        return self.wire.plans.get("current")

    @property
    def snapshot(self):
        return self.service.snapshot
