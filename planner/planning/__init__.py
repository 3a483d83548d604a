"""The one planning path that the command, the service and the backtest share."""
