"""Defines the site file of a site with an EPANET model."""

from collections.abc import Mapping
from typing import Self

from pydantic import Field
from pydantic.json_schema import SkipJsonSchema as FromModel

from planner.hydraulics.description import Network
from planner.site.elements import TransferSection, WellSection
from planner.site.fields import Name
from planner.site.hydraulics import (
    HydraulicsSection,
    ModelPumpSection,
    PatternSection,
    TankSection,
    typical_states,
)
from planner.site.schema import Site


class ModelSite(Site):
    """A site file with a model adds limits, rules and inputs to the model's tanks and pumps."""

    # A name is an ID of the model, so it may hold any character that EPANET allows.
    reservoirs: dict[str, TankSection] = Field(  # type: ignore[assignment]
        default={}, description="The model's tanks, by ID."
    )
    pumps: dict[str, ModelPumpSection] = Field(  # type: ignore[assignment]
        default={}, description="The model's pumps, by ID."
    )
    wells: FromModel[dict[Name, WellSection]] = Field(default={})
    transfers: FromModel[dict[Name, TransferSection]] = Field(default={})
    demands: dict[Name, PatternSection] = Field(  # type: ignore[assignment]
        default={}, description="Demands that inputs.demand gives instead of the model, by name."
    )
    hydraulics: HydraulicsSection = Field(description="The EPANET model, and how it is run.")

    def resolved(self, network: Network) -> Self:
        """Return the site as the rest of the program sees it: `pumps` holds just what the plan switches."""
        drives = {name: pump.resolved(network.pumps[name]) for name, pump in self.pumps.items()}
        valves = {
            name: valve.model_copy(update={"states": typical_states([(network.valves[name].flow_m3h, 0.0)])})
            for name, valve in self.valves.items()
        }
        pumps = {name: pump for name, pump in drives.items() if not pump.automatic}
        tanks = {name: tank.resolved(network.tanks[name].shape) for name, tank in self.reservoirs.items()}
        site = self.model_copy(update={"reservoirs": tanks, "pumps": pumps | valves, "valves": valves})
        site._network, site._drives = network, drives
        return site.starting_at({})

    @property
    def demand_patterns(self) -> dict[str, str]:
        return {name: demand.pattern for name, demand in self.demands.items()}

    def starting_at(self, volumes_m3: Mapping[str, float]) -> Self:
        last_minute = self.horizon.last_minute
        tanks = {
            name: tank.ending_at(volumes_m3.get(name, tank.initial_m3), last_minute)
            for name, tank in self.reservoirs.items()
        }
        return self.model_copy(update={"reservoirs": tanks})
