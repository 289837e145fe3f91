"""Runs of the methods on one system: the entry point of `solvers`.

A `Study` (in `driver`) holds what its runs share, makes the `checks`, and sets up each pass by a
`plan`. The one `loop` solves, estimates and refines. `refinement` says where to refine, and
`report` turns a pass into a `run`, with the expansions of any nonlinear `functionals`.
`memory_estimate` and `stability` say what to expect, without a run.
"""
