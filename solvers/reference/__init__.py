"""The exact solution u(ξ), from independent solves."""
