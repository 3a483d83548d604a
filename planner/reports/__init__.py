"""Presents plans and backtests for people to read."""
