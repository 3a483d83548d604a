"""Reads timestamps, and turns them into instants and intervals in UTC."""
