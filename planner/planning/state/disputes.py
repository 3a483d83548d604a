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


@dataclass(frozen=True, slots=True)
class Hearing:
    """A hearing sums what one reservoir has shown since it last voted."""

    since: datetime
    votes: int = 0  # in a row for the rival; -1 after one against it
    rise_m3: float = 0.0
    miss_m3: float = 0.0
    slack_m3: float = 0.0  # the miss that ordinary errors of the flows can make
    gaps_m3: Mapping[str, float] = field(default_factory=dict)  # that each disputed link's rival would add

    def after_flows(self, gaps_m3: Mapping[str, float], turnover_m3: float) -> "Hearing":
        """Return the hearing once the gaps have grown, and so much has flowed in and out."""
        sums = {name: self.gaps_m3.get(name, 0.0) + gap for name, gap in gaps_m3.items()}
        return replace(self, slack_m3=self.slack_m3 + FLOW_ERROR * turnover_m3, gaps_m3=sums)

    def after_level(self, link: str, told: Testimony, now: datetime) -> "Hearing":
        """Return the hearing after a level reading. It begins anew once it has voted, or cannot."""
        gap, rise, miss = (
            self.gaps_m3.get(link, 0.0),
            self.rise_m3 + told.rise_m3,
            self.miss_m3 + told.miss_m3,
        )
        if abs(gap) <= self.slack_m3:
            return Hearing(now, self.votes)
        going_on = replace(self, rise_m3=rise, miss_m3=miss)
        if abs(gap) < self.slack_m3 + told.resolution_m3 or abs(now - self.since) < SHORTEST_HEARING:
            return going_on
        held, rival = self._unexplained_m3(link, miss), self._unexplained_m3(link, miss - gap)
        if max(held, rival) <= max(2 * min(held, rival), self.slack_m3 + told.resolution_m3 / 2):
            return Hearing(now)
        if held < rival:
            return Hearing(now, -1)
        # A level that stands may be stuck itself, so it is no proof of more water.
        return (
            going_on if gap > 0 and abs(rise) < told.resolution_m3 else Hearing(now, max(self.votes, 0) + 1)
        )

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
        after = hearings[reservoir] = before.after_level(link, told, now) if before else Hearing(now)
        is_refuted = after.votes < 0 and after.since == now
        return replace(self, owed_m3=0.0 if is_refuted else self.owed_m3, hearings=hearings)
