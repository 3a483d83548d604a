"""Frozen data that every other part shares, and the replay that checks a plan."""
