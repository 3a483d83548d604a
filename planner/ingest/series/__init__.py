"""Reads demand, prices and power as series over time."""
