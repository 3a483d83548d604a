"""Reads demand and prices as series over time."""
