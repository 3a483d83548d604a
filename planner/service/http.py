"""Serves metrics, health, the plans and the status page on a read-only HTTP port."""

import contextlib
import logging
import socket
import socketserver
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from threading import Thread
from typing import Any, NamedTuple, Protocol

from planner.ingest.text import well_formed
from planner.model.errors import InputError
from planner.service.metrics import Counters, render_metrics, why_unchecked
from planner.service.payloads import plan_json
from planner.service.snapshot import Snapshot
from planner.site.settings import MetricsSettings

log = logging.getLogger(__name__)

MAX_CLIENTS = 64
CLIENT_SECONDS = 10  # that a client may stay silent
SHUTDOWN_POLL_SECONDS = 0.1
METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
    "Allow": "GET, HEAD",
}


class ServiceView(Protocol):
    """A ServiceView is the part of the service that a request may read, from a thread of its own."""

    counters: Counters

    @property
    def snapshot(self) -> Snapshot: ...

    def unhealthy(self) -> list[str]: ...


class _Reply(NamedTuple):
    """A _Reply is the answer to one request."""

    body: str
    content_type: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK


def _refusal(status: HTTPStatus, *reasons: str) -> _Reply:
    return _Reply("\n".join(reasons or [status.phrase]) + "\n", status=status)


def _route(path: str, service: ServiceView) -> _Reply:
    """Return the reply to a GET of a path."""
    snapshot, slot = service.snapshot, path.removeprefix("/plan/")
    match path:
        case "/":
            return _Reply(_page(snapshot, service.unhealthy()), "text/html; charset=utf-8")
        case "/metrics":
            return _Reply(render_metrics(snapshot, service.counters).decode(), METRICS_TYPE)
        case "/healthz" | "/readyz":
            reasons = service.unhealthy() + (snapshot.unready if path == "/readyz" else [])
            if reasons:
                return _refusal(HTTPStatus.SERVICE_UNAVAILABLE, *reasons)
            doubt = why_unchecked(snapshot) if path == "/readyz" else ""
            return _Reply(f"ok\n{doubt}\n" if doubt else "ok\n")
        case "/plan/current" | "/plan/next":
            if plan := snapshot.plans[slot]:
                return _Reply(plan_json(plan), "application/json")
            return _refusal(HTTPStatus.NOT_FOUND, f"there is no {slot} plan")
    return _refusal(HTTPStatus.NOT_FOUND)


def _page(snapshot: Snapshot, unhealthy: list[str]) -> str:
    """Return the status page as HTML. Its templates load at the first request."""
    from planner.reports.page.page import StatusPage

    return StatusPage(
        site=snapshot.site.site,
        timezone=snapshot.site.timezone,
        now=snapshot.now,
        current=snapshot.plans["current"],
        next=snapshot.plans["next"],
        levels=snapshot.trails,
        solved=snapshot.solved,
        display=snapshot.site.display,
        history=snapshot.history,
        problems=[*unhealthy, *snapshot.problems],
    ).render()


class _Handler(BaseHTTPRequestHandler):
    """A _Handler answers GET and HEAD by `_route`, and refuses every method that would write."""

    server: "WebServer"
    timeout = CLIENT_SECONDS

    def do_GET(self) -> None:
        """Answer a request for a path. Its query is ignored."""
        path, _, _query = self.path.partition("?")
        try:
            reply = _route(path, self.server.service)
        except Exception:  # the client gets an answer, and the log gets the bug
            log.exception("Cannot serve %s", self.path)
            reply = _refusal(HTTPStatus.INTERNAL_SERVER_ERROR)
        self._reply(reply)

    def do_POST(self) -> None:
        self._reply(_refusal(HTTPStatus.METHOD_NOT_ALLOWED))

    do_HEAD = do_GET
    do_PUT = do_DELETE = do_PATCH = do_POST

    def _reply(self, reply: _Reply) -> None:
        """Send a reply, with its body unless the request was HEAD."""
        body = well_formed(reply.body).encode()
        self.send_response(reply.status)
        headers = {"Content-Type": reply.content_type, "Content-Length": str(len(body)), **HEADERS}
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def version_string(self) -> str:
        return "pump-planner"

    def log_message(self, format: str, *args: Any) -> None:
        log.debug("%s: %s", self.client_address[0], format % args)


class WebServer(socketserver.ThreadingTCPServer):
    """A WebServer holds its port from when it is made, and from `start` on serves each client on a thread."""

    allow_reuse_address = daemon_threads = True
    block_on_close = False
    request_queue_size = MAX_CLIENTS

    def __init__(self, settings: MetricsSettings, service: ServiceView) -> None:
        self.service = service
        self.address_family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
        self._clients: list[socket.socket] = []  # oldest first
        try:
            super().__init__((settings.host, settings.port), _Handler)
        except (OSError, UnicodeError, TypeError) as error:
            cause = f"cannot listen on {settings.host}:{settings.port}: {getattr(error, 'strerror', error)}"
            raise InputError(f"metrics: {cause}; name another metrics.port or metrics.host") from None

    @property
    def url(self) -> str:
        """Return the address of the port, without a path."""
        host, port, *_ = self.socket.getsockname()
        return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"

    def start(self) -> None:
        """Begin to answer requests."""
        Thread(target=self.serve_forever, args=[SHUTDOWN_POLL_SECONDS], name="http", daemon=True).start()

    def process_request(self, request: Any, client_address: Any) -> None:
        """Serve a client. The oldest makes room, so idle ones can neither fill memory nor block a scrape."""
        self._clients = [client for client in self._clients if client.fileno() >= 0]
        if len(self._clients) >= MAX_CLIENTS:
            with contextlib.suppress(OSError):
                self._clients.pop(0).shutdown(socket.SHUT_RDWR)
        self._clients.append(request)
        super().process_request(request, client_address)

    def handle_error(self, request: Any, client_address: Any) -> None:
        """Log a broken request at the level debug: it is the client's fault."""
        log.debug("A request from %s failed", client_address[0], exc_info=True)
