"""Defines `pump-planner check`, which validates a site file and its inputs, and says how they were read."""

from datetime import UTC, datetime

from planner.cli import options
from planner.model.errors import InputError


def check(
    site_file: options.SiteFile,
    day: options.Date = None,
    demand: options.Demand = None,
    tariff: options.Tariff = None,
) -> None:
    """Validate the site file and say how its inputs were read.

    With --date, inputs that do not cover that day are an error.
    """
    from planner.reports.check import Review
    from planner.site.loader import load_site

    review = Review(load_site(site_file, demand=demand, tariff=tariff), day, datetime.now(UTC))
    print(review.text(), flush=True)
    if review.faults:
        raise InputError(*review.faults)
    print(f"\n{site_file} is valid.")
