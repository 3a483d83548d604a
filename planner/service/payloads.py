"""Writes the JSON that the service gives out: plans, setpoints, schedules and the heartbeat."""

import gzip
import json
import zlib
from collections.abc import Mapping, Sequence
from datetime import datetime
from itertools import groupby
from zoneinfo import ZoneInfo

from planner.model.plan import DECIMALS, Plan, Step
from planner.planning.cycle.orders import Order

# The plans in force, by slot: "current" and "next". A slot is the last part of a topic and of a route.
Plans = Mapping[str, Plan | None]

SCHEDULE_FORMAT = 1
GZIP_MAGIC = b"\x1f\x8b"
# Far above the largest site's plan. A payload of a few kilobytes can unpack to gigabytes.
MAX_UNPACKED_BYTES = 64_000_000


def compact_json(value: object) -> str:
    """Return JSON without spaces."""
    return json.dumps(value, separators=(",", ":"))


def local_time(moment: datetime, zone: ZoneInfo) -> str:
    """Return a moment as ISO 8601 on the site's clock, to the second."""
    return moment.astimezone(zone).isoformat(timespec="seconds")


def step_at(plan: Plan | None, now: datetime) -> Step | None:
    """Return the step that is running now, or None if there is no plan for this moment."""
    return next((step for step in plan.steps if step.start <= now < step.end), None) if plan else None


def link_flows_m3h(step: Step) -> dict[str, float]:
    """Return the flow of each pump, well and transfer in a step."""
    return step.settings | {name: pump.flow_m3h for name, pump in step.pumps.items()}


def plan_json(plan: Plan) -> str:
    """Return a plan as it is published, served and kept in the history."""
    return compact_json(plan.to_dict())


def plan_payload(plan: Plan, encoding: str) -> bytes:
    """Return a plan as its topic carries it. The same plan gives the same bytes, also after a restart."""
    payload = plan_json(plan).encode()
    return gzip.compress(payload, mtime=0) if encoding == "gzip" else payload


def unpack(payload: bytes) -> bytes:
    """Return the JSON in a payload of either encoding. Raise a ValueError if it cannot be unpacked."""
    if not payload.startswith(GZIP_MAGIC):
        return payload
    unpacker = zlib.decompressobj(wbits=16 + zlib.MAX_WBITS)  # 16 asks for the header of gzip
    try:
        unpacked = unpacker.decompress(payload, MAX_UNPACKED_BYTES)
    except zlib.error as error:
        raise ValueError(f"damaged gzip data: {error}") from None
    if not unpacker.eof:
        raise ValueError(f"the gzip data is cut short, or holds more than {MAX_UNPACKED_BYTES} bytes")
    return unpacked


def read_plan(text: str | bytes) -> Plan:
    """Return the plan that `plan_json` or `plan_payload` wrote."""
    return Plan.from_dict(json.loads(unpack(text) if isinstance(text, bytes) else text))


def heartbeat_json(plans: Plans, now: datetime, zone: ZoneInfo) -> str:
    """Return the heartbeat: the time, and the id of the plan in each slot."""
    ids = {f"{slot}_plan_id": plan.plan_id if plan else None for slot, plan in plans.items()}
    return compact_json({"time": local_time(now, zone), **ids})


def setpoint_json(order: Order, zone: ZoneInfo) -> str:
    """Return an order as it is published on its link's setpoint topic."""
    start, end = local_time(order.valid_from, zone), local_time(order.valid_until, zone)
    times = {"valid_from": start, "valid_until": end}
    return compact_json({"plan_id": order.plan_id, "status": order.status, **_setting(order), **times})


def schedule_json(element: str, orders: Sequence[Order], now: datetime, zone: ZoneInfo) -> str:
    """Return a link's changes of state, from the state in force to its last order. Without any, return "".

    The text changes only when the orders do or a change has passed, and not with each step.
    """
    orders = _without_overlaps(orders)
    coming = [order for order in orders if order.valid_until > now]
    if not coming:
        return ""
    settings: dict[datetime, dict[str, float | None]] = {}
    for order in orders:
        settings[order.valid_from] = _setting(order)
        settings[order.valid_until] = dict.fromkeys(_setting(order))  # stays only where no order follows
    end, _ = settings.popitem()
    changes = [next(run) for _, run in groupby(settings.items(), key=lambda change: _gist(change[1]))]
    start = max(at for at, _ in changes if at <= max(now, coming[0].valid_from))
    return compact_json(
        {
            "format": SCHEDULE_FORMAT,
            "element": element,
            "plan_ids": list(dict.fromkeys(order.plan_id for order in coming if order.plan_id)),
            "valid_from": local_time(start, zone),
            "valid_until": local_time(end, zone),
            "changes": [{"at": local_time(at, zone), **setting} for at, setting in changes if at >= start],
        }
    )


def _setting(order: Order) -> dict[str, float | None]:
    """Return the fields that say how to run. Only a model's pump has a speed."""
    speed = {} if order.speed is None else {"speed": order.speed}
    return {"state": order.state, **speed, "flow_m3h": _rounded(order.flow_m3h)}


def _gist(setting: Mapping[str, float | None]) -> tuple[float | None, float | None]:
    """Return what makes a change. In a model, the flow of one state differs from step to step."""
    return setting["state"], setting["flow_m3h"] if setting["state"] is None else None


def _without_overlaps(orders: Sequence[Order]) -> list[Order]:
    """Return the orders that will hold: where two plans overlap, the later takes over at its start."""
    kept: list[Order] = []
    for order in orders:
        while kept and kept[-1].valid_from >= order.valid_from:
            kept.pop()
        if kept and kept[-1].valid_until > order.valid_from:
            kept[-1] = kept[-1]._replace(valid_until=order.valid_from)
        kept.append(order)
    return kept


def _rounded(flow_m3h: float) -> float:
    return round(flow_m3h, DECIMALS) + 0.0  # adding zero turns -0.0 into 0.0
