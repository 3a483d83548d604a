"""Turns the bytes of files and messages into series of demand and prices, and into readings."""
