"""Smaller networks from a large one: fewer units, or fewer moments to switch."""

import numpy as np

from planner.solver.dp.network import TOLERANCE, Flags, Floats, Ints, Network, any_of


def couplings(network: Network) -> Flags:
    """[unit, unit]: whether the two share a reservoir or a row."""
    touches = np.concatenate((network.sign[:, : network.units] != 0, network.member))
    shared: Flags = touches.T @ touches
    return shared


def pieces(network: Network) -> list[tuple[Ints, Network]]:
    """The groups of units that nothing couples, each with its network."""
    groups: list[set[int]] = []
    for unit, row in enumerate(couplings(network).tolist()):
        joined = [group for group in groups if any(row[other] for other in group)]
        groups = [group for group in groups if group not in joined] + [{unit}.union(*joined)]
    if len(groups) == 1:
        return [(np.arange(network.units), network)]
    lonely = ~network.sign[:, : network.units].any(axis=1)  # no unit reaches these, but their limits hold
    found: list[tuple[Ints, Network]] = []
    for units in (np.array(sorted(group)) for group in sorted(groups, key=len)):
        reservoirs = any_of(network.sign[:, units]) | (lonely & (not found))
        found.append((units, _cut(network, units, reservoirs, any_of(network.member[:, units]))))
    return found


def around(network: Network, units: Ints, states: Ints) -> Network:
    """What these units may do while all the others keep their states."""
    others = np.ones(network.units, dtype=bool)
    others[units] = False
    pumped_m3 = network.totals_m3(states) @ (network.sign[:, : network.units] * others).T
    use = network.use * others[:, None]
    rest = network._replace(
        low_m3=network.low_m3 - pumped_m3,
        high_m3=network.high_m3 - pumped_m3,
        cap=network.cap - network._replace(use=use).row_use(states),
    )
    members = network.member[:, units].sum(axis=1)
    cut = _cut(rest, units, any_of(network.sign[:, units]), members > 1)
    for row in np.flatnonzero(members):
        cut.cost[rest.cap[:, row, None, None] + TOLERANCE < network.use[row, units]] = np.inf
    return cut


def _cut(network: Network, units: Ints, reservoirs: Flags, rows: Flags) -> Network:
    wells = np.flatnonzero(network.sign[reservoirs, network.units :].any(axis=0))
    flows = np.concatenate((units, network.units + wells))
    columns = {
        **dict.fromkeys(("ticks", "cost", "run_lock", "rest_lock"), units),
        **dict.fromkeys(("total_low_m3", "total_high_m3", "may_switch"), flows),
        **dict.fromkeys(("well_low_m3h", "well_high_m3h"), wells),
        **dict.fromkeys(("low_m3", "high_m3"), np.flatnonzero(reservoirs)),
        "cap": np.flatnonzero(rows),
    }
    # `take` keeps rows contiguous; any other layout would make numba compile the kernels again.
    fields: dict[str, Floats] = {name: getattr(network, name).take(kept, 1) for name, kept in columns.items()}
    for name in ("start_cost", "starts_left", "ruled", "first_state", "first_lock"):
        fields[name] = getattr(network, name)[units]
    return network._replace(
        sign=network.sign[reservoirs].take(flows, 1),
        well_steady_m3h=network.well_steady_m3h[wells],
        use=network.use[rows].take(units, 1),
        member=network.member[rows].take(units, 1),
        **fields,  # type: ignore[arg-type]
    )


def coarse(network: Network, most_decisions: int) -> Network:
    """Units switch only so often, and where a limit or an outage begins or ends. This loses plans."""
    if network.steps <= 1.25 * most_decisions:
        return network
    edges = np.arange(network.steps, -1, -1) % round(network.steps / most_decisions + 0.3) == 0
    allowed = np.isfinite(network.cost).reshape(network.steps, -1)
    edges[1:-1] |= any_of(allowed[1:] != allowed[:-1]) | any_of(network.cap[1:] != network.cap[:-1])
    edges[0] = True
    may_switch = network.may_switch.copy()
    stations = np.flatnonzero(may_switch[:, : network.units].all(axis=0))
    may_switch[:, stations] = edges[:, None]
    return network._replace(may_switch=may_switch)
