"""Algebra: parameterized systems, weightings, operators, preconditioners and errors."""
