"""Searches for a good plan early and better ones as time allows, and always holds a true lower bound.

`solve` gives each connected component a `component` search, whose tasks the `scheduler` runs.
`construction` finds a first plan, `neighbourhood_search` improves the `incumbent`, `branch_and_bound`
proves it optimal, and `tidy` removes needless switches at the end.
"""
