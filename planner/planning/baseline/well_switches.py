"""Holds a well's switch in level-switch control: a plain one, one in a merit order, and one with a habit."""

import math
from collections.abc import Iterator

from planner.model.elements import Well
from planner.planning.baseline.merit_order import Role
from planner.planning.baseline.offers import may_run, paced_m3
from planner.planning.baseline.set_points import standby_band
from planner.planning.baseline.switches import EPSILON, Projection, Switch

# A well makes up a difference in level over at least this long.
WELL_SETTLING_HOURS = 8.0


class WellSwitch(Switch[Well]):
    """A well's switch sets its share of the mean demand, plus what brings the level back to its band."""

    def __init__(self, well: Well, projection: Projection) -> None:
        super().__init__(well, projection)
        self.usual_m3h = self.place.usual_m3h if self.place else 0.0  # its share of the mean demand
        self._day_m3 = well.least_m3, well.most_m3  # that it aims to draw at least and at most
        self._is_fixed = well.min_m3h == well.max_m3h
        self._given_m3 = 0.0  # before the present step
        self._hold = range(0)  # the steps of an order that is chosen in the present step

    def begin(self, step: int) -> None:
        """Begin a step at the forced flow, the flow that is held, or a new one."""
        well, hours = self.link, self.projection.hours
        flow, self._hold = self.settings[-1] if step else well.history.flow_m3h, range(0)
        if step:
            self._given_m3 += well.flow_m3h(step - 1, self.settings[-1]) * hours[step - 1]
        was_forced = well.forced and step and well.forced[step - 1] is not None
        if well.forced and (forced := well.forced[step]) is not None:
            flow = forced
        elif flow is None or was_forced or well.may_switch[step]:
            flow = well.max_m3h if self._is_fixed else self._new_order(step)
        self.settings.append(flow)
        self.projection.add(well, well.flow_m3h(step, flow) * hours[step], well.power_kw(step, flow))

    def _new_order(self, step: int) -> float:
        """Return the order to hold until the next switching time, within the licence and the power cap."""
        steps = self.projection.problem.steps
        end = next((later for later in range(step + 1, steps) if self.link.may_switch[later]), steps)
        self._hold = range(step, end)
        least_m3h, most_m3h = self._even_m3h(step, *self._day_m3)
        return self._order(max(self._wanted_m3h(step), least_m3h), most_m3h)

    def _wanted_m3h(self, step: int) -> float:
        return self.usual_m3h + self._settling_m3h(sum(self.bands[step]) / 2)

    def _settling_m3h(self, aim_m3: float) -> float:
        """Return the flow that brings the level to an aim, gently."""
        short_m3 = aim_m3 - self.projection.start_m3[self.link.target]
        return short_m3 / max(WELL_SETTLING_HOURS, self._hold_hours())

    @property
    def _drawn_m3(self) -> float:
        return self.link.history.drawn_m3 + self._given_m3

    def _hold_hours(self) -> float:
        return sum(self.projection.hours[self._hold.start : self._hold.stop])

    def _hours_left(self, step: int) -> float:
        return sum(self.projection.hours[step : self.projection.problem.planned_steps])

    def _even_m3h(self, step: int, least_m3: float, most_m3: float) -> tuple[float, float]:
        """Return the even flows with which the day's draw comes to a least and a most."""
        if not ((least_m3 or most_m3 < math.inf) and (hours_left := self._hours_left(step))):
            return -math.inf, math.inf
        return (least_m3 - self._drawn_m3) / hours_left, (most_m3 - self._drawn_m3) / hours_left

    def _order(self, flow_m3h: float, most_m3h: float, own_kw: float = 0.0) -> float:
        """Return the order that gives nearest to a flow, within a most and the power cap.

        `own_kw` is the well's part of its station's present load.
        """
        well = self.link
        if well.kwh_per_m3:
            most_m3h = min(most_m3h, (min(map(self.spare_kw, self._hold)) + own_kw) / well.kwh_per_m3)
        most = min(most_m3h / well.history.share, well.max_m3h)
        return self._nearest(flow_m3h / well.history.share, most)

    def _nearest(self, order: float, most: float) -> float:
        """Return the nearest order that the well can take up to a most, or else its least."""
        well = self.link
        if well.levels_m3h:
            levels = [level for level in well.levels_m3h if level <= most] or well.levels_m3h[:1]
            return min(levels, key=lambda level: abs(level - order))
        return max(well.min_m3h, min(order, most))


class RankedWellSwitch(WellSwitch):
    """This switch runs a well by its role in the merit order, at the even pace of its volume limits.

    Once the other links are switched, it corrects a new order that would take the level too far.
    """

    def __init__(self, well: Well, projection: Projection) -> None:
        super().__init__(well, projection)
        self._day_m3 = paced_m3(projection.problem, well)
        self._limits = projection.limits[well.target]
        self._others = [
            (link, 1 if link.target == well.target else -1)
            for link in projection.problem.links
            if link is not well and well.target in (link.source, link.target)
        ]

    def _wanted_m3h(self, step: int) -> float:
        if self.role is Role.MARGINAL:
            return super()._wanted_m3h(step)
        return self.link.max_m3h if self.role is Role.BASE else 0.0

    def _floor_m3(self, step: int, stopped_m3: float) -> float:
        """Return the volume below which the well gives more: its reserve, unless the level is rising."""
        is_rising = stopped_m3 > self.projection.start_m3[self.link.target] + EPSILON
        return self._limits[step][0] if is_rising else standby_band(*self._limits[step])[0]

    def _ceiling_m3(self, step: int) -> float:
        return self._limits[step][1]

    def throttle(self, step: int) -> None:
        """Lower a new order that would overfill the reservoir, as far as the day's least draw allows."""
        if not self._hold:
            return
        over_m3h = max((volume_m3 - self._ceiling_m3(at)) / hours for at, hours, volume_m3 in self._course())
        if over_m3h > EPSILON:
            least_m3h, _ = self._even_m3h(step, self.link.least_m3, math.inf)
            most_m3h = self._given_m3h(step) - over_m3h
            order = self._reorder(step, most_m3h, most_m3h)
            if order * self.link.history.share < least_m3h:
                order = self._reorder(step, self._rounded_up(least_m3h), math.inf)
            self.set(step, min(order, self.settings[step]))

    def top_up(self, step: int, paced: bool) -> None:
        """Raise a new order that would let the level fall low, within the day's pace or else its limits."""
        if not self._hold:
            return
        short_m3h = max((self._floor_m3(at, m3) - m3) / hours for at, hours, m3 in self._course())
        if short_m3h > EPSILON:
            most_m3h = self._most_at_once_m3h(step, self._day_m3[1] if paced else self.link.most_m3)
            order = self._reorder(step, self._rounded_up(self._given_m3h(step) + short_m3h), most_m3h)
            self.set(step, max(order, self.settings[step]))

    def _given_m3h(self, step: int) -> float:
        return self.link.flow_m3h(step, self.settings[step])

    def _reorder(self, step: int, flow_m3h: float, most_m3h: float) -> float:
        return self._order(flow_m3h, most_m3h, self.link.power_kw(step, self.settings[step]))

    def _rounded_up(self, flow_m3h: float) -> float:
        """Return the least flow from this one up that the well can give, if there is one."""
        well = self.link
        flows_m3h = (well.history.share * order for order in well.levels_m3h or (well.min_m3h,))
        return next((each for each in flows_m3h if each >= flow_m3h), flow_m3h)

    def _most_at_once_m3h(self, step: int, most_m3: float) -> float:
        """Return the flow with which a new order uses up a day's draw, but for what must flow later."""
        if not (hours_left := self._hours_left(step)):
            return math.inf
        well, hours = self.link, self.projection.hours
        least = 0.0 if self.habit else well.min_m3h
        later = range(self._hold.stop, self.projection.problem.planned_steps) if least or well.forced else ()
        later_m3 = sum(well.flow_m3h(at, well.forced_at(at) or least) * hours[at] for at in later)
        return (most_m3 - self._drawn_m3 - later_m3) / min(hours_left, self._hold_hours())

    def _course(self) -> Iterator[tuple[int, float, float]]:
        """Yield each step of a new order, the hours to its end, and the volume then.

        After the present step, the other links are taken to give their usual or their forced flows.
        """
        projection, first, target = self.projection, self._hold.start, self.link.target
        hours, volume_m3 = projection.hours[first], projection.end_m3[target]
        yield first, hours, volume_m3
        for step in self._hold[1:]:
            if self.link.forced_at(step) is not None:
                return
            flow_m3h = self._given_m3h(first)
            for link, sign in self._others:
                forced, usual_m3h = link.forced_at(step), projection.places[link.name].usual_m3h
                flow_m3h += sign * (usual_m3h if forced is None else link.flow_m3h(step, forced))
            hours += projection.hours[step]
            volume_m3 += flow_m3h * projection.hours[step] + projection.idle_change_m3[target][step]
            yield step, hours, volume_m3


class HabitWellSwitch(RankedWellSwitch):
    """This switch runs a well at its full flow or not at all, by the set points and the timer of a habit."""

    def __init__(self, well: Well, projection: Projection) -> None:
        super().__init__(well, projection)
        self._is_fixed = False  # its habit stops even a fixed well
        self._is_on = bool(well.history.flow_m3h)

    def _new_order(self, step: int) -> float:
        self._hold = range(step, step + 1)
        (on_m3, off_m3), projection, target = self.bands[step], self.projection, self.link.target
        runs_on = self._is_on and projection.start_m3[target] < off_m3 - EPSILON
        self._is_on = runs_on or projection.start_m3[target] + projection.idle_change_m3[target][step] < on_m3
        if not may_run(self.habit, step):
            self._is_on = False
            return 0.0
        least_m3, most_m3 = self._day_m3
        flow_m3h = self.link.max_m3h if self._is_on else self._even_m3h(step, least_m3, math.inf)[0]
        return self._order(flow_m3h, self._most_at_once_m3h(step, most_m3))

    def throttle(self, step: int) -> None:
        """Stop at the upper set point, and stay off until the level falls to the lower."""
        before = self.settings[step]
        super().throttle(step)
        self._is_on = self._is_on and self.settings[step] == before

    def _floor_m3(self, step: int, stopped_m3: float) -> float:
        return self._limits[step][0]

    def _ceiling_m3(self, step: int) -> float:
        return self.bands[step][1]

    def _nearest(self, order: float, most: float) -> float:
        nearest = super()._nearest(order, most)
        return nearest if nearest <= most + EPSILON and order > nearest / 2 else 0.0
