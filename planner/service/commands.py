"""Carries out commands from the control room, and keeps the outages, forces and limits that they declare."""

import json
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BaseModel, BeforeValidator, Field, StrictInt, StrictStr, ValidationError
from pydantic_core import to_jsonable_python

from planner.model.errors import InputError
from planner.model.simulator import ByName
from planner.model.state import Override, by_rank
from planner.planning.state.declared import lasts_past, why_unorderable, with_window
from planner.scenario.forces import (
    Ruling,
    caps_by_step,
    displacing,
    limit_kw,
    loads_kw,
    rooms_kw,
    rulings,
    strictest_limit,
)
from planner.scenario.horizon import MINUTE
from planner.service.mqtt.queues import Message
from planner.service.payloads import compact_json, local_time
from planner.service.store.documents import from_stored, to_stored
from planner.site.elements import LinkSection, PumpSection, WellSection
from planner.site.fields import suggest
from planner.site.schema import Site

MAX_COMMAND_BYTES = 4096
MAX_ID_LENGTH = 128
MAX_REMEMBERED_IDS = 5000
MAX_WINDOWS = 1000
KEEP_PAST_WINDOWS = timedelta(days=2)
PLAUSIBLE_YEARS = range(2000, 2200)


def _refuse_bare_date(value: Any) -> Any:
    """Refuse a date without a time, which would hide its hour. Seconds or milliseconds since 1970 pass."""
    if isinstance(value, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", value):
        raise ValueError("give the time of day too")
    return value


Moment = Annotated[datetime, BeforeValidator(_refuse_bare_date)]


class Command(BaseModel, extra="forbid", frozen=True, allow_inf_nan=False):
    """A Command is the JSON object that comes on the command topic."""

    id: Annotated[StrictStr, Field(min_length=1, max_length=MAX_ID_LENGTH)] | StrictInt
    issued_at: Moment
    action: Literal["replan", "outage", "restore", "force", "limit"]
    element: str | None = None
    start: Moment | None = Field(None, alias="from")
    until: Moment | None = None
    state: StrictInt | None = None
    flow_m3h: float | None = None
    max_kw: Annotated[float, Field(ge=0, strict=True)] | None = None


class Verdict(NamedTuple):
    """A Verdict answers a command. It has no id if the command had no usable one."""

    id: str | int | None
    accepted: bool
    message: str

    def to_json(self, store_trouble: str | None = None) -> str:
        """Return the payload for the topic command/result. It says so if the store could not be written."""
        answer = self._asdict()
        if self.accepted and store_trouble:
            warning = f"it is not stored ({store_trouble}), so send it again after a restart"
            answer |= {"message": f"{self.message}; {warning}", "stored": False}
        return compact_json(answer)


class Reports(NamedTuple):
    """These are the plant's reports, and a way to forget a trip that nothing renews."""

    tripped: Collection[str] = ()
    forget_trip: Callable[[str], bool] = lambda element: False
    others_kw: Callable[[datetime], ByName] = lambda moment: {}  # other load less generation, by station


NO_REPORTS = Reports()


class Commands:
    """Commands carries out each command once, and holds what the accepted ones have left in force."""

    def __init__(self, stored: str | None = None) -> None:
        data = json.loads(stored) if stored else {"windows": [], "ids": [], "replan": None}
        self.windows = from_stored(tuple[Override, ...], data["windows"])
        self.replan_cause: str | None = data["replan"]  # of a re-plan that is accepted and not yet made
        self._ids = dict.fromkeys(data["ids"])

    def dump(self) -> str:
        """Return the document that the store keeps."""
        windows = to_jsonable_python(to_stored(self.windows))  # this document spells UTC as Z
        return json.dumps({"windows": windows, "ids": list(self._ids), "replan": self.replan_cause})

    def carry_out(
        self, message: Message, site: Site, now: datetime, reports: Reports = NO_REPORTS
    ) -> Verdict:
        """Carry out a command, or reject it and change nothing."""
        data = {}
        try:
            data = _read_object(message.payload)
            command = _validate(data)
            self._check_is_new(command, message, site, now)
            answer = self._apply(command, site, now, reports)
        except InputError as error:
            return Verdict(_id_of(data), False, "; ".join(error.messages))
        self._ids[str(command.id)] = None
        if len(self._ids) > MAX_REMEMBERED_IDS:
            del self._ids[next(iter(self._ids))]
        return Verdict(command.id, True, answer)

    def rename(self, new_names: Mapping[str, str]) -> None:
        """Let the windows follow the elements that a reload has renamed."""
        self.windows = tuple(replace(w, element=new_names.get(w.element, w.element)) for w in self.windows)

    def _check_is_new(self, command: Command, message: Message, site: Site, now: datetime) -> None:
        """Refuse a command that is retained, repeated or stale, so that none is carried out twice."""
        if message.retained:
            raise InputError("a retained command is not carried out; publish it without the retain flag")
        if str(command.id) in self._ids:
            raise InputError("a command with this id was already carried out")
        age = (now - _instant(command.issued_at, site)).total_seconds()
        limit = site.mqtt.command_max_age_seconds
        if abs(age) > limit:
            side = "in the past" if age > 0 else "in the future"
            raise InputError(
                f"issued_at is {abs(age):.0f} s {side}, and the limit is {limit} s; check the clocks"
            )

    def _apply(self, command: Command, site: Site, now: datetime, reports: Reports) -> str:
        """Do what a command says, and return what was done in words."""
        if command.action != "force" and (command.state is not None or command.flow_m3h is not None):
            raise InputError('state and flow_m3h belong to the action "force"')
        if command.action != "limit" and command.max_kw is not None:
            raise InputError('max_kw belongs to the action "limit"')
        if command.action == "replan":
            self.replan_cause = f"command {command.id}"
            return "planning again"
        start = _instant(command.start, site) if command.start else now
        if command.action == "restore":
            return self._restore(command, max(start, now), site, now, reports)
        element = _element(command, site)
        window = _window(command, element, start, site, now)
        self._declare(window, now)
        held = f"limited to {window.max_kw:g} kW" if window.is_limit else "forced"
        doing = "out of service" if window.is_outage else held
        until = local_time(window.end, site.zone) if window.end else "it is restored"
        done = f"{element} is {doing} from {local_time(start, site.zone)} until {until}"
        if window.is_outage:
            return done
        if window.is_limit:
            return "; ".join([done, *self._effects_of_limit(window, max(start, now), site, reports)])
        if outage := self._outage_at(element, max(start, now), site, reports.tripped):
            return f"{done}, but {outage}, which outranks a force"
        return "; ".join([done, *self._giving_way(element, max(start, now), site, reports)])

    def _ruled_at(self, moment: datetime, site: Site, reports: Reports) -> tuple[dict[str, Ruling], ByName]:
        """Return the rulings on the links at a moment, and the caps that hold then."""
        trips = (Override(name, moment, None) for name in reports.tripped)
        holding = by_rank(each for each in (*site.overrides, *self.windows, *trips) if each.holds_at(moment))
        [caps_kw] = caps_by_step(site, (moment, moment + MINUTE), holding)
        return rulings(site, holding, rooms_kw(caps_kw, reports.others_kw(moment)), shares={}), caps_kw

    def _effects_of_limit(
        self, limit: Override, moment: datetime, site: Site, reports: Reports
    ) -> Iterator[str]:
        """Say in words what a new limit meets at a moment: a lower cap, forces, or load that cannot go."""
        station, (ruled, caps_kw) = limit.element, self._ruled_at(moment, site, reports)
        if caps_kw[station] < limit_kw(limit):
            yield f"a stricter cap of {caps_kw[station]:g} kW holds at first"
        for name, (_, asked, granted) in ruled.items():
            if granted != asked and site.links[name].power_station == station:
                yield f"the force on {name} gives way, to {site.setting_text(name, granted)}"
        least = {name: link.nearest_setting(0) for name, link in site.links.items()}
        least |= {name: min(least[name], ruling.granted) for name, ruling in ruled.items()}
        least_kw = loads_kw(site, least, shares={})[station] + reports.others_kw(moment).get(station, 0.0)
        if least_kw > limit_kw(limit):
            yield f"it cannot be kept, since no order brings the meter below {least_kw:g} kW"

    def _giving_way(self, element: str, moment: datetime, site: Site, reports: Reports) -> Iterator[str]:
        """Say in words what gives way at a moment: an element's new force, or earlier ones to it."""
        ruled, _ = self._ruled_at(moment, site, reports)
        for name, (_, asked, granted) in ruled.items():
            left = site.setting_text(name, granted)
            if granted != asked and name == element:
                yield f"the cap of {site.links[name].power_station} holds it at {left}"
            elif granted != asked and element in displacing(site, ruled, name):
                yield f"the earlier force on {name} gives way, to {left}"

    def _declare(self, window: Override, now: datetime) -> None:
        """Add a window. Those that are over make room, but none that lasts."""
        windows = with_window(self.windows, window)
        if sum(lasts_past(held, now) for held in windows) > MAX_WINDOWS:
            raise InputError(f"{MAX_WINDOWS} windows are declared already; restore some")
        since = now - KEEP_PAST_WINDOWS if len(windows) <= MAX_WINDOWS else now
        self.windows = tuple(held for held in windows if lasts_past(held, since))

    def _outage_at(self, element: str, moment: datetime, site: Site, trips: Collection[str]) -> str | None:
        """Say in words what keeps an element out of service at a moment, if anything does."""
        if element in trips:
            return f"{element} reports that it is unavailable"
        names = element, site.links[element].power_station if element in site.links else None
        for origin, windows in (("a command", self.windows), ("the site file", site.overrides)):
            for window in windows:
                if window.is_outage and window.element in names and window.holds_at(moment):
                    return f"{origin} keeps {window.element} out of service"
        return None

    def _restore(
        self, command: Command, moment: datetime, site: Site, now: datetime, reports: Reports
    ) -> str:
        """End an element's windows at `moment`, drop those that would begin later, and say what remains.

        The site file need not have the element any more.
        """

        def ends(window: Override) -> bool:
            return window.element == command.element and lasts_past(window, moment)

        if command.until:
            raise InputError('until: a restore has no end; give "from" for a later one')
        element = command.element or ""
        forgotten = moment == now and reports.forget_trip(element)
        if not (forgotten or any(map(ends, self.windows))):
            _element(command, site)
            remedy = "; one in the site file is removed there" if any(map(ends, site.overrides)) else ""
            kinds = "an outage or a limit" if element in site.power_stations else "an outage"
            raise InputError(f"no command has declared {kinds} of {element} that lasts{remedy}")
        only_limits = not forgotten and all(window.is_limit for window in filter(ends, self.windows))
        ended = (replace(window, end=moment) if ends(window) else window for window in self.windows)
        self.windows = tuple(window for window in ended if lasts_past(window, window.start))
        when = local_time(moment, site.zone)
        remains = self._outage_at(element, moment, site, () if forgotten else reports.tripped)
        if limit := strictest_limit((each for each in site.overrides if each.holds_at(moment)), element):
            remains = remains or f"the site file limits it to {limit.max_kw:g} kW"
        if remains:
            return f"what commands have declared for {element} ends at {when}, but {remains}"
        return f"{element} is {'no longer limited' if only_limits else 'back in service'} from {when}"


def _read_object(payload: bytes) -> dict[str, Any]:
    """Return the JSON object in a payload, or raise an InputError."""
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
    """Return the command, or raise an InputError with the first fault of each key."""
    try:
        return Command.model_validate(data)
    except ValidationError as error:
        causes: dict[str | int, str] = {}
        for fault in error.errors():
            key = fault["loc"][0] if fault["loc"] else "command"
            causes.setdefault(key, f"{key}: {fault['msg'].removeprefix('Value error, ').lower()}")
        raise InputError(*sorted(causes.values())) from None


def _id_of(data: dict[str, Any]) -> str | int | None:
    """Return the id of a rejected command, if it is fit to be sent back."""
    found = data.get("id")
    return found if isinstance(found, str | int) and len(str(found)) <= MAX_ID_LENGTH else None


def _instant(moment: datetime, site: Site) -> datetime:
    """Return a command's time in UTC. One without an offset is on the site's clock."""
    if moment.year not in PLAUSIBLE_YEARS:
        raise InputError(f"{moment.isoformat()} is not a plausible time")
    return site.instant(moment)


def _element(command: Command, site: Site) -> str:
    """Return the element that a command names: only links are forced, and only power stations limited."""
    names = [] if command.action == "limit" else list(site.links)
    if command.action != "force":
        names += site.power_stations
    if command.element is None:
        raise InputError(f'element: "{command.action}" needs one')
    if command.action == "limit" and command.element in (*site.links, *site.drives):
        station = (site.links.get(command.element) or site.drives[command.element]).power_station
        remedy = f'name "{station}"' if station else f"give {command.element} one in the site file"
        raise InputError(f'element: "limit" applies to a power station; {remedy}')
    # A power station with an automatic pump can be limited, and so restored.
    is_of_limit = command.action in ("limit", "restore") and command.element in site.power_stations
    if not is_of_limit and (cause := why_unorderable(site, command.element)):
        raise InputError(f"element: {cause}")
    if command.element not in names:
        cause = f'"{command.action}" does not apply to "{command.element}"'
        raise InputError(f"element: {cause}; {suggest(command.element, names)}")
    return command.element


def _window(command: Command, element: str, start: datetime, site: Site, now: datetime) -> Override:
    """Return the window that an outage, a force or a limit declares."""
    end = _instant(command.until, site) if command.until else None
    if end and end <= max(start, now):
        raise InputError("until: it must lie after from, and in the future")
    if command.action == "outage":
        return Override(element, start, end)
    if command.action == "limit":
        if command.max_kw is None:
            raise InputError(f"to limit {element}, give max_kw, the most metered load")
        return Override(element, start, end, max_kw=command.max_kw)
    link, is_pump = site.links[element], element in site.pumps
    setting, other = (command.state, command.flow_m3h) if is_pump else (command.flow_m3h, command.state)
    if setting is None or other is not None or setting < 0 or link.nearest_force(setting) != setting:
        raise InputError(f"to force {element}, give {_settings_of(link)}")
    return Override(element, start, end, command.state or 0, command.flow_m3h or 0.0, forced=True)


def _settings_of(link: LinkSection) -> str:
    """Say in words what a link can be forced to."""
    if isinstance(link, PumpSection):
        return f"state, from 0 to {len(link.states) - 1}"
    if isinstance(link, WellSection) and link.levels_m3h:
        return f"flow_m3h, one of {', '.join(f'{flow:g}' for flow in sorted({0, *link.levels_m3h}))}"
    low, high = link.range_m3h
    if link.nearest_force(low / 2) < low:  # a fixed well, which can be throttled
        low = 0
    flows = f"{high:g}" if low == high else f"from {low:g} to {high:g}"
    return f"flow_m3h, 0 or {flows}" if low else f"flow_m3h, {flows}"
