"""Bounds the cost from below, by the LP relaxation and by Lagrangian relaxation with column generation."""
