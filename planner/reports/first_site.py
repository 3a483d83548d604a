"""Words the parts of the site file that `init` writes for a model, with what was found as comments."""

import json
import re
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import PurePath

import yaml

from planner.hydraulics.description import Network
from planner.model.units import FLOWS, Display, Unit, number
from planner.reports.model_words import (
    breach_clauses,
    demand_accounts,
    model_summary,
    named,
    price_account,
    pump_account,
    switched_by,
    tank_range,
)
from planner.scenario.first_limits import CUT_OFF_M, FirstLimits
from planner.scenario.model_clock import distinct_days
from planner.site.fields import MAX_NAME_LENGTH
from planner.site.hydraulics import DEFAULT

WIDTH = 110
COMMENT_COLUMN = 34
MOST_SUGGESTED = 10  # optional lines of one kind
# The unit to show flows in, by the model's flow units. Any other is shown in m3/h, or in gpm.
_FLOW_ENDINGS = {"LPS": "ls", "LPM": "ls", "MLD": "mld", "CMD": "m3d", "MGD": "mgd", "CFS": "cfs"}


def site_parts(limits: FirstLimits, model_name: str) -> dict[str, object]:
    """Return the text for each placeholder of the template."""
    network, level = limits.network, limits.level.label
    flow = FLOWS[_FLOW_ENDINGS.get(network.flow_units, "gpm" if network.has_us_units else "m3h")]
    volume = "MG" if network.has_us_units else "m3"
    display = Display(flow=flow, level=limits.level, pressure=limits.pressure)
    heading = [f"This site is planned on {model_name}: {model_summary(network)}.", *findings(limits)]
    name = re.sub(r"[\W_]+", "-", PurePath(model_name).stem).strip("-")[:MAX_NAME_LENGTH]
    return {
        "heading": "\n#\n".join("\n".join(_paragraph(text)) for text in heading),
        "site": _scalar(name or "my-site"),
        "start": limits.start,
        "plan_minutes": limits.plan_minutes,
        "display": f"{{volume: {volume}, flow: {flow.label}, level: {level}}}",
        "level": level,
        "hydraulics": "\n".join(_hydraulics(limits, model_name)),
        "reservoirs": "\n".join(_tanks(limits)),
        "pumps": "\n".join(
            _line(f"  {_scalar(n)}: {{}}", pump_account(network, n, display)) for n in network.pumps
        ),
        "valves": _block(_valves(limits)),
        "demands": _block(_demands(network, flow)),
        "inputs": "\n".join(_inputs(network)),
        "seconds": limits.time_limit_seconds,
    }


def findings(limits: FirstLimits) -> Iterator[str]:
    """Yield a sentence on each thing that the user should know before trusting a plan."""
    network, unit = limits.network, limits.pressure
    if limits.failures:
        yield (
            "Expect only recovery plans: both under the model's own controls and with all pumps on, "
            f"{'; '.join(breach_clauses(limits.failures))}. No limit in the site file can allow that, so "
            "check the model's demands, pumps and starting levels. Then run init again, since the limits "
            "come from a run that failed."
        )
    if limits.needs_all_pumps:
        yield "The model's own controls fail to supply it, so the limits come from a run with all pumps on."
    usual_m = limits.usual_pressure * unit.factor
    lows_m = {name: m for name, m in limits.lowest_pressures_m.items() if CUT_OFF_M < m < usual_m}
    if lows_m:
        worst = min(lows_m, key=lows_m.__getitem__)
        run = "In that run" if limits.needs_all_pumps else "Under the model's own controls"
        usual, count = f"{limits.usual_pressure} {unit.label}", len(lows_m)
        negative = sum(low_m < 0 for low_m in lows_m.values())
        below_zero = f", and is negative at {negative}" if negative else ""
        yield (
            f"{run} the pressure falls below {usual} at {count} junction{'s' * (count > 1)}"
            f"{below_zero}. The lowest is {unit.text(lows_m[worst])}, at {worst}. "
            f"So min_pressure_{unit.label} has lower limits, which that run keeps."
        )
    if empty := limits.initial_levels:
        yield f"The model starts {named('tank', empty)} empty. The site file starts each half full."
    if limits.end_levels:
        yield (
            f"Few plans could bring {named('tank', limits.end_levels)} back to the starting level: each "
            "starts nearly full, or ends lower even with all pumps on. So the end targets lie a little below "
            f"what the model reaches by itself. They give up {_given_up_share(limits):.0%} of all tanks' "
            "range, once and not each day. Raise them as far as plans allow."
        )
    if not network.has_prices:
        yield "The model has no prices, so tariff.csv is a sample. Replace it with your own."
    elif not any(pump.price_pattern in network.pattern_seconds for pump in network.pumps.values()):
        yield "The model's prices are the same all day, so no hour is cheaper. Add your own as inputs.tariff."
    yield from network.doubts


def _given_up_share(limits: FirstLimits) -> float:
    """Return the water between the starting levels and the end targets, as a share of all tanks' range."""
    tanks, factor = limits.network.tanks, limits.level.factor
    given_up_m3 = 0.0
    for name, end in limits.end_levels.items():
        start = limits.initial_levels.get(name, tanks[name].initial_m / factor)
        given_up_m3 += tanks[name].shape.volume_m3(start * factor) - tanks[name].shape.volume_m3(end * factor)
    return given_up_m3 / sum(tank.shape.volumes_m3[-1] - tank.shape.volumes_m3[0] for tank in tanks.values())


def _hydraulics(limits: FirstLimits, model_name: str) -> Iterator[str]:
    network, unit = limits.network, limits.pressure
    own_minutes = number(network.times.step_seconds / 60)
    yield f"  model: {_scalar(model_name)}"
    if minutes := limits.hydraulic_minutes:
        yield _line(
            f"  step_minutes: {minutes}", f"EPANET's step; the model's own {own_minutes} minutes are coarse"
        )
    else:
        yield _line("  #: step_minutes: 5", f"EPANET's step; the model's own is {own_minutes} minutes")
    yield _line("  full_tanks: allow", "a full tank closes its inlet; or avoid, if it would spill")
    if distinct_days(network) > 1:
        yield _line("  first_day: mon", "the weekday on which the model's patterns begin")
    yield f"  min_pressure_{unit.label}:"
    for name, least in limits.pressures.items():
        if name == DEFAULT:
            yield _line(f"    {DEFAULT}: {least}", "at every junction with demand")
        else:
            lowest = unit.text(limits.lowest_pressures_m[name])
            yield _line(f"    {_scalar(name)}: {least}", f"falls to {lowest} without a plan")


def _tanks(limits: FirstLimits) -> Iterator[str]:
    unit = limits.level
    for name, tank in limits.network.tanks.items():
        levels = {"initial": limits.initial_levels.get(name), "end_min": limits.end_levels.get(name)}
        keys = ", ".join(f"{key}_{unit.label}: {v:.10g}" for key, v in levels.items() if v is not None)
        found = f"{tank_range(tank, unit)}; the model starts it at {unit.text(tank.initial_m)}"
        yield _line(f"  {_scalar(name)}: {{{keys}}}", found)


def _valves(limits: FirstLimits) -> Iterator[str]:
    """Yield the valves and pipes that go with a pump, and as optional lines the other controlled ones."""
    network = limits.network
    others = [name for name in network.controlled if name in network.valves and name not in limits.valves]
    if limits.valves or others:
        yield "# The plan opens and closes the valves and pipes listed here. Others keep their own controls."
        yield "valves:" if limits.valves else "#: valves:"
    for name, pump in limits.valves.items():
        yield _line(
            f"  {_scalar(name)}: {{}}", f"{network.valves[name].kind}; its controls go with pump {pump}"
        )
    for name in others[:MOST_SUGGESTED]:
        found = f"{network.valves[name].kind}; {switched_by(network, name)}"
        yield _line(f"  #: {_scalar(name)}: {{}}", found)


def _demands(network: Network, flow: Unit) -> Iterator[str]:
    """Yield comments on the patterns that a forecast could replace."""
    if accounts := list(demand_accounts(network, flow).items())[:MOST_SUGGESTED]:
        yield "# The model gives the demand. For a forecast, name its pattern and add inputs.demand:"
        yield "# demands:"
    for count, (pattern, account) in enumerate(accounts, 1):
        yield _line(f"#   Zone{count}: {{pattern: {_scalar(pattern)}}}", account)


def _inputs(network: Network) -> Iterator[str]:
    tariff = "tariff: {csv: tariff.csv, unit: EUR/kWh}"
    if network.has_prices:
        yield from _paragraph(
            f"The model's prices apply ({price_account(network)}), unless you add a tariff."
        )
        yield from ("#: inputs:", f"  # {tariff}")
    else:
        yield "# Point the tariff at your own file, or at a topic: {mqtt: site/tariff, unit: EUR/MWh}."
        yield from ("inputs:", _line(f"  {tariff}", "a sample, valid on any date"))


def _scalar(text: str) -> str:
    """Return a name as YAML that any reader takes for just that text."""
    if re.fullmatch(r"[A-Za-z][\w.-]*", text, re.ASCII) and yaml.safe_load(text) == text:
        return text
    return json.dumps(text, ensure_ascii=not text.isprintable() or '"' in text)


def _line(keys: str, comment: str) -> str:
    return f"{keys:<{COMMENT_COLUMN - 1}} # {_printable(comment)}"


def _paragraph(text: str) -> list[str]:
    return [
        f"# {line}" for line in textwrap.wrap(_printable(text), WIDTH - len("# "), break_on_hyphens=False)
    ]


def _printable(text: str) -> str:
    """Return a text without the characters that would end a comment, or that YAML refuses."""
    return "".join(char if char.isprintable() else "?" for char in text)


def _block(lines: Iterable[str]) -> str:
    """Return lines as a block with an empty line before it, or nothing if there are none."""
    text = "".join(f"{line}\n" for line in lines)
    return text and f"\n{text}"
