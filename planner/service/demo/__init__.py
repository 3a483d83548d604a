"""Runs the real service with a broker and a simulated plant of its own."""
