"""Works out where the broker is, and how the service proves who it is."""

import codecs
import hashlib
import os
import socket
import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from planner.model.errors import InputError, explain_os_error
from planner.site.settings import MqttSettings, TlsSettings

PASSWORD_CREDENTIAL = "mqtt-password"
PASSWORD_VARIABLE = "PUMP_PLANNER_MQTT_PASSWORD"
MAX_PASSWORD_BYTES = 65535
MAX_CLIENT_ID_LENGTH = 23  # every broker takes this many letters and digits


@dataclass(frozen=True, kw_only=True)
class Endpoint:
    """An Endpoint is all that a connection needs. Two are equal if one's connection serves for the other."""

    host: str
    port: int
    prefix: str  # of the service's own topics
    client_id: str
    plan_client_id: str | None = None  # without it, the plans have no connection of their own
    read_back: bool | None = None  # None: unless the service may not read
    protocol: str = "auto"
    keepalive_seconds: int = 30
    username: str | None = None
    password: bytes | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None  # never equal, so that a reload takes up renewed certificates
    subscriptions: tuple[tuple[str, int], ...] = ()  # filter and QoS
    # For a filter that the broker may refuse, the filters that bring the same messages.
    alternatives: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    @property
    def place(self) -> tuple[str, int, str]:
        """Return where the service's topics are: on which broker, and under which prefix."""
        return self.host, self.port, self.prefix

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


def make_endpoint(settings: MqttSettings, site: str, store: Path) -> Endpoint:
    """Return a site's endpoint. It reads the password and certificates, so that a fault shows at once."""
    client_id, prefix = settings.client_id or _client_id(store), settings.prefix or f"pump-planner/{site}"
    # The broker's rules may depend on an id that is chosen, or is in the topics. Then no other is made up.
    plan_client_id = None if settings.client_id or client_id in prefix else _client_id(store / "plans")
    return Endpoint(
        host=settings.host,
        port=settings.broker_port,
        prefix=prefix,
        client_id=client_id,
        plan_client_id=settings.plan_client_id or plan_client_id,
        read_back=settings.read_back,
        protocol=settings.protocol,
        keepalive_seconds=settings.keepalive_seconds,
        username=settings.username,
        password=_password(settings) if settings.username else None,
        tls=_tls_context(settings.tls) if settings.tls else None,
    )


def _client_id(store: Path) -> str:
    """Return a client id for this machine and store.

    It is the same after a restart, so that the broker drops the old connection before it takes the new one.
    It differs between instances, which would else evict each other.
    """
    place = os.fsencode(f"{socket.gethostname()}:{store.absolute()}")
    return f"pumpplanner{hashlib.sha256(place).hexdigest()}"[:MAX_CLIENT_ID_LENGTH]


def _password(settings: MqttSettings) -> bytes | None:
    """Return the password from where the settings say, else from systemd, else from the usual variable."""
    if settings.password_file:
        return _read_password(settings.password_file, "mqtt.password_file")
    if settings.password_env:
        if settings.password_env not in os.environ:
            # Not quoted: people put the password itself here.
            raise InputError("mqtt.password_env: no environment variable has that name; set it")
        return os.fsencode(os.environ[settings.password_env])
    if folder := os.environ.get("CREDENTIALS_DIRECTORY"):
        credential = Path(folder, PASSWORD_CREDENTIAL)
        if credential.exists() and (password := _read_password(credential, "the systemd credential")):
            return password
    return os.fsencode(os.environ.get(PASSWORD_VARIABLE, "")) or None


def _read_password(path: Path, origin: str) -> bytes:
    """Return the password in a file, without a byte-order mark or a line end."""
    with explain_os_error(f"{origin}: cannot read {path}"), path.open("rb") as file:
        password = file.read(MAX_PASSWORD_BYTES + 1)
    if len(password) > MAX_PASSWORD_BYTES:
        raise InputError(f"{origin}: {path} is too long for a password")
    return password.removeprefix(codecs.BOM_UTF8).rstrip(b"\r\n")


def _tls_context(tls: TlsSettings | bool) -> ssl.SSLContext:
    """Return a context that verifies the broker. A bare `tls: true` trusts the system's authorities."""
    settings = tls if isinstance(tls, TlsSettings) else TlsSettings()
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
    except OSError as error:
        raise InputError(f"mqtt.tls.ca_file: cannot use {settings.ca_file}: {_cause(error)}") from None
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    # Python 3.13 sets this flag, which refuses an authority made as mosquitto-tls(7) says: it has no key
    # usage. The chain, the dates and the host's name are checked without it.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if settings.cert_file:
        try:
            # Without a password OpenSSL would wait for one on the terminal.
            context.load_cert_chain(settings.cert_file, settings.key_file, password=b"")
        except OSError as error:
            files = " with ".join(str(path) for path in (settings.cert_file, settings.key_file) if path)
            raise InputError(f"mqtt.tls.cert_file: cannot use {files}: {_cause(error)}") from None
    return context


def _cause(error: OSError) -> str:
    if isinstance(error, ssl.SSLError):
        return "a certificate and its own key are needed, in PEM and without a passphrase"
    return str(error.strerror)
