"""Cuts smaller networks from a large one, with fewer units or with fewer moments to switch."""

import numpy as np

from planner.solver.dp.network import TOLERANCE, Flags, Ints, Network, any_of
from planner.solver.params import SCIPY_FROM_UNITS, GridParams


def couplings(network: Network) -> Flags:
    """Return, by [unit, unit], whether the two share a reservoir or a row."""
    touches = np.concatenate((network.sign[:, : network.units] != 0, network.member))
    return np.asarray(touches.T @ touches)


def components(network: Network) -> list[tuple[Ints, Network]]:
    """Return the connected components, each as its units and its network. The smallest come first."""
    coupled = couplings(network)
    labels = [0] if coupled.all() else _component_labels(coupled).tolist()
    if len(set(labels)) == 1:
        return [(np.arange(network.units), network)]
    groups = [np.flatnonzero(np.equal(labels, label)) for label in set(labels)]
    unreached = ~any_of(network.sign[:, : network.units])  # their limits still hold: the first takes them
    found: list[tuple[Ints, Network]] = []
    for units in sorted(groups, key=lambda units: (len(units), units[-1])):
        reservoirs = any_of(network.sign[:, units]) | (unreached & (not found))
        found.append((units, _cut(network, units, reservoirs, any_of(network.member[:, units]))))
    return found


def _component_labels(coupled: Flags) -> Ints:
    """Return a number for each unit, which is the same for those that a chain of couplings joins."""
    if len(coupled) < SCIPY_FROM_UNITS:
        np.fill_diagonal(coupled, True)  # so that a short chain counts among the longer ones
        # A chain has fewer links than there are units, and the nth power follows chains of up to n links.
        joined = np.linalg.matrix_power(coupled, len(coupled) - 1)
        return np.asarray(joined.argmax(axis=1))  # the first unit that each is joined to
    from scipy.sparse.csgraph import connected_components

    _, labels = connected_components(coupled)
    return np.asarray(labels)


def with_others_fixed(network: Network, units: Ints, states: Ints) -> Network:
    """Return the network of what these units may do while all the others keep their states."""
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
    """Return the network of only these units, reservoirs and rows, with the wells that fill them."""
    wells = np.flatnonzero(network.sign[reservoirs, network.units :].any(axis=0))
    flows = np.concatenate((units, network.units + wells))
    by_step = (
        (units, ("ticks", "cost", "run_lock", "rest_lock")),
        (flows, ("total_low_m3", "total_high_m3", "may_switch")),
        (wells, ("well_low_m3h", "well_high_m3h")),
        (np.flatnonzero(reservoirs), ("low_m3", "high_m3")),
        (np.flatnonzero(rows), ("cap",)),
    )
    # `take` keeps rows contiguous; any other layout would make numba compile the kernels again.
    fields = {name: getattr(network, name).take(kept, 1) for kept, names in by_step for name in names}
    for name in ("start_cost", "starts_left", "ruled", "first_state", "first_lock"):
        fields[name] = getattr(network, name)[units]
    return network._replace(
        sign=network.sign[reservoirs].take(flows, 1),
        well_steady_m3h=network.well_steady_m3h[wells],
        use=network.use[rows].take(units, 1),
        member=network.member[rows].take(units, 1),
        **fields,
    )


def coarsened(network: Network, grid: GridParams) -> Network:
    """Let stations switch only on a coarser grid, and where a cap or an outage changes. This loses plans."""
    if network.steps <= grid.margin * grid.decisions:
        return network
    edges = np.arange(network.steps, -1, -1) % round(network.steps / grid.decisions + grid.round_up) == 0
    allowed = np.isfinite(network.cost).reshape(network.steps, -1)
    edges[1:-1] |= any_of(allowed[1:] != allowed[:-1]) | any_of(network.cap[1:] != network.cap[:-1])
    edges[0] = True
    may_switch = network.may_switch.copy()
    stations = np.flatnonzero(may_switch[:, : network.units].all(axis=0))
    may_switch[:, stations] = edges[:, None]
    return network._replace(may_switch=may_switch)
