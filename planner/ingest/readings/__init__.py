"""Reads what the plant reports: levels, pump states, well flows and availability."""
