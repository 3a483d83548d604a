"""What the cycle knows: its inputs, the state of the plant, and the plans that it holds."""
