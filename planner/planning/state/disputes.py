"""Lets the levels decide between a link's order and a reading that stays at something else.

The estimate goes by one of the two, at first by the reading. The other is its rival. Each reservoir of the
link is a witness, and votes for whichever explains its level clearly better.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import NamedTuple

# A demand may be off its forecast, and a link off its flow, by this share.
FLOW_ERROR = 0.15
# A witness votes against what misses its level by so many times as much as the other does.
CLEARLY = 2.0
# A hearing outlasts the lag of a damped gauge.
SHORTEST_HEARING = timedelta(minutes=15)
# It takes so many votes in a row, since a gauge that is corrected once can feign one.
VOTES_NEEDED = 2
# The gaps of so many other links may explain a miss too. Each doubles the work.
MOST_OTHERS = 6


class Testimony(NamedTuple):
    """A testimony is what a level reading tells of the time since the one before."""

    rise_m3: float
    miss_m3: float  # by how much that is more than the flows predict
    resolution_m3: float  # the least volume that the gauge shows beyond doubt
    is_full: bool = False  # so it may have spilt what it gained
    is_empty: bool = False  # so it may have lacked what it lost
    has_moved: bool = False  # after it had seemed stuck


@dataclass(frozen=True, slots=True)
class Hearing:
    """A hearing sums what one reservoir has shown since it last voted."""

    since: datetime
    votes: int = 0  # in a row for the rival; -1 after one against it
    rise_m3: float = 0.0
    has_moved: bool = False  # the level is known to be alive
    miss_m3: float = 0.0
    slack_m3: float = 0.0  # the miss that ordinary errors of the flows can make
    gaps_m3: Mapping[str, float] = field(default_factory=dict)  # that each disputed link's rival would add

    def after_flows(self, gaps_m3: Mapping[str, float], turnover_m3: float) -> "Hearing":
        """Return the hearing once the gaps have grown, and so much has flowed in and out."""
        sums = {name: self.gaps_m3.get(name, 0.0) + gap for name, gap in gaps_m3.items()}
        return replace(self, slack_m3=self.slack_m3 + FLOW_ERROR * turnover_m3, gaps_m3=sums)

    def after_level(self, link: str, told: Testimony, now: datetime) -> "Hearing":
        """Return the hearing after a level reading. It begins anew once it has voted, or cannot."""
        rise_m3, miss_m3 = self.rise_m3 + told.rise_m3, self.miss_m3 + told.miss_m3
        gap_m3, has_moved = self.gaps_m3.get(link, 0.0), self._has_moved(told)
        if abs(gap_m3) <= self.slack_m3:
            return Hearing(now, self.votes, has_moved=has_moved)
        going_on = replace(self, rise_m3=rise_m3, has_moved=has_moved, miss_m3=miss_m3)
        if abs(gap_m3) < self.slack_m3 + told.resolution_m3 or abs(now - self.since) < SHORTEST_HEARING:
            return going_on
        held, rival = self._unexplained_m3(link, miss_m3), self._unexplained_m3(link, miss_m3 - gap_m3)
        if max(held, rival) <= max(CLEARLY * min(held, rival), self.slack_m3 + told.resolution_m3 / 2):
            return Hearing(now)
        is_for_more_water = (rival < held) == (gap_m3 > 0)
        if told.is_empty if is_for_more_water else told.is_full:
            return Hearing(now, self.votes, has_moved=has_moved)
        if held < rival:
            return Hearing(now, -1)
        if not self._may_vote(link, told):
            return replace(going_on, votes=0)
        return Hearing(now, max(self.votes, 0) + 1)

    def blames_link(self, link: str, told: Testimony) -> bool:
        """Tell whether the hearing is on its way to a vote for the rival."""
        gap_m3, miss_m3 = self.gaps_m3.get(link, 0.0), self.miss_m3 + told.miss_m3
        fits = self.votes > 0 or abs(miss_m3 - gap_m3) < abs(miss_m3) / CLEARLY
        return fits and abs(gap_m3) > self.slack_m3 and self._may_vote(link, told)

    def _may_vote(self, link: str, told: Testimony) -> bool:
        """Tell whether the level can speak for the rival. One that may be stuck proves no more water."""
        return self.votes > 0 or self.gaps_m3[link] < 0 or told.is_full or self._has_moved(told)

    def _has_moved(self, told: Testimony) -> bool:
        return self.has_moved or abs(self.rise_m3 + told.rise_m3) >= told.resolution_m3

    def _unexplained_m3(self, link: str, miss_m3: float) -> float:
        """Return the least that is left of a miss, whichever way the other disputes go."""
        others = sorted((gap for name, gap in self.gaps_m3.items() if name != link), key=abs)
        rests = [miss_m3]
        for gap in others[-MOST_OTHERS:]:
            rests += [rest - gap for rest in rests]
        return min(map(abs, rests))


@dataclass(frozen=True, slots=True)
class Dispute:
    """A dispute is about a pump's state or a well's flow that has stayed the same, against its order."""

    reading: float
    doubted: bool = False  # the estimate goes by the order, and the reading is the rival
    owed_m3: float = 0.0  # that the rival would have moved more today, since the last vote against it
    hearings: Mapping[str, Hearing] = field(default_factory=dict)  # by reservoir
    peaks_kw: Mapping[str, float] = field(default_factory=dict)  # had the plant followed its orders meanwhile

    @property
    def votes(self) -> int:
        """Count the votes in a row for the rival. It has none while a witness is against it."""
        votes = [hearing.votes for hearing in self.hearings.values()]
        return max(votes) if votes and min(votes) >= 0 else 0

    def after_level(self, link: str, reservoir: str, told: Testimony | None, now: datetime) -> "Dispute":
        """Return the dispute after a reservoir's reading. Without a testimony, its votes lapse."""
        hearings = dict(self.hearings)
        before = hearings.pop(reservoir, None)
        if told is None:
            return replace(self, hearings=hearings)
        after = before.after_level(link, told, now) if before else Hearing(now, has_moved=told.has_moved)
        hearings[reservoir] = after
        is_refuted = after.votes < 0 and after.since == now
        return replace(self, owed_m3=0.0 if is_refuted else self.owed_m3, hearings=hearings)
