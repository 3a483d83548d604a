"""Learns from a well's readings what it gives at an order. It never changes the order."""

import math
from dataclasses import replace

from planner.model.elements import Well
from planner.model.state import Departure, WellHistory

# These are shares of the well's flow, but of no less than SMALLEST_SCALE of its greatest.
TOLERANCE = 0.03  # a mean within this is as expected
JUMP = 0.25  # a reading this far from a departure's mean begins a new departure
SMALLEST_SCALE = 1 / 3
# A departure is believed once it has outlasted any delay, and its share beyond the tolerance adds up to
# more than noise does. That takes 10 minutes at 92%.
LEAST_MINUTES = 5.0
LEAST_SHARE_MINUTES = 0.5
# What later readings take back of a departure is noise. As much is asked for on top, fading in this time.
NOISE_MINUTES = 120.0
# A meter that is seldom read has few chances to take anything back. So the square of each reading's scatter
# counts as noise too. A greater weight would hide a weak well behind a noisy meter for hours.
LARGEST_SCATTER, SCATTER_WEIGHT = 0.05, 12.0
# A well that gives less of its order has stopped, and one that gives more is run by hand.
LEAST_SHARE, MOST_SHARE = 0.1, 1.25
# After this long without a reading, a well is taken to follow its order again.
UNREAD_LIMIT_MINUTES = 120.0
_SHARE_DIGITS, _FLOW_DIGITS = 3, 1


def after_reading(
    history: WellHistory, well: Well, order_m3h: float, reading_m3h: float, minutes: float
) -> WellHistory:
    """Return the history once a well has reported a flow for so long."""
    if reading_m3h == order_m3h and history.follows and not (history.departure or history.noise):
        return history
    history, expected_m3h = replace(history, unread_minutes=0.0), history.gives_m3h(order_m3h)
    scale_m3h = max(order_m3h, expected_m3h, SMALLEST_SCALE * well.max_m3h)
    earlier = history.departure or Departure()
    scatter_m3h = abs(reading_m3h - expected_m3h - _error_m3h(history, earlier))
    if scatter_m3h > JUMP * scale_m3h:
        earlier = Departure()
    weight = minutes / (earlier.minutes + minutes)
    spell = Departure(
        earlier.minutes + minutes,
        earlier.ordered_m3h + weight * (order_m3h - earlier.ordered_m3h),
        earlier.given_m3h + weight * (reading_m3h - earlier.given_m3h),
    )
    before, after = (_share_minutes(history, each, scale_m3h) for each in (earlier, spell))
    noise = history.noise * math.exp(-minutes / NOISE_MINUTES) + max(0.0, before - after)
    if spell.minutes >= LEAST_MINUTES and after > before and after >= LEAST_SHARE_MINUTES + noise:
        return _believing(replace(history, departure=None, noise=noise), well, spell)
    if scale_m3h and (before or not after):  # a reading that begins a departure is no scatter
        noise += SCATTER_WEIGHT * min(scatter_m3h / scale_m3h, LARGEST_SCATTER) ** 2 * minutes
    return replace(history, departure=spell if after else None, noise=noise)


def after_no_reading(history: WellHistory, minutes: float) -> WellHistory:
    """Return the history once a well has reported nothing for so long. A short gap changes no belief."""
    if history.follows or history.unread_minutes + minutes > UNREAD_LIMIT_MINUTES:
        return WellHistory(history.flow_m3h, history.drawn_m3)
    return replace(history, departure=None, unread_minutes=history.unread_minutes + minutes)


def at_order(history: WellHistory, well: Well, order_m3h: float) -> WellHistory:
    """Return a stuck well's history at an order. It is stuck no longer once that accounts for its flow."""
    is_stuck = history.stuck_m3h > MOST_SHARE * order_m3h if history.stuck_m3h else _is_on(well, order_m3h)
    return history if is_stuck else replace(history, stuck_m3h=None)


def _believing(history: WellHistory, well: Well, spell: Departure) -> WellHistory:
    """Return the history with a departure taken as how the well behaves."""
    if _is_on(well, spell.given_m3h) and spell.given_m3h > MOST_SHARE * spell.ordered_m3h:
        return replace(history, stuck_m3h=round(spell.given_m3h, _FLOW_DIGITS))
    if not _is_on(well, spell.ordered_m3h):
        return replace(history, stuck_m3h=None)
    share = round(spell.given_m3h / spell.ordered_m3h, _SHARE_DIGITS)
    if share < LEAST_SHARE:
        return replace(history, stuck_m3h=0.0)
    return replace(history, stuck_m3h=None, share=1.0 if abs(share - 1) <= TOLERANCE else share)


def _share_minutes(history: WellHistory, spell: Departure, scale_m3h: float) -> float:
    """Return a departure's share beyond the tolerance, times its minutes."""
    excess_m3h = abs(_error_m3h(history, spell)) - TOLERANCE * scale_m3h
    return excess_m3h / scale_m3h * spell.minutes if excess_m3h > 0 and scale_m3h else 0.0


def _error_m3h(history: WellHistory, spell: Departure) -> float:
    return spell.given_m3h - history.gives_m3h(spell.ordered_m3h)


def _is_on(well: Well, flow_m3h: float) -> bool:
    """Tell whether a flow is more than a meter shows at a standstill."""
    return flow_m3h > TOLERANCE * SMALLEST_SCALE * well.max_m3h
