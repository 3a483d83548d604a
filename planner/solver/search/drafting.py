"""A draft: the flows take turns to respond to each other, while fines rise on the limits they break."""

import numpy as np

from planner.solver.dp.box import Box
from planner.solver.dp.network import M3_PER_TICK, TOLERANCE, Flags, Floats, Ints, Network, any_of
from planner.solver.dp.prices import stakes
from planner.solver.dp.responses import Draft, Room, respond
from planner.solver.search import work

_BANDS = 40
_FIRST_FINE = 0.05  # of what a step of pumping costs
_NEARBY = 0.23  # the power of the rise for a broken limit's other steps, where the breach would move next


class Drafting:
    def __init__(
        self,
        network: Network,
        box: Box,
        seed: int,
        rise: float,
        prices: Floats | None = None,
        trust: float = 0.0,
    ) -> None:
        """`rise` multiplies the fine on a broken limit in each round. A slow one gives cheaper plans.

        With `prices`, each unit also pays that share of them which `trust` says, and so foresees the others.
        """
        self._rise = rise
        self._network, self._box, self._rng = network, box.copy(), np.random.default_rng(seed)
        self._draft, self._room = _draft(network, box), _room(network)
        if prices is not None:
            cost = network.cost + trust * _charges(network, prices)
            self._draft = self._draft._replace(cost=cost, worth_per_m3=(1 - trust) * self._draft.worth_per_m3)
        self._troubled = np.ones(network.sign.shape[1], dtype=bool)

    @property
    def states(self) -> Ints:
        return self._draft.states

    def stuck_units(self) -> Flags | None:
        """The units at the limits that are still broken. None if they alone could not mend the draft."""
        network, units = self._network, self._network.units
        at_wells = network.sign[any_of(network.sign[:, units:] * self._troubled[units:]), :units]
        if (self.states < 0).any() or not any_of(at_wells).all():
            return None
        return self._troubled[:units] | any_of(at_wells.T)

    def finish(self, meter: work.Meter, rounds: int) -> Ints | None:
        """None if the flows have not come to terms after so many more rounds."""
        for _ in range(rounds):
            turns = int(self._troubled.sum())
            states = self._advance()
            meter.add(work.responding(self._network, turns))
            if states is not None:
                return states
        return None

    def _advance(self) -> Ints | None:
        """One round. Returns the states once they keep every limit."""
        network, draft = self._network, self._draft
        flows = self._rng.permutation(np.flatnonzero(self._troubled))
        flows = flows[np.argsort(flows >= network.units, kind="stable")]
        if not respond(network, self._box, draft, self._room, flows, self._rng.random()):
            # The bands can lose every path through a narrow box. The fines hold the same limits.
            room_m3 = 0.5 * draft.step_m3 * (draft.states[0] < 0)
            self._box.low_m3[:, : network.units] -= room_m3
            self._box.high_m3[:, : network.units] += room_m3
            return None
        volumes, rows, licences = self._breaches()
        if not (volumes.any() or rows.any() or licences.any()):
            return draft.states.copy()
        for fines, broken in ((draft.volume_fines, volumes), (draft.row_fines, rows)):
            fines *= self._rise ** np.maximum(broken, _NEARBY * broken.any(axis=0))
        self._troubled = network.sign[volumes.any(axis=0)].any(axis=0) | licences
        self._troubled[: network.units] |= network.member[rows.any(axis=0)].any(axis=0)
        return None

    def _breaches(self) -> tuple[Flags, Flags, Flags]:
        network, totals_m3 = self._network, self._draft.totals_m3
        volumes = _outside(totals_m3 @ network.sign.T, network.low_m3, network.high_m3)
        rows = network.row_use(self._draft.states) > network.cap + TOLERANCE
        return volumes, rows, any_of(_outside(totals_m3, network.total_low_m3, network.total_high_m3).T)


def _outside(volumes_m3: Floats, low_m3: Floats, high_m3: Floats) -> Flags:
    return (volumes_m3 < low_m3 - TOLERANCE) | (volumes_m3 > high_m3 + TOLERANCE)


def _charges(network: Network, prices: Floats) -> Floats:
    """[step, unit, state]: what the prices on reservoirs and rows add to a state's cost."""
    reservoirs, first_row = len(network.sign), len(network.sign) + network.wells
    per_m3 = np.cumsum((prices[:, :reservoirs] @ network.sign[:, : network.units])[::-1], axis=0)[::-1]
    rows = np.tensordot(prices[:, first_row : first_row + len(network.use)], network.use, 1)
    charges: Floats = per_m3[:, :, None] * network.ticks * M3_PER_TICK + rows
    return charges


def _draft(network: Network, box: Box) -> Draft:
    step_m3, stake = stakes(network)
    worth_per_m3 = stake / np.maximum(step_m3, 1e-3)
    totals_m3 = (box.low_m3 + box.high_m3) / 2
    middle_m3h = (network.well_low_m3h + network.well_high_m3h) / 2
    totals_m3[:, network.units :] = np.cumsum(middle_m3h * network.hours[:, None], axis=0)
    per_m3 = _FIRST_FINE * stake.sum() / max(step_m3.sum(), 1e-3) * network.hours
    per_row = _FIRST_FINE * np.where(network.member, stake, np.inf).min(axis=1)
    return Draft(
        states=np.full((network.steps, network.units), -1),
        totals_m3=totals_m3,
        cost=network.cost,
        volume_fines=np.repeat(per_m3[:, None], len(network.sign), axis=1),
        row_fines=np.tile(per_row, (network.steps, 1)),
        start_fines=np.zeros(network.units),
        worth_per_m3=0.7 * worth_per_m3,
        step_m3=step_m3,
    )


def _room(network: Network) -> Room:
    steps, units, states = network.cost.shape
    locks = 1 + np.vstack((network.run_lock, network.rest_lock, network.first_lock)).max(axis=0)
    modes = np.where(network.may_switch[:, :units].all(axis=0), 2, max(2, states))
    cells = _BANDS * int((locks * modes).max())
    return Room(
        _BANDS,
        locks,
        limits=np.empty((steps, 2, 3)),
        fees=np.empty((steps, states)),
        values=np.empty((2, cells, 2)),
        fields=np.empty((2, cells, 4), np.int32),
        holder=np.full(cells, -1, np.int32),
        trail=np.empty((steps, cells, 2), np.int32),
        path=np.empty(steps, np.int64),
    )
