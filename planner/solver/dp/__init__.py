"""Plans by dynamic programming over delivered volume. docs/internals/algorithm.md explains the method.

`translate` turns a Problem into the arrays of a `network`. `presolve` bounds each unit's total, and gives
each unit a `lattice` of the totals that it can reach. The `forward` DP then extends `labels` through the
lattices, guided by the exact `cost_to_go` or by `duals`. `beam` is how Python runs it.
"""
