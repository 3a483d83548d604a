"""Searches for the cheapest schedule of a Problem. No calendar, file or socket."""
