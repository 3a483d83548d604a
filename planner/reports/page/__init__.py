"""Draws the service's status page."""
