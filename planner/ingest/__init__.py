"""Turns the bytes of files and messages into series of demand and prices, and into readings.

Bytes become text (`text`), text becomes a table with known columns (`table`, with the help of `time` and
`units`), and a table becomes a series (`series`) or readings (`readings`). `sources` holds what the site file
says about each input.
"""
