"""Defines the sections that say how the planner runs: when to plan, the broker, HTTP port, store and log."""

import os
from datetime import time
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from planner.site.fields import Count, NonNegative, Positive, Section, context_of, lower
from planner.site.times import MINUTES_A_DAY, ClockTime

MQTT_PORT = 1883
MQTT_TLS_PORT = 8883


def _check_host(host: str) -> str:
    if "/" in host or "@" in host or host.count(":") == 1:
        raise ValueError("give only the host's name or address; port, tls and username are keys of their own")
    if not host or not host.isprintable() or " " in host:
        raise ValueError("not a host; write a name or an address such as 127.0.0.1")
    return host.strip("[]")


def _find_credential(path: Path, info: ValidationInfo) -> Path:
    """Return where a secret's file is. The folder in which systemd hands secrets over comes first."""
    credentials = os.environ.get("CREDENTIALS_DIRECTORY")
    if credentials and os.path.exists(Path(credentials, path)):  # noqa: PTH110 - never raises
        return Path(credentials, path)
    return context_of(info).folder / path


Host = Annotated[str, AfterValidator(_check_host)]
CredentialPath = Annotated[Path, AfterValidator(_find_credential)]


class TlsSettings(Section):
    """This section names the certificates for a TLS connection to the broker."""

    ca_file: CredentialPath | None = Field(
        default=None,
        description="The authority that signed the broker's certificate; the system's by default.",
    )
    cert_file: CredentialPath | None = Field(default=None, description="The client certificate, in PEM.")
    key_file: CredentialPath | None = Field(default=None, description="Its key, unless cert_file holds it.")

    @model_validator(mode="after")
    def _key_needs_certificate(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("key_file is given without its certificate; add cert_file")
        return self


class MqttSettings(Section):
    """This section names the broker, and says what is published and accepted there."""

    host: Host = Field(default="127.0.0.1", description="The broker's name or address.")
    port: int | None = Field(default=None, ge=1, le=65535, description="1883 by default, or 8883 with tls.")
    prefix: str | None = Field(
        default=None, description="What all topics start with; pump-planner/<site> by default."
    )
    client_id: str | None = Field(
        default=None,
        min_length=1,
        max_length=200,
        description="By default unique to the machine and the store.",
    )
    plan_client_id: str | None = Field(
        default=None,
        min_length=1,
        max_length=200,
        description="For the plans' own connection. If only client_id is set, there is no such connection.",
    )
    protocol: Literal["auto", "5", "3.1.1"] = Field(
        default="auto", description="auto tries MQTT 5 and falls back to 3.1.1."
    )
    keepalive_seconds: int = Field(
        default=30,
        ge=2,
        le=3600,
        description="Also how long the broker may take to acknowledge a small message.",
    )
    username: str | None = Field(
        default=None, min_length=1, max_length=1000, description="The user at the broker."
    )
    password_file: CredentialPath | None = Field(default=None, description="A file that holds the password.")
    password_env: str | None = Field(
        default=None, description="An environment variable that holds the password."
    )
    tls: TlsSettings | bool = Field(
        default=False, description="true, or the certificates to use. Always verified."
    )
    setpoints: bool = Field(
        default=False, description="Publish each element's setpoint. Needs a levels input."
    )
    schedules: bool = Field(default=False, description="Publish each element's changes of state.")
    plan_encoding: Annotated[Literal["json", "gzip"], BeforeValidator(lower)] = Field(
        default="json", description="gzip packs the plans' JSON, for a broker with a small limit on size."
    )
    read_back: bool | None = Field(
        default=None,
        description="Count a plan only once it is read back. By default, if the service may read.",
    )
    commands: bool = Field(
        default=False, description="Accept replan, outage, force and restore on the command topic."
    )
    command_max_age_seconds: int = Field(
        default=300, ge=1, le=86400, description="A command issued longer ago than this is refused."
    )

    @field_validator("protocol", mode="before")
    @classmethod
    def _version_as_text(cls, value: Any) -> Any:
        return "5" if value in (5, "5.0") else value

    @field_validator("tls", mode="plain", json_schema_input_type=TlsSettings | bool)
    @classmethod
    def _switch_or_section(cls, value: Any, info: ValidationInfo) -> TlsSettings | bool:
        """Read `tls` as a switch or a section. A union would report each fault once for each member."""
        switches = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
        if isinstance(value, bool | str) and str(value).lower() in switches:
            return switches[str(value).lower()]
        if not isinstance(value, dict | TlsSettings):
            raise ValueError("write true, false, or the keys ca_file, cert_file and key_file")
        return TlsSettings.model_validate(value, context=info.context)

    @field_validator("prefix")
    @classmethod
    def _plain_prefix(cls, prefix: str | None) -> str | None:
        """Return the prefix without a last slash, and refuse one under which no client may publish."""
        if prefix is None:
            return None
        prefix = prefix.rstrip("/")
        if not 0 < len(prefix) <= 200 or not prefix.isprintable() or prefix[0] == "$":
            raise ValueError("not a topic that a client may publish under; write one such as water/planner")
        if "+" in prefix or "#" in prefix:
            raise ValueError("a prefix cannot hold the wildcards + and #; remove them")
        return prefix

    @model_validator(mode="after")
    def _password_needs_user(self) -> Self:
        if self.password_file and self.password_env:
            raise ValueError("password_file and password_env are both given; keep one")
        if (self.password_file or self.password_env) and not self.username:
            raise ValueError("a password is given without its user; add username")
        return self

    @property
    def broker_port(self) -> int:
        """Return the port that was given, or the usual one with or without TLS."""
        return self.port or (MQTT_TLS_PORT if self.tls else MQTT_PORT)


class MetricsSettings(Section):
    """This section sets the HTTP port for metrics, health and the status page."""

    host: Host = Field(
        default="127.0.0.1", description="The address on which metrics and the page are served."
    )
    port: int = Field(default=9815, ge=0, le=65535, description="0 takes a free port, which the log names.")


class StoreSettings(Section):
    """This section limits how much the store keeps."""

    retention_days: int = Field(default=400, ge=2, le=36500, description="How long past plans are kept.")
    max_megabytes: int = Field(
        default=1000, ge=1, le=10**6, description="Past this size the oldest plans go sooner."
    )


class LoggingSettings(Section):
    """This section says what the service logs, and how."""

    level: Annotated[Literal["debug", "info", "warning", "error"], BeforeValidator(lower)] = Field(
        default="info", description="The least severe messages that are logged."
    )
    format: Annotated[Literal["text", "json"], BeforeValidator(lower)] = Field(
        default="text", description="Lines of text, or one JSON object a line."
    )


class ServiceSettings(Section):
    """ServiceSettings holds the top-level keys that only the running service reads."""

    mqtt: MqttSettings = Field(default_factory=MqttSettings, description="The broker and its topics.")
    metrics: MetricsSettings = Field(default_factory=MetricsSettings, description="The HTTP port.")
    store: StoreSettings = Field(default_factory=StoreSettings, description="What the store keeps.")
    logging: LoggingSettings = Field(default_factory=LoggingSettings, description="The service's log.")
    state_dir: Path | None = Field(
        default=None,
        description="The store's folder: under $STATE_DIRECTORY where that is set, else beside the site file."
        ' By default $STATE_DIRECTORY itself, or "state".',
    )


class ScheduleSettings(Section):
    """This section says when the next day's plan is made."""

    plan_at: ClockTime = Field(
        default=time(14), description="Local time at which the next day's plan is made and published."
    )


class ReplanSettings(Section):
    """This section says when the rest of the day is planned again."""

    drift_percent: Annotated[Positive, Field(le=100)] | None = Field(
        default=5.0,
        description="Plan again when a level is this far from the plan, in percent of the reservoir's "
        "capacity. null turns it off.",
    )
    drift_m3: Positive | None = Field(
        default=None, description="The same as one volume for all reservoirs. It wins over drift_percent."
    )
    every_minutes: Annotated[Positive, Field(ge=1)] | None = Field(
        default=None, description="Also look for a better plan at this interval."
    )
    min_saving_percent: Annotated[NonNegative, Field(le=100)] = Field(
        default=1.0,
        description="A schedule that still holds is replaced only to save more than this share of the "
        "cost of the day's remaining pumping.",
    )
    min_gap_minutes: Annotated[NonNegative, Field(le=MINUTES_A_DAY)] = Field(
        default=5.0, description="The least time between two re-plans that levels or feedback cause."
    )
    time_limit_seconds: Positive = Field(
        default=10.0,
        description="The time in which a new plan for the current day is due, all its searches together, "
        "if below the solver's.",
    )

    def drift_limit_m3(self, capacity_m3: float) -> float | None:
        """Return how far a reservoir may be from the plan before a re-plan, or None for any distance."""
        if self.drift_m3 is not None or self.drift_percent is None:
            return self.drift_m3
        return capacity_m3 * self.drift_percent / 100


class ForecastSettings(Section):
    """This section says whether demand is given or forecast from the past."""

    demand: Literal["input", "past"] = Field(
        default="input",
        description="input: the demand input is a forecast. past: it is meter history, and the forecast "
        "is made from it by weekday and hour.",
    )
    weeks: Annotated[Count, Field(ge=1, le=52)] = Field(
        default=6, description="Weeks of history behind a forecast from the past."
    )


class PlanningSettings(Section):
    """PlanningSettings holds the top-level keys that say when and from what plans are made."""

    schedule: ScheduleSettings = Field(default_factory=ScheduleSettings, description="When to plan.")
    replan: ReplanSettings = Field(
        default_factory=ReplanSettings, description="When to plan the rest of the day again."
    )
    forecast: ForecastSettings = Field(
        default_factory=ForecastSettings, description="Where the demand forecast comes from."
    )
