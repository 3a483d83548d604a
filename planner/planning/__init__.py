"""Turns problems into plans, once or day after day, for the command, the service and the backtest.

Each part imports only those after it: simulation, cycle, solve, build_plan, state, simulators, baseline.
"""
