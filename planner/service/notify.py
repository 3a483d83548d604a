"""systemd's notify protocol. Without NOTIFY_SOCKET nothing is sent."""

import logging
import math
import os
import socket
import time

from planner.service.logs import one_line

log = logging.getLogger(__name__)


class Notifier:
    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._watchdog_seconds = _watchdog_seconds()
        self._last_ping = -math.inf
        self._status = ""

    def ready(self) -> None:
        self._send("READY=1")

    def reloading(self) -> None:
        self._send(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")

    def stopping(self) -> None:
        self._send("STOPPING=1")

    def status(self, sentence: str) -> None:
        if sentence != self._status:
            self._status = sentence
            self._send(f"STATUS={one_line(sentence)}")

    def progress(self) -> None:
        if self._watchdog_seconds and time.monotonic() - self._last_ping >= self._watchdog_seconds:
            self._last_ping = time.monotonic()
            self._send("WATCHDOG=1")

    def _send(self, message: str) -> None:
        if not self._address:
            return
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.settimeout(0.2)
                channel.sendto(message.encode(), self._address)
        except OSError as error:
            log.debug("Cannot notify systemd: %s", error)


def _watchdog_seconds() -> float | None:
    """The least time between two pings, if a watchdog is set for this process."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    if not microseconds.isdecimal() or os.environ.get("WATCHDOG_PID", str(os.getpid())) != str(os.getpid()):
        return None
    return min(0.9, int(microseconds) / 4e6)
