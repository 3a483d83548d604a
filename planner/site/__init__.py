"""Defines the sections of the site file, and reads it."""
