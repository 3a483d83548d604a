"""Defines the site file's `baseline`: how the utility runs each link without a planner."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from planner.site.fields import NonNegative, lower
from planner.site.power import Days, Hours, InMonths, TimedSection


class HabitSection(TimedSection):
    """A habit is a link's set points, its timer, or both."""

    never: bool = Field(default=False, description='It is never run. The word "never" says the same.')
    on_below_m3: NonNegative | None = Field(
        default=None, description="It starts when the reservoir that it fills would fall below this."
    )
    off_above_m3: NonNegative | None = Field(default=None, description="It stops before that passes this.")
    hours: Hours = ()
    days: Days = None
    months: InMonths = None

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        if self.never and len(self.model_fields_set) > 1:
            raise ValueError("a link that never runs takes no other key; keep one or the other")
        if (
            self.on_below_m3 is not None
            and self.off_above_m3 is not None
            and self.on_below_m3 > self.off_above_m3
        ):
            raise ValueError("it would start above where it stops; swap the two set points")
        return self


def _never_as_section(value: Any) -> Any:
    if isinstance(value, str) and lower(value.strip()) != "never":
        raise ValueError('write never, or keys such as {on_below_m3: 400, hours: "22:00-06:00"}')
    return {"never": True} if isinstance(value, str) else value


Habit = Annotated[
    HabitSection, BeforeValidator(_never_as_section, json_schema_input_type=HabitSection | Literal["never"])
]
