"""Plans and backtests as people read them."""
