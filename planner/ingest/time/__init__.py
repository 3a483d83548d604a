"""Finds the time that each row of a table stands for."""
