"""Dynamic programming over delivered volume. docs/internals/algorithm.md explains the parts."""
