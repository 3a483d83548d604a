"""Keeps plans and state in SQLite, so that they outlive a restart.

The format is in two places: the tables in `database`, and the keys of the stored objects in `documents`.
"""
