"""The service from start to stop: its loop, its reloads, and what it tells systemd."""

import logging
import os
import sys
import time
from pathlib import Path

from planner.model.errors import InputError
from planner.service.clock import SYSTEM_CLOCK, Clock
from planner.service.coordinator import Coordinator
from planner.service.counters import Counters
from planner.service.http import WebServer
from planner.service.logs import Throttle, configure_logging, is_read_by_a_program
from planner.service.notify import Notifier
from planner.service.sentences import status_sentence
from planner.service.signals import Signals
from planner.service.snapshot import Snapshot
from planner.service.ticker import TICK_SECONDS, ticking
from planner.site.loader import load_site
from planner.site.schema import Site
from planner.site.settings import LoggingSettings

log = logging.getLogger(__name__)

STALL_SECONDS = 60
WORKER_EXIT_SECONDS = 1.5
RESTART_KEYS = ("site", "state_dir", "metrics")


def open_service(path: Path, signals: Signals, log_format: str | None) -> "Service | None":
    """None if it cannot start, and has logged why. At a terminal the error is raised, as by any command."""
    configure_logging(LoggingSettings.model_validate({"format": log_format or "text"}), site="")
    try:
        return Service(path, signals, log_format=log_format)
    except InputError as error:
        if not is_read_by_a_program():
            raise
        for fault in error.messages:
            log.error("%s", fault)
        return None


class Service:
    def __init__(
        self, path: Path, signals: Signals, *, clock: Clock = SYSTEM_CLOCK, log_format: str | None = None
    ) -> None:
        self._path, self._signals, self._log_format = path, signals, log_format
        site = load_site(path)
        self._configure_logging(site)
        self.counters = Counters(site.site)
        self.coordinator = Coordinator(site, clock, signals.wake, self.counters)
        self.web = WebServer(site.metrics)
        self._notifier = Notifier()
        self._throttle = Throttle(log, limit=3)
        self._progress_at = time.monotonic()

    @property
    def snapshot(self) -> Snapshot:
        return self.coordinator.snapshot

    def unhealthy(self) -> list[str]:
        if self.coordinator.worker.stuck:
            return ["the solver has run far past its time limit"]
        stalled = time.monotonic() - self._progress_at
        return [f"no planning cycle has finished for {stalled:.0f} s"] if stalled > STALL_SECONDS else []

    def run(self) -> None:
        """Until it is told to stop."""
        self.start()
        with ticking(self._signals.wake):
            while not self._signals.stop:
                if self._signals.reload:
                    self._signals.reload = False
                    self.reload()
                self.turn()
                # The scheduler falls silent when the clock is set back. This time-out does not.
                self._signals.wait(2 * TICK_SECONDS)
        self.stop()

    def start(self) -> None:
        self.web.start(self)
        self.coordinator.start()
        store = self.coordinator.store.path
        log.info(
            "Running site %s; store %s; metrics at %s/metrics", self.snapshot.site.site, store, self.web.url
        )
        self._notifier.ready()

    def turn(self) -> None:
        try:
            self.coordinator.step()
        except Exception:  # noqa: BLE001 - the plans stay published; if it lasts, the watchdog acts
            self.counters.runs["failed"].inc()
            self._throttle.warning("cycle", "The planning cycle failed, because of a bug", exc_info=True)
            return
        self._progress_at = time.monotonic()
        self._notifier.status(status_sentence(self.snapshot))
        if not self.unhealthy():
            self._notifier.progress()

    def stop(self) -> None:
        self._notifier.stopping()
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

    def _configure_logging(self, site: Site) -> None:
        settings = site.logging.model_copy(update={"format": self._log_format or site.logging.format})
        configure_logging(settings, site.site)

    def reload(self) -> None:
        self._notifier.reloading()
        try:
            site = self._keep_what_needs_a_restart(load_site(self._path))
            self.coordinator.reload(site)
        except InputError as error:
            self._refuse_reload(*error.messages)
        except Exception as error:  # the old settings work, so they stay whatever went wrong
            log.exception("The reload failed, because of a bug")
            self._refuse_reload(repr(error))
        else:
            self._configure_logging(site)
            self.coordinator.reload_error = None
            self.counters.reloads["ok"].inc()
            log.info("Reloaded %s", self._path)
        self._notifier.ready()

    def _refuse_reload(self, *faults: str) -> None:
        for fault in faults:
            log.error("%s", fault)
        log.error("The site file was not reloaded; the old one stays in force")
        self.coordinator.reload_error = f"The site file was not reloaded: {faults[0]}"
        self.counters.reloads["failed"].inc()

    def _keep_what_needs_a_restart(self, site: Site) -> Site:
        old = self.coordinator.site
        kept = {key: getattr(old, key) for key in RESTART_KEYS if getattr(old, key) != getattr(site, key)}
        for key in kept:
            log.warning("The change of %s takes effect at the next restart", key)
        return site.model_copy(update=kept)
