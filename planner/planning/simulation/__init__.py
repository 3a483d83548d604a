"""Runs the cycle against a simulated plant, for the backtest, the demo and the tests."""
