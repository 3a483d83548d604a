"""The payloads of the service's own topics."""

import json
import time
from datetime import datetime
from zoneinfo import ZoneInfo

from planner.model.plan import DECIMALS, Plan, Step
from planner.service.commands import Verdict
from planner.service.mqtt.outbox import Outbox

HEARTBEAT_SECONDS = 5
SLOTS = ("current", "next")
SETPOINTS = "setpoint/"


def compact_json(value: object) -> str:
    return json.dumps(value, separators=(",", ":"))


def step_at(plan: Plan | None, now: datetime) -> Step | None:
    return next((step for step in plan.steps if step.start <= now < step.end), None) if plan else None


class Publisher:
    def __init__(self) -> None:
        self.outbox = Outbox()
        self._plans: dict[str, Plan | None] = dict.fromkeys(SLOTS)
        self._step: Step | None = None
        self._setpoints: dict[str, bytes] = {}
        self._beat_due = 0.0
        self.began = False

    def show_plan(self, slot: str, plan: Plan | None) -> None:
        self.began = True
        if plan is not self._plans[slot]:
            self._plans[slot], self._beat_due, self._step = plan, 0.0, None
            self.outbox.retain(f"plan/{slot}", compact_json(plan.to_dict()).encode() if plan else b"")

    def show_setpoints(self, now: datetime, enabled: bool) -> None:
        plan = self._plans["current"]
        step = step_at(plan, now) if enabled else None
        if step and step is self._step:
            return
        wanted = _setpoints(plan, step) if plan and step else {}
        for topic in wanted | self._setpoints:
            self.outbox.retain(topic, wanted.get(topic, b""))
        self._step, self._setpoints = step, wanted

    def clear_leftover(self, topic: str) -> None:
        """For a topic that the broker has retained: clear it, unless the service has something for it."""
        if self.outbox.held(topic) is None:
            self.outbox.retain(topic, b"")

    def beat(self, now: datetime, zone: ZoneInfo) -> None:
        if time.monotonic() >= self._beat_due:
            self._beat_due = time.monotonic() + HEARTBEAT_SECONDS
            ids = {f"{slot}_plan_id": plan and plan.plan_id for slot, plan in self._plans.items()}
            self.outbox.announce("heartbeat", compact_json({"time": _local(now, zone), **ids}).encode())

    def answer(self, verdict: Verdict) -> None:
        self.outbox.announce("command/result", compact_json(verdict._asdict()).encode())


def _setpoints(plan: Plan, step: Step) -> dict[str, bytes]:
    zone = ZoneInfo(plan.timezone)
    duties: dict[str, tuple[int | None, float]] = {
        name: (pump.state, pump.flow_m3h) for name, pump in step.pumps.items()
    }
    duties |= {name: (None, flow) for name, flow in {**step.wells, **step.transfers}.items()}
    head = {"plan_id": plan.plan_id, "status": plan.status}
    span = {"valid_from": _local(step.start, zone), "valid_until": _local(step.end, zone)}
    return {
        SETPOINTS + name: compact_json(
            {**head, "state": state, "flow_m3h": round(flow, DECIMALS) + 0.0, **span}
        ).encode()
        for name, (state, flow) in duties.items()
    }


def _local(moment: datetime, zone: ZoneInfo) -> str:
    return moment.astimezone(zone).isoformat(timespec="seconds")
