"""Words what an EPANET model holds, for `check` and for the comments that `init` writes."""

from collections.abc import Collection, Iterator, Sequence
from statistics import fmean

from planner.hydraulics.description import ModelTank, Network, listed
from planner.model.limits import Breach, LimitKind
from planner.model.units import Display, Unit, number

_MEANS = {"controls": "controls", "rules": "rules", "pattern": "speed pattern"}
# For each kind of limit: what the elements that break it are called, and what is said of them.
_BROKEN = {
    LimitKind.UNSOLVED: ("model", "EPANET could not solve {}"),
    LimitKind.ENGINE_WARNING: ("", "EPANET warned of {}"),
    LimitKind.LOW_PRESSURE: ("junction", "the pressure was too low at {}"),
    LimitKind.TANK_EMPTY: ("tank", "{} ran empty"),
    LimitKind.TANK_FULL: ("tank", "{} ran full"),
    LimitKind.BELOW_MIN: ("tank", "{} fell below the minimum"),
    LimitKind.ABOVE_MAX: ("tank", "{} rose above the maximum"),
    LimitKind.POWER_CAP: ("power station", "{} passed the cap"),
}


def named(noun: str, names: Collection[str]) -> str:
    """Return some names after their noun, as in "tanks T1, T2"."""
    return f"{noun}{'s' if len(names) > 1 else ''} {listed(names)}"


def breach_clauses(breaches: Sequence[Breach]) -> Iterator[str]:
    """Yield a clause for each kind of limit that a run without a plan has broken."""
    for kind, (noun, clause) in _BROKEN.items():
        if names := dict.fromkeys(breach.element for breach in breaches if breach.kind is kind):
            yield clause.format(named(noun, names) if noun else listed(names))


def model_summary(network: Network) -> str:
    """Return a model's size and units, and whether low pressure lessens its demand."""
    counts = {
        "junction": network.junctions,
        "source": network.sources,
        "tank": network.tanks,
        "pump": network.pumps,
    }
    sizes = ", ".join(
        f"{len(items)} {noun}{'' if len(items) == 1 else 's'}" for noun, items in counts.items()
    )
    units = f"in {network.flow_units} and {'feet' if network.has_us_units else 'metres'}"
    return f"{sizes}; {units}{'; demand is pressure-driven' if network.is_pressure_driven else ''}"


def tank_range(tank: ModelTank, level: Unit) -> str:
    """Return the levels that the model allows a tank."""
    return f"{level.figure(tank.shape.levels_m[0])} to {level.text(tank.shape.levels_m[-1])}"


def switched_by(network: Network, link: str) -> str:
    """Return what switches a link in the model."""
    if means := network.controlled.get(link):
        return f"run by its {' and '.join(_MEANS[each] for each in means)} in the model"
    is_open = (network.pumps.get(link) or network.valves[link]).starts_open
    words = ("off", "on") if link in network.pumps else ("closed", "open")
    return f"always {words[is_open]} in the model"


def pump_account(network: Network, name: str, display: Display) -> str:
    """Return a pump's typical flow and power, and what switches it in the model."""
    pump = network.pumps[name]
    speed = "" if pump.speed == 1 else f" at speed {pump.speed:g}"
    typical = f"{display.flow.text(pump.flow_m3h)} and {display.power.text(pump.power_kw)}"
    return f"about {typical}{speed}; {switched_by(network, name)}"


def price_account(network: Network) -> str:
    """Return the range of the model's own prices."""
    prices = [
        pump.price * factor
        for pump in network.pumps.values()
        for factor in network.patterns.get(pump.price_pattern, (1.0,))
    ]
    low, high = f"{min(prices):.5g}", f"{max(prices):.5g}"
    return f"{low} per kWh" if low == high else f"{low} to {high} per kWh"


def demand_accounts(network: Network, flow: Unit) -> dict[str, str]:
    """Return the mean demand and the length of each pattern under which water is drawn, the largest first."""
    means_m3h = {
        name: base_m3h * fmean(network.patterns[name])
        for name, base_m3h in network.base_demands_m3h.items()
        if name and base_m3h > 0
    }
    hours = {
        name: len(network.patterns[name]) * network.times.pattern_step_seconds / 3600 for name in means_m3h
    }
    largest_first = sorted(means_m3h, key=means_m3h.__getitem__, reverse=True)
    return {n: f"a mean of {flow.text(means_m3h[n])} over {number(hours[n])} h" for n in largest_first}
