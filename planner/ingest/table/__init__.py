"""Finds the header, the columns and the numbers of a table, whatever its format."""
