"""Builds the Problem of one day from the site, its series and the plant's state."""
