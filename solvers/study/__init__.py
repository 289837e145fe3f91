"""Runs of the methods on one system: the entry point of `solvers`.

The `driver` makes the `checks`, picks the `route`, has a method solve, and gives a `run` with its
`error_measures`. The method's `unknowns` are all of U or of `low_rank`, and become `expansions`.
`adaptivity` grows a basis into its `margins`: `variation` tells what varies and how much of that a
basis misses, and `output_errors` how far off the outputs' moments are. `memory_estimate` and
`stability` say what to expect, without a run.
"""
