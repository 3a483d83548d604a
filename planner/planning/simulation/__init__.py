"""The cycle against a simulated plant: the demo, the tests and the backtest."""
