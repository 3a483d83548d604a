"""A proxy on loopback that stands for one slow line, which all its connections share."""

import select
import socket
import threading
import time
from collections import deque
from contextlib import suppress

from tests.servers import HOST

SEGMENT_BYTES = 500


class SlowLine:
    """Each direction has one rate and one queue, first in and first out, which busy senders keep full."""

    host = HOST

    def __init__(self, broker, bytes_per_second, queue_bytes):
        self._broker, self._rate, self._queue_seconds = (
            broker,
            bytes_per_second,
            queue_bytes / bytes_per_second,
        )
        self._listener = socket.create_server((HOST, 0))
        self.port = self._listener.getsockname()[1]
        self.up, self.down = _Direction(), _Direction()
        self._is_open = True
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self):
        channels = [self._listener]
        while self._is_open:
            if select.select([self._listener], [], [], 0.002)[0]:
                near, far = self._listener.accept()[0], socket.create_connection((HOST, self._broker.port))
                for channel in (near, far):
                    channel.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                channels += near, far
                self.up.routes[near], self.down.routes[far] = far, near
            for direction in (self.up, self.down):
                direction.move(self._rate, self._queue_seconds)
        for channel in channels:
            channel.close()

    def close(self):
        self._is_open = False
        self._thread.join()


class _Direction:
    def __init__(self):
        self.routes, self.carried_bytes = {}, 0
        self._queue, self._free_at = deque(), 0.0

    def move(self, rate, queue_seconds):
        now = time.monotonic()
        while self._queue and self._queue[0][0] <= now:
            _, target, segment = self._queue.popleft()
            self.carried_bytes += len(segment)
            with suppress(OSError):
                target.sendall(segment) if segment else target.shutdown(socket.SHUT_WR)
        for source in select.select(self.routes, [], [], 0)[0] if self._free_at < now + queue_seconds else ():
            segment = b""
            with suppress(OSError):
                segment = source.recv(SEGMENT_BYTES)
            self._free_at = max(self._free_at, now) + len(segment) / rate
            self._queue.append((self._free_at, self.routes[source], segment))
            if not segment:
                del self.routes[source]
