"""Keeps plans and state in SQLite, so that they outlive a restart."""
