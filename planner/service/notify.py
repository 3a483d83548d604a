"""systemd's notify protocol, as in sd_notify(3)."""

import logging
import math
import os
import socket
import time

from planner.service.logs import one_line

log = logging.getLogger(__name__)

SEND_SECONDS = 0.2
PINGS_PER_WATCHDOG_PERIOD = 4
LONGEST_PING_GAP_SECONDS = 0.9


class Notifier:
    """A Notifier tells systemd how the service is doing. Without NOTIFY_SOCKET it sends nothing."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address  # an abstract socket
        self._ping_gap_seconds = _ping_gap_seconds()
        self._pinged_at = -math.inf
        self._status = ""

    def ready(self) -> None:
        """Say that a start or a reload is over."""
        self._send("READY=1")

    def reloading(self) -> None:
        """Say that a reload begins."""
        self._send(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")

    def stopping(self) -> None:
        """Say that the service is ending."""
        self._send("STOPPING=1")

    def status(self, sentence: str) -> None:
        """Set the line that `systemctl status` shows."""
        if sentence != self._status:
            self._status = sentence
            self._send(f"STATUS={one_line(sentence)}")

    def feed_watchdog(self) -> None:
        """Ping the watchdog, if there is one and a ping is due."""
        if self._ping_gap_seconds and time.monotonic() - self._pinged_at >= self._ping_gap_seconds:
            self._pinged_at = time.monotonic()
            self._send("WATCHDOG=1")

    def _send(self, message: str) -> None:
        if not self._address:
            return
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.settimeout(SEND_SECONDS)
                channel.sendto(message.encode(), self._address)
        except OSError as error:
            log.debug("Cannot notify systemd: %s", error)


def _ping_gap_seconds() -> float | None:
    """Return the least time between two pings, or None if no watchdog is set for this process."""
    period_usec, pid = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
    if not period_usec.isdecimal() or os.environ.get("WATCHDOG_PID", pid) != pid:
        return None
    return min(LONGEST_PING_GAP_SECONDS, int(period_usec) / 1e6 / PINGS_PER_WATCHDOG_PERIOD)
