"""Passes messages and files to all inputs of a site, and gives the planning cycle its feeds."""

import logging
import math
import time
from collections.abc import Callable, Mapping
from datetime import datetime
from functools import lru_cache
from threading import Lock

from planner.ingest.topics import matches
from planner.model.problem import Notice
from planner.model.state import Override
from planner.planning.state.declared import renamed_elements
from planner.planning.state.feeds import Feeds
from planner.scenario.inputs import series_inputs
from planner.service.intake.channel import Channel
from planner.service.intake.inputs import HeldAvailability, HeldFeedback, HeldInput, HeldLevels, HeldSeries
from planner.service.intake.trips import TRIPS_KEY, Trips
from planner.service.logs import Throttle
from planner.service.metrics import Counters
from planner.service.mqtt.queues import Message
from planner.site.schema import Site

log = logging.getLogger(__name__)

POLL_SECONDS = 0.9  # between two looks at the files
PATIENCE_SECONDS = 0.2  # of a turn, for all inputs: an outage may wait a second in all
FINISH_SECONDS = 2.0  # of a stop, for the messages that have not been read
SAVE_READINGS_SECONDS = 5
SHOWN_COMPLAINTS = 3  # of each input
REMEMBERED_TOPICS = 4096
FEEDBACK = ("pump_states", "well_flows")


class Intake:
    """An Intake reads every input that a site file names. It calls `wake` when slow data is ready."""

    def __init__(
        self, site: Site, history_days: int, counters: Counters, wake: Callable[[], None] = lambda: None
    ) -> None:
        self._site = site
        self._series = {spec.key: HeldSeries(site, spec, history_days) for spec in series_inputs(site)}
        self._levels = HeldLevels(site) if site.inputs.levels else None
        self._feedback = [HeldFeedback(site, name) for name in FEEDBACK if getattr(site.inputs, name)]
        self._trips = Trips(site)
        self._availability = HeldAvailability(site, self._trips) if site.inputs.availability else None
        inputs = (*self._series.values(), self._levels, *self._feedback, self._availability)
        self.inputs: list[HeldInput] = [held for held in inputs if held]
        self.subscriptions = [(topic, held.qos) for held in self.inputs for topic in held.topic_filters]
        self._takers = lru_cache(REMEMBERED_TOPICS)(self._find_takers)
        self._throttle = Throttle(log)
        self._channels = [Channel(held, counters, self._throttle, wake) for held in self.inputs]
        self._polled_at = -math.inf  # on the planning clock, which may be set back
        self._saved_at = -math.inf
        self._now: datetime | None = None  # when it last took in
        self._successor: Intake | None = None  # after a reload
        self._handover = Lock()

    @property
    def loading(self) -> list[str]:
        """Return the keys of the inputs whose first data is still being read."""
        return [channel.held.key for channel in self._channels if channel.is_loading]

    def offer(self, message: Message) -> None:
        """Queue a message for each input whose topic it has. This runs on the network thread."""
        with self._handover:
            if self._successor:  # the gateway hears of a reload last
                self._successor.offer(message)
            else:
                for channel in self._takers(message.topic):
                    channel.inbox.put(message)

    def take_in(self, now: datetime, *, has_retained: bool = True) -> None:
        """Read the queued messages and, if it is time, the files. What is slow comes in a later turn.

        `has_retained` says that the broker has sent all that it retains.
        """
        self._now = now
        self._throttle.roll_over()
        polling = abs(now.timestamp() - self._polled_at) >= POLL_SECONDS
        if polling:
            self._polled_at = now.timestamp()
        deadline = time.monotonic() + PATIENCE_SECONDS
        for channel in self._channels:
            channel.begin(now, polling=polling, has_retained=has_retained)
        for channel in self._channels:
            channel.advance(now, deadline)

    def feeds(self, now: datetime, outages: tuple[Override, ...]) -> Feeds:
        """Return the latest of every input, as the planning cycle takes it."""
        notices: dict[str, tuple[Notice, ...]] = {"demand": (), "tariff": ()}
        for held in self._series.values():
            notices[held.name] = notices.get(held.name, ()) + held.notices
        notices |= {held.name: held.notices(now) for held in (*self._feedback, self._availability) if held}
        notices[TRIPS_KEY] = self._trips.notices(now)
        return Feeds.of(
            self._site,
            {key: held.series for key, held in self._series.items()},
            notices=notices,
            levels=self._levels.levels(now) if self._levels else {},
            outages=outages,
            availability=self._trips.availability(now),
            **{held.name: held.values(now) for held in self._feedback},
        )

    def ages_seconds(self, now: datetime, started: datetime) -> dict[str, float]:
        """Return the time since each input's last good data, or since the start. Of tariffs, the longest."""
        ages: dict[str, float] = {}
        for held in self.inputs:
            ages[held.name] = max(ages.get(held.name, 0.0), (now - (held.updated or started)).total_seconds())
        return ages

    def complaints(self) -> list[str]:
        """Return what is wrong with the inputs' latest data, and with the trips."""
        trips = [notice.message for notice in self._trips.notices(self._now)] if self._now else []
        return trips + [complaint for held in self.inputs for complaint in held.complaints[:SHOWN_COMPLAINTS]]

    def forget_trip(self, element: str) -> bool:
        """Forget an element's trip if no input can report on it any more, and return whether it had one."""
        return self._trips.forget(element)

    def unsaved(self, everything: bool) -> dict[str, str]:
        """Return the changed inputs, for the store. Readings come less often, but a trip comes at once."""
        due = everything or self._trips.unsaved or time.monotonic() - self._saved_at > SAVE_READINGS_SECONDS
        changed = [held for held in self.inputs if held.unsaved and (due or isinstance(held, HeldSeries))]
        if due and changed:
            self._saved_at = time.monotonic()
        trips = {TRIPS_KEY: self._trips.dump()} if self._trips.unsaved else {}
        for held in changed:
            held.unsaved = False
        return trips | {held.key: held.dump() for held in changed}

    def restore(self, documents: Mapping[str, str]) -> None:
        """Take up what the inputs held before, by key, where their settings are still the same.

        The trips are taken up under any settings.
        """
        if TRIPS_KEY in documents:
            self._trips.restore(documents[TRIPS_KEY], {})
        elif self._availability and self._availability.key in documents:
            self._availability.hand_over_trips(documents[self._availability.key])
        self._log_losses([h for h in self.inputs if h.key in documents and not h.restore(documents[h.key])])

    def take_over_from(self, old: "Intake") -> None:
        """Go on from the intake that served before a reload, as `restore` does, and close it."""
        self._trips.restore(old._trips.dump(), renamed_elements(old._site, self._site))
        for held in self.inputs:
            held.unsaved = True
        before = {held.key: held for held in old.inputs}
        self._log_losses([h for h in self.inputs if h.key in before and not h.take_over_from(before[h.key])])
        self._now, self._trips.unsaved = old._now, True
        served = {channel.held.key: channel.held.names for channel in old._channels if not channel.is_loading}
        with old._handover:
            unread = {channel.held.key: channel.close() for channel in old._channels}
            for channel in self._channels:
                held = channel.held
                channel.has_data = bool(held.updated) and set(held.names) <= set(served.get(held.key, ()))
                for message in unread.get(held.key, ()):
                    if channel in self._takers(message.topic):
                        channel.inbox.put(message)
            old._successor = self

    def finish(self, now: datetime) -> None:
        """Take in the messages that have come before a stop, since they may never be sent again."""
        deadline = time.monotonic() + FINISH_SECONDS
        for channel in reversed(self._channels):  # the trips first
            channel.finish(now, deadline)

    def close(self) -> None:
        """End the processes that read large input, and log the messages that this leaves unread."""
        for channel in self._channels:
            was_reading = channel.is_busy
            if (unread := channel.close()) and was_reading:
                log.warning(
                    "%s: stopping with %d messages unread; send them again", channel.held.key, len(unread)
                )

    def _log_losses(self, changed: list[HeldInput]) -> None:
        """Log the trips that no report may end any more, and the inputs whose data was not taken up."""
        for cause in self._trips.unconfirmed():
            log.warning("%s", cause)
        for held in changed:
            log.info("The settings of %s have changed, so it is read afresh", held.key)

    def _find_takers(self, topic: str) -> list[Channel]:
        return [each for each in self._channels if matches(each.held.source, each.held.names, topic)]
