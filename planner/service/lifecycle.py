"""Runs the service from start to stop: its loop, its reloads, and what it tells systemd."""

import faulthandler
import logging
import math
import os
import socket
import sys
import time
from concurrent.futures import Future, wait
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from apscheduler.executors.debug import DebugExecutor
from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.interval import IntervalTrigger

from planner.model.errors import InputError
from planner.planning.state.engine_watch import in_background
from planner.service.coordinator import SYSTEM_CLOCK, Clock, Coordinator
from planner.service.http import WebServer
from planner.service.logs import Throttle, configure_logging, is_read_by_a_program, one_line
from planner.service.metrics import Counters
from planner.service.signals import Signals
from planner.service.snapshot import Snapshot
from planner.service.store.history import last_model
from planner.site.loader import load_settings, load_site
from planner.site.schema import Site
from planner.site.settings import LoggingSettings

log = logging.getLogger(__name__)

TICK_SECONDS = 0.5
STALL_SECONDS = 60  # without a finished turn, after which the service is unhealthy
WORKER_EXIT_SECONDS = 1.5
RESTART_KEYS = ("site", "state_dir", "metrics")  # of the site file: a reload does not change them
RELOAD_WAIT_SECONDS = 1.0  # no longer, since the engine may hang on a new model
NOTIFY_SECONDS = 0.2
PINGS_PER_WATCHDOG_PERIOD = 4
LONGEST_PING_GAP_SECONDS = 0.9


def run_service(path: Path, signals: Signals, log_format: str | None) -> bool:
    """Run the service of a site file until it is told to stop, and return whether it could start.

    If it cannot, the reason is logged where a program reads the log. At a terminal it is raised, as by any
    other command.
    """
    configure_logging(LoggingSettings(), site="", log_format=log_format)
    try:
        service = Service(path, signals, log_format=log_format)
    except InputError as error:
        if not is_read_by_a_program():
            raise
        for fault in error.messages:
            log.error("%s", fault)
        return False
    service.run()
    service.leave()
    return True


def _site_at_start(path: Path) -> tuple[Site, str | None]:
    """Load the site file, and say so if the model of the last plan has to stand in for its model file.

    So a model file that has gone or is broken ends the service no more at a restart than at a reload.
    """
    try:
        return load_site(path), None
    except InputError as error:
        with suppress(InputError):  # the first fault is the one to mend
            if (settings := load_settings(path)).hydraulics and (model := last_model(settings)):
                remedy = f"The store's copy of {model.name} stands in; mend the file, and reload"
                return load_site(path, model=model), f"{error.messages[0]}. {remedy}"
        raise


def _names_a_model(path: Path) -> bool:
    """Tell whether a site file has a model. Loading it whole reports any fault."""
    with suppress(Exception):
        return load_settings(path).hydraulics is not None
    return False


class Service:
    """A Service plans for one site. Making one opens the store and the HTTP port, and `run` does the rest."""

    def __init__(
        self, path: Path, signals: Signals, *, clock: Clock = SYSTEM_CLOCK, log_format: str | None = None
    ) -> None:
        self._path, self._signals, self._log_format = path, signals, log_format
        self._systemd = Notifier()
        site, stand_in = _site_at_start(path)
        configure_logging(site.logging, site.site, log_format)
        self.counters = Counters(site.site)
        self.coordinator = Coordinator(site, clock, signals.wake, self.counters)
        if stand_in:
            log.error("%s", stand_in)
            self.coordinator.reload_error = stand_in
        self._loading: Future[Site] | None = None  # the site file, during a reload
        self.web = WebServer(site.metrics, self)
        self._throttle = Throttle(log, limit=3)
        self._turned_at = time.monotonic()

    def run(self) -> None:
        """Start, take a turn whenever woken, and stop when a signal asks for it."""
        self.start()
        # The scheduler only wakes the loop, often and in UTC. The planning cycle decides what is due.
        scheduler = BackgroundScheduler(timezone=UTC, executors={"default": DebugExecutor()})
        trigger = FromNowTrigger(seconds=TICK_SECONDS, timezone=UTC)
        scheduler.add_job(self._signals.wake, trigger, coalesce=True, misfire_grace_time=None)
        scheduler.start()
        while not self._signals.stop:
            if self._signals.reload:
                self._signals.reload = False
                self.reload()
            self.turn()
            # The scheduler falls silent when the clock is set back. This time-out does not.
            self._signals.wait(2 * TICK_SECONDS)
        scheduler.shutdown()
        self.stop()

    def start(self) -> None:
        """Start the threads for HTTP, MQTT and the solver, and tell systemd that the service is ready."""
        self.web.start()
        self.coordinator.start()
        site, store = self.coordinator.site.site, self.coordinator.store.path
        log.info("Running site %s; store %s; metrics at %s/metrics", site, store, self.web.url)
        self._systemd.send("READY=1")

    def turn(self) -> None:
        """Take one turn, and feed the watchdog if all is well."""
        self._finish_reload()
        try:
            self.coordinator.turn()
        except Exception:  # noqa: BLE001 - the plans stay published; if it lasts, the watchdog acts
            self.counters.runs["failed"].inc()
            self._throttle.warning("cycle", "The planning cycle failed, because of a bug", exc_info=True)
            return
        self._turned_at = time.monotonic()
        self._systemd.status(self.snapshot.summary())
        if not self.unhealthy():
            self._systemd.feed_watchdog()

    def reload(self) -> None:
        """Read the site file and its model again. If a model takes long, a later turn takes them up."""
        self._systemd.send(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")
        # A site file that cannot be read, as on a disk that has gone, is for the watchdog to end.
        seconds = RELOAD_WAIT_SECONDS if _names_a_model(self._path) else None
        self._loading = in_background(partial(load_site, self._path))
        wait([self._loading], seconds)
        self._finish_reload()

    def _finish_reload(self) -> None:
        """Take up a site file that has been read. If anything is wrong with it, the old one stays."""
        if not (self._loading and self._loading.done()):
            return
        loaded, self._loading = self._loading, None
        try:
            site = self._keep_what_needs_a_restart(loaded.result())
            self.coordinator.reload(site)
        except InputError as error:
            self._refuse_reload(*error.messages)
        except Exception as error:  # the old settings work, so they stay whatever went wrong
            log.exception("The reload failed, because of a bug")
            self._refuse_reload(repr(error))
        else:
            configure_logging(site.logging, site.site, self._log_format)
            self.coordinator.reload_error = None
            self.counters.reloads["ok"].inc()
            log.info("Reloaded %s", self._path)
        self._systemd.send("READY=1")

    def stop(self) -> None:
        """Store the state, take leave of the broker and close the HTTP port."""
        self._systemd.send("STOPPING=1")
        self.coordinator.stop()
        self.web.shutdown()
        self.web.server_close()
        log.info("Stopped")

    def leave(self) -> None:
        """End the process at once if native code still runs, as tearing Python down under it can crash."""
        if not self.coordinator.worker.join(WORKER_EXIT_SECONDS):
            sys.stdout.flush()
            logging.shutdown()
            os._exit(0)

    @property
    def snapshot(self) -> Snapshot:
        """Return the service as the last turn left it. Any thread may read it."""
        return self.coordinator.snapshot

    def unhealthy(self) -> list[str]:
        """Return the reasons why the service should be restarted, if there are any."""
        if self.coordinator.worker.stuck:
            return ["the solver has run far past its time limit"]
        stalled = time.monotonic() - self._turned_at
        return [f"no planning cycle has finished for {stalled:.0f} s"] if stalled > STALL_SECONDS else []

    def _refuse_reload(self, *faults: str) -> None:
        for fault in faults:
            log.error("%s", fault)
        log.error("The site file was not reloaded; the old one stays in force")
        self.coordinator.reload_error = f"The site file was not reloaded: {faults[0]}"
        self.counters.reloads["failed"].inc()

    def _keep_what_needs_a_restart(self, site: Site) -> Site:
        """Return a reloaded site with the old values of `RESTART_KEYS`, and warn of each that differs."""
        old = self.coordinator.site
        kept = {key: getattr(old, key) for key in RESTART_KEYS if getattr(old, key) != getattr(site, key)}
        for key in kept:
            log.warning("The change of %s takes effect at the next restart", key)
        return site.model_copy(update=kept)


class FromNowTrigger(IntervalTrigger):  # type: ignore[misc]
    """A FromNowTrigger fires one interval from now, however long ago it last did.

    After a clock jump the plain trigger lists every tick that it missed: millions, for a month.
    """

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime:
        return now + self.interval  # type: ignore[no-any-return]


class Notifier:
    """A Notifier tells systemd how the service is doing, as in sd_notify(3), if NOTIFY_SOCKET is set.

    With WATCHDOG_USEC but no socket, as in a container, the process is its own watchdog: left unfed for
    that long, it prints each thread's stack and exits with status 1.
    """

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address  # an abstract socket
        self._period_seconds = _watchdog_seconds()
        self._pinged_at = -math.inf
        self._status = ""
        if not self._address:
            self.feed_watchdog()  # so that a start that hangs is ended too

    def status(self, sentence: str) -> None:
        """Set the line that `systemctl status` shows."""
        if sentence != self._status:
            self._status = sentence
            self.send(f"STATUS={one_line(sentence)}")

    def feed_watchdog(self) -> None:
        """Ping the watchdog, if there is one and a ping is due."""
        gap_seconds = min(LONGEST_PING_GAP_SECONDS, self._period_seconds / PINGS_PER_WATCHDOG_PERIOD)
        if not gap_seconds or time.monotonic() - self._pinged_at < gap_seconds:
            return
        self._pinged_at = time.monotonic()
        if self._address:
            self.send("WATCHDOG=1")
        else:
            faulthandler.dump_traceback_later(self._period_seconds, exit=True)  # its timer needs no GIL

    def send(self, message: str) -> None:
        """Send one message of the protocol. A failure is only logged."""
        if not self._address:
            return
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.settimeout(NOTIFY_SECONDS)
                channel.sendto(message.encode(), self._address)
        except OSError as error:
            log.debug("Cannot notify systemd: %s", error)


def _watchdog_seconds() -> float:
    """Return the watchdog's period, or 0 if none is set for this process."""
    period_usec, pid = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
    is_set = period_usec.isdecimal() and os.environ.get("WATCHDOG_PID", pid) == pid
    return int(period_usec) / 1e6 if is_set else 0.0
