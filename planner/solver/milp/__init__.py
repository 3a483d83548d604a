"""States the whole problem as a mixed-integer linear program (MILP), and solves it by HiGHS.

Start at `RULES` in rules.py. Imports run one way: soft_limits, search, rules, model, then states and highs.
"""
