"""Commands from the control room, and the outages that they declare."""

import json
import logging
import re
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictInt,
    StrictStr,
    TypeAdapter,
    ValidationError,
)

from planner.model.errors import InputError
from planner.model.state import Override
from planner.service.mqtt.inbox import Message
from planner.site.fields import suggest
from planner.site.schema import Site

log = logging.getLogger(__name__)

MAX_COMMAND_BYTES = 4096
MAX_ID_LENGTH = 128
MAX_REMEMBERED_IDS = 5000
MAX_WINDOWS = 1000
_WINDOWS = TypeAdapter(tuple[Override, ...])


def _moment(value: Any) -> Any:
    """Seconds and milliseconds since 1970 are taken too, but a bare date would hide its hour."""
    if isinstance(value, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", value):
        raise ValueError("give the time of day too")
    return value


Moment = Annotated[datetime, BeforeValidator(_moment)]


class Command(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    id: Annotated[StrictStr, Field(min_length=1, max_length=MAX_ID_LENGTH)] | StrictInt
    issued_at: Moment
    action: Literal["replan", "outage", "restore", "force"]
    element: str | None = None
    start: Moment | None = Field(None, alias="from")
    until: Moment | None = None
    state: StrictInt | None = None
    flow_m3h: float | None = None


class Verdict(NamedTuple):
    id: str | int | None
    accepted: bool
    message: str


class Commands:
    def __init__(self, stored: str | None = None) -> None:
        data = json.loads(stored) if stored else {"windows": [], "ids": [], "replan": None}
        self.windows = _WINDOWS.validate_python(data["windows"])
        self.replan: str | None = data["replan"]  # the cause of one that is accepted and not yet made
        self._ids = dict.fromkeys(data["ids"])

    def dump(self) -> str:
        windows = _WINDOWS.dump_python(self.windows, mode="json")
        return json.dumps({"windows": windows, "ids": list(self._ids), "replan": self.replan})

    def carry_out(self, message: Message, site: Site, now: datetime) -> Verdict:
        data = None
        try:
            data = _read_object(message.payload)
            command = _validate(data)
            self._check_is_new(command, message, site, now)
            answer = self._apply(command, site, now)
        except InputError as error:
            return Verdict(_id_of(data), False, "; ".join(error.messages))
        self._ids[str(command.id)] = None
        if len(self._ids) > MAX_REMEMBERED_IDS:
            del self._ids[next(iter(self._ids))]
        return Verdict(command.id, True, answer)

    def windows_for(self, site: Site) -> tuple[Override, ...]:
        """Those that still make sense: a reload may have removed an element or a state."""
        return tuple(window for window in self.windows if _fits(window, site))

    def _check_is_new(self, command: Command, message: Message, site: Site, now: datetime) -> None:
        if message.retained:
            raise InputError("a retained command is not carried out; publish it without the retain flag")
        if str(command.id) in self._ids:
            raise InputError("a command with this id was already carried out")
        age, limit = (
            (now - _instant(command.issued_at, site)).total_seconds(),
            site.mqtt.command_max_age_seconds,
        )
        if abs(age) > limit:
            side = "in the past" if age > 0 else "in the future"
            raise InputError(
                f"issued_at is {abs(age):.0f} s {side}, and the limit is {limit} s; check the clocks"
            )

    def _apply(self, command: Command, site: Site, now: datetime) -> str:
        if command.action != "force" and (command.state, command.flow_m3h) != (None, None):
            raise InputError('state and flow_m3h belong to the action "force"')
        if command.action == "replan":
            self.replan = f"command {command.id}"
            return "planning again"
        element = _element(command, site)
        start = _instant(command.start, site) if command.start else now
        if command.action == "restore":
            return self._restore(element, max(start, now), command, site)
        window = _window(command, element, start, site, now)
        recent = [held for held in self.windows if held.end is None or held.end > now - timedelta(days=2)]
        if len(recent) >= MAX_WINDOWS:
            raise InputError(f"{MAX_WINDOWS} windows are declared already; restore some")
        self.windows = (*recent, window)
        doing = "forced" if command.action == "force" else "out of service"
        until = _local(window.end, site) if window.end else "it is restored"
        return f"{element} is {doing} from {_local(start, site)} until {until}"

    def _restore(self, element: str, moment: datetime, command: Command, site: Site) -> str:
        def ends(window: Override) -> bool:
            return window.element == element and (window.end is None or window.end > moment)

        if command.until:
            raise InputError('until: a restore has no end; give "from" for a later one')
        if not any(map(ends, self.windows)):
            remedy = "; one in the site file is removed there" if any(map(ends, site.overrides)) else ""
            raise InputError(f"no command has declared an outage of {element} that lasts{remedy}")
        ended = (replace(window, end=moment) if ends(window) else window for window in self.windows)
        self.windows = tuple(window for window in ended if window.end is None or window.start < window.end)
        return f"{element} is back in service from {_local(moment, site)}"


def _read_object(payload: bytes) -> dict[str, Any]:
    if len(payload) > MAX_COMMAND_BYTES:
        raise InputError(f"the command has {len(payload)} bytes, and the limit is {MAX_COMMAND_BYTES}")
    try:
        data = json.loads(payload)
    except (ValueError, RecursionError):
        data = None
    if not isinstance(data, dict):
        raise InputError("a command is a JSON object with id, issued_at and action")
    return data


def _validate(data: dict[str, Any]) -> Command:
    try:
        return Command.model_validate(data)
    except ValidationError as error:
        faults = {
            str(next(iter(fault["loc"]), "command")): fault["msg"] for fault in reversed(error.errors())
        }
        causes = (f"{key}: {cause.removeprefix('Value error, ').lower()}" for key, cause in faults.items())
        raise InputError(*sorted(causes)) from None


def _id_of(data: dict[str, Any] | None) -> str | int | None:
    found = data.get("id") if data else None
    return found if isinstance(found, str | int) and len(str(found)) <= MAX_ID_LENGTH else None


def _instant(moment: datetime, site: Site) -> datetime:
    if not 2000 <= moment.year < 2200:
        raise InputError(f"{moment.isoformat()} is not a plausible time")
    return site.instant(moment).astimezone(UTC)


def _local(moment: datetime, site: Site) -> str:
    return moment.astimezone(site.zone).isoformat(timespec="seconds")


def _element(command: Command, site: Site) -> str:
    names = [*site.pumps, *site.wells, *site.transfers]
    if command.action != "force":
        names += site.power_stations
    if command.element is None:
        raise InputError(f'element: "{command.action}" needs one')
    if command.element not in names:
        cause = f'"{command.action}" does not apply to "{command.element}"'
        raise InputError(f"element: {cause}; {suggest(command.element, names)}")
    return command.element


def _window(command: Command, element: str, start: datetime, site: Site, now: datetime) -> Override:
    end = _instant(command.until, site) if command.until else None
    if end and end <= max(start, now):
        raise InputError("until: it must lie after from, and in the future")
    window = Override(element, start, end, command.state or 0, command.flow_m3h or 0.0)
    if command.action == "force":
        if element in site.pumps:
            wanted = f"state, from 0 to {len(site.pumps[element].states) - 1}"
            given = command.state is not None and command.flow_m3h is None
        else:
            wanted = f"flow_m3h, from 0 to {_most_flow_m3h(element, site):g}"
            given = command.flow_m3h is not None and command.state is None
        if not (given and _fits(window, site)):
            raise InputError(f"to force {element}, give {wanted}")
    return window


def _most_flow_m3h(element: str, site: Site) -> float:
    section = site.wells.get(element) or site.transfers[element]
    return section.range_m3h[1]


def _fits(window: Override, site: Site) -> bool:
    if window.element in site.pumps:
        return 0 <= window.state < len(site.pumps[window.element].states)
    if window.element in site.wells or window.element in site.transfers:
        return 0 <= window.flow_m3h <= _most_flow_m3h(window.element, site)
    return window.element in site.power_stations
