"""The read-only HTTP port: metrics, health, the plans and the page."""

import contextlib
import logging
import socket
import socketserver
import threading
from collections.abc import Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any, NamedTuple, Protocol

from planner.model.errors import InputError
from planner.service.counters import Counters
from planner.service.metrics import render_metrics
from planner.service.publisher import compact_json
from planner.service.snapshot import Snapshot
from planner.site.settings import MetricsSettings

log = logging.getLogger(__name__)

MAX_CLIENTS = 64
CLIENT_SECONDS = 10
HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
    "Allow": "GET, HEAD",
}


class Shown(Protocol):
    counters: Counters

    @property
    def snapshot(self) -> Snapshot: ...

    def unhealthy(self) -> list[str]: ...


class Reply(NamedTuple):
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: HTTPStatus = HTTPStatus.OK


def _refusal(status: HTTPStatus, *reasons: str) -> Reply:
    return Reply("".join(f"{line}\n" for line in reasons or [status.phrase]).encode(), status=status)


def _check(reasons: list[str]) -> Reply:
    return _refusal(HTTPStatus.SERVICE_UNAVAILABLE, *reasons) if reasons else Reply(b"ok\n")


def _metrics(service: Shown) -> Reply:
    return Reply(
        render_metrics(service.snapshot, service.counters), "text/plain; version=0.0.4; charset=utf-8"
    )


def _plan(service: Shown, slot: str) -> Reply:
    if plan := service.snapshot.plans[slot]:
        return Reply(compact_json(plan.to_dict()).encode(), "application/json")
    return _refusal(HTTPStatus.NOT_FOUND, f"there is no {slot} plan")


def _page(service: Shown) -> Reply:
    from planner.reports.page.page import render_page

    snapshot = service.snapshot
    page = render_page(
        site=snapshot.site.site,
        timezone=snapshot.site.timezone,
        now=snapshot.now,
        current=snapshot.plans["current"],
        next=snapshot.plans["next"],
        levels=snapshot.trails,
        starts_m3=snapshot.starts_m3,
        history=snapshot.history,
        problems=[*service.unhealthy(), *snapshot.problems],
    )
    return Reply(page.encode(), "text/html; charset=utf-8")


ROUTES: dict[str, Callable[[Shown], Reply]] = {
    "/": _page,
    "/metrics": _metrics,
    "/healthz": lambda service: _check(service.unhealthy()),
    "/readyz": lambda service: _check(service.unhealthy() + service.snapshot.unready()),
    "/plan/current": lambda service: _plan(service, "current"),
    "/plan/next": lambda service: _plan(service, "next"),
}


class _Handler(BaseHTTPRequestHandler):
    server: "WebServer"
    timeout = CLIENT_SECONDS

    def do_GET(self) -> None:
        route = ROUTES.get(self.path.partition("?")[0])
        try:
            reply = route(self.server.service) if route else _refusal(HTTPStatus.NOT_FOUND)
        except Exception:  # the client gets an answer, and the log gets the bug
            log.exception("Cannot serve %s", self.path)
            reply = _refusal(HTTPStatus.INTERNAL_SERVER_ERROR)
        self._reply(reply)

    def do_POST(self) -> None:
        self._reply(_refusal(HTTPStatus.METHOD_NOT_ALLOWED))

    do_HEAD = do_GET
    do_PUT = do_DELETE = do_PATCH = do_POST

    def _reply(self, reply: Reply) -> None:
        self.send_response(reply.status)
        described = {"Content-Type": reply.content_type, "Content-Length": str(len(reply.body))}
        for name, value in (described | HEADERS).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(reply.body)

    def version_string(self) -> str:
        return "pump-planner"

    def log_message(self, format: str, *args: Any) -> None:
        log.debug("%s: %s", self.client_address[0], format % args)


class WebServer(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    block_on_close = False
    request_queue_size = MAX_CLIENTS
    service: Shown

    def __init__(self, settings: MetricsSettings) -> None:
        self.address_family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
        self._clients: dict[socket.socket, None] = {}
        try:
            super().__init__((settings.host, settings.port), _Handler)
        except (OSError, UnicodeError, TypeError) as error:
            cause = f"cannot listen on {settings.host}:{settings.port}: {getattr(error, 'strerror', error)}"
            raise InputError(f"metrics: {cause}; name another metrics.port or metrics.host") from None

    @property
    def url(self) -> str:
        host, port = self.socket.getsockname()[:2]
        return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"

    def start(self, service: Shown) -> None:
        self.service = service
        threading.Thread(target=self.serve_forever, args=[0.1], name="http", daemon=True).start()

    def process_request(self, request: Any, client_address: Any) -> None:
        """The oldest client makes room, so that idle ones can neither use up memory nor shut out a scrape."""
        self._clients = {client: None for client in self._clients if client.fileno() >= 0}
        if len(self._clients) >= MAX_CLIENTS:
            oldest = next(iter(self._clients))
            del self._clients[oldest]
            with contextlib.suppress(OSError):
                oldest.shutdown(socket.SHUT_RDWR)
        self._clients[request] = None
        super().process_request(request, client_address)

    def handle_error(self, request: Any, client_address: Any) -> None:
        log.debug("A request from %s failed", client_address[0], exc_info=True)
