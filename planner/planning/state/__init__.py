"""Holds what the cycle knows: its inputs, its estimate of the plant's state, and its plans."""
