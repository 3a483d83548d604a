"""Finds what the later days cost by what the planning day leaves them. See docs/internals/outlook.md."""
