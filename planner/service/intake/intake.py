"""All inputs of a site together: they take messages and files, and give the cycle its feeds."""

import logging
import math
import time
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from functools import lru_cache, partial

from planner.ingest.series.feed import PRICE
from planner.model.state import Override
from planner.planning.state.feeds import Feeds
from planner.scenario.load import series_inputs
from planner.service.counters import Counters
from planner.service.intake.held import HeldInput
from planner.service.intake.readings import HeldFeedback, HeldLevels
from planner.service.intake.series import HeldSeries
from planner.service.logs import Throttle
from planner.service.mqtt.inbox import Message
from planner.site.schema import Site

log = logging.getLogger(__name__)

POLL_SECONDS = 0.9
SAVE_READINGS_SECONDS = 5


class Intake:
    def __init__(self, site: Site, history_days: int, counters: Counters) -> None:
        self._site, self._counters = site, counters
        self._series = {spec.key: HeldSeries(site, spec, history_days) for spec in series_inputs(site)}
        self._levels = HeldLevels(site, site.inputs.levels) if site.inputs.levels else None
        self._feedback = _feedback(site)
        self.inputs: list[HeldInput] = [
            *self._series.values(),
            *filter(None, [self._levels]),
            *self._feedback,
        ]
        self._takers = lru_cache(maxsize=4096)(self._find_takers)
        self._throttle = Throttle(log)
        self._polled_at = math.nan
        self._saved_at = -math.inf

    @property
    def subscriptions(self) -> list[tuple[str, int]]:
        return [subscription for held in self.inputs for subscription in held.subscriptions]

    def offer(self, message: Message) -> None:
        """Called on the network thread, so it only queues."""
        for held in self._takers(message.topic):
            held.inbox.put(message)

    def take_in(self, now: datetime) -> None:
        self._throttle.roll_over()
        polling = not abs(now.timestamp() - self._polled_at) < POLL_SECONDS
        self._polled_at = now.timestamp() if polling else self._polled_at
        for held in self.inputs:
            self._read_messages(held, now)
            if polling:
                self._guarded(held, held.key, partial(held.poll, now))

    def feeds(self, now: datetime, outages: tuple[Override, ...]) -> Feeds:
        demand = self._series.get("inputs.demand")
        prices = {key: held.series[PRICE] for key, held in self._series.items() if PRICE in held.series}
        stations = {name: prices.get(f"power_stations.{name}.tariff") for name in self._site.power_stations}
        feedback = {held.name: held.values(now) for held in self._feedback}
        return Feeds(
            demand=dict(demand.series) if demand else {},
            tariff=prices.get("inputs.tariff"),
            station_tariffs={name: series for name, series in stations.items() if series is not None},
            notices={
                name: tuple(n for held in self._series.values() if held.name == name for n in held.notices)
                for name in ("demand", "tariff")
            },
            levels=self._levels.levels(now) if self._levels else {},
            pump_states=feedback.get("pump_states", {}),
            well_flows=feedback.get("well_flows", {}),
            availability=feedback.get("availability", {}),
            outages=outages,
        )

    def ages_seconds(self, now: datetime, started: datetime) -> dict[str, float]:
        ages: dict[str, float] = {}
        for held in self.inputs:
            ages[held.name] = max(ages.get(held.name, 0.0), (now - (held.updated or started)).total_seconds())
        return ages

    def complaints(self) -> list[str]:
        return [complaint for held in self.inputs for complaint in held.complaints[:3]]

    def unsaved(self, everything: bool) -> dict[str, str]:
        """Documents for the store. Readings change all the time, so they are written less often."""
        due = everything or time.monotonic() - self._saved_at > SAVE_READINGS_SECONDS
        changed = [held for held in self.inputs if held.unsaved and (due or isinstance(held, HeldSeries))]
        if due and changed:
            self._saved_at = time.monotonic()
        return {held.key: held.dump() for held in changed}

    def restore(self, documents: Mapping[str, str]) -> None:
        for held in self.inputs:
            if held.key in documents and not held.restore(documents[held.key]):
                log.info("The settings of %s have changed, so it is read afresh", held.key)

    def succeed(self, old: "Intake") -> None:
        self.restore({held.key: held.dump() for held in old.inputs})
        for held in self.inputs:
            held.unsaved = True

    def _find_takers(self, topic: str) -> list[HeldInput]:
        return [held for held in self.inputs if held.takes(topic)]

    def _read_messages(self, held: HeldInput, now: datetime) -> None:
        messages, dropped = held.inbox.drain()
        self._counters.input_messages[held.name].inc(len(messages))
        for message in messages:
            self._guarded(held, message.topic, partial(held.read, message, now))
        if dropped:
            self._counters.input_dropped[held.name].inc(dropped)
            cause = f"{dropped} messages came faster than the limit and were dropped; the newest are kept"
            self._throttle.warning(f"{held.key} rate", f"{held.key}: {cause}")

    def _guarded(self, held: HeldInput, origin: str, read: Callable[[], Sequence[str]]) -> None:
        try:
            refused = read()
        except Exception:  # noqa: BLE001 - no input may stop the planning, even through a bug in its reader
            self._counters.input_errors[held.name].inc()
            self._throttle.warning(held.key, f"{origin}: cannot be read, because of a bug", exc_info=True)
            return
        for cause in refused:
            self._counters.input_errors[held.name].inc()
            self._throttle.warning(held.key, f"Refused {held.name}: {cause}")


def _feedback(site: Site) -> list[HeldFeedback]:
    elements = {
        "pump_states": [*site.pumps],
        "well_flows": [*site.wells],
        "availability": [*site.pumps, *site.wells, *site.transfers],
    }
    sources = {name: getattr(site.inputs, name) for name in elements}
    return [HeldFeedback(site, name, source, elements[name]) for name, source in sources.items() if source]
