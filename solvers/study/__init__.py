"""Runs of the methods on one system: the entry point of `solvers`.

The `driver` makes the `checks`, picks the `route`, has a method solve, and gives a `run` with its
`error_measures`. `adaptivity` grows a basis, and `variation` tells what varies and how much of that
a basis misses. `memory_estimate` and `stability` say what to expect, without a run.
"""
