"""Holds a transfer's switch in level-switch control."""

from planner.model.elements import Transfer
from planner.planning.baseline.merit_order import Role
from planner.planning.baseline.set_points import full_band
from planner.planning.baseline.switches import EPSILON, Switch


class TransferSwitch(Switch[Transfer]):
    """A transfer's switch is a float valve, which holds its target in the middle of the band.

    With a habit it opens below the lower set point, and stays open up to the upper.
    """

    _is_on = False  # by its habit's set points

    def begin(self, step: int) -> None:
        """Begin a step at the forced flow, or else the least."""
        forced, least = self.link.forced_at(step), 0.0 if self.link.may_stop else self.link.min_m3h
        self.settings.append(0.0)
        if flow := least if forced is None else forced:
            self.set(step, flow)

    def open(self, step: int) -> None:
        """Open further, as far as the source has water, and the power station has power, to spare."""
        link, projection, flow = self.link, self.projection, self.settings[step]
        if link.forced_at(step) is not None:
            return
        hours, volume_m3 = projection.hours[step], projection.end_m3[link.target]
        start_m3, aim_m3 = self._levels_m3(step, volume_m3)
        spare_m3 = projection.end_m3[link.source] - projection.limits[link.source][step][0]
        most_m3h = min(spare_m3 / hours, link.max_m3h - flow)
        if link.kwh_per_m3:
            most_m3h = min(most_m3h, self.spare_kw(step) / link.kwh_per_m3)
        more_m3h = min((aim_m3 - volume_m3) / hours, most_m3h)
        low_m3, high_m3 = projection.limits[link.target][step]
        if link.may_stop and more_m3h < link.min_m3h:
            # Its least flow overshoots, so it waits until the level asks for it.
            fits = volume_m3 + link.min_m3h * hours <= high_m3 or volume_m3 < low_m3
            more_m3h = link.min_m3h if volume_m3 < start_m3 and fits and most_m3h >= link.min_m3h else 0.0
        if more_m3h > 0 and self._has_way(step, is_urgent=volume_m3 < low_m3):
            self.set(step, flow + more_m3h)
        self._is_on = self.settings[step] > 0 and projection.end_m3[link.target] < aim_m3 - EPSILON

    def _levels_m3(self, step: int, volume_m3: float) -> tuple[float, float]:
        """Return the volume below which the transfer must run, and the one that it aims at."""
        (on_m3, off_m3), limits = self.bands[step], self.projection.limits[self.link.target][step]
        if self.is_held_back(step, volume_m3):
            return limits[0], limits[0]
        if self.habit:
            return on_m3, off_m3 if self._is_on or volume_m3 < on_m3 else on_m3
        if self.role is Role.BASE:
            return full_band(*limits)
        return on_m3, on_m3 if self.role is Role.STANDBY else (on_m3 + off_m3) / 2

    def _has_way(self, step: int, is_urgent: bool) -> bool:
        """Tell whether no rival runs. If it is urgent, stop those that can give way."""
        running = [rival for rival in self.rivals if rival.settings[step]]
        if running and not (is_urgent and all(rival.may_give_way(step) for rival in running)):
            return False
        for rival in running:
            rival.set(step, 0)
        return True
