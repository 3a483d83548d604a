"""Finds a plan for a bad day, on which no schedule keeps every limit: limits give way in a fixed order.

Start at phases.py. Imports run one way: explain, phases, trade_offs and lexicographic, local_search, scores,
then shortfall and relaxation, then params.
"""
