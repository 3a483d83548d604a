"""Tells by a digest whether a site file, or its model, has changed in a way that bears on a plan."""

import hashlib
import json
from collections.abc import Mapping
from functools import partial

from pydantic import BaseModel

from planner.site.schema import KINDS, Site


def network_digest(site: Site) -> str:
    """Return a digest of the keys that shape a plan. It omits defaults, so that a new key changes nothing."""
    keys = {
        *KINDS,
        "site",
        "timezone",
        "currency",
        "horizon",
        "not_together",
        "contract",
        "forecast",
        "baseline",
    }
    plain = site.model_dump(include=keys, exclude_defaults=True, warnings=False)
    if site.hydraulics and site.network:
        # The model counts by its text, and not by where it lies. The typical states follow from it.
        section = site.hydraulics.model_copy(update={"model": site.network.model.digest})
        groups: dict[str, Mapping[str, BaseModel]] = {
            "hydraulics": {"": section},
            "pumps": {**site.drives, **site.valves},
            "reservoirs": site.reservoirs,
            "demands": site.demands,
        }
        dump = partial(BaseModel.model_dump, exclude={"states"}, exclude_defaults=True, warnings=False)
        plain |= {key: {name: dump(each) for name, each in group.items()} for key, group in groups.items()}
    text = json.dumps(
        plain, default=lambda v: sorted(map(str, v)) if isinstance(v, frozenset | set) else str(v)
    )
    return hashlib.sha256(text.encode()).hexdigest()[:16]
