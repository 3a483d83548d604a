"""Simulates level-switch control, the rival against which savings are counted."""
