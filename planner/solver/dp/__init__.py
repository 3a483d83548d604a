"""Dynamic programming over delivered volume. docs/algorithm.md explains the parts."""
