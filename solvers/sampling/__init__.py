"""A(ξ), b(ξ) and F(ξ) at many points at once, with nothing separated or expanded.

`matrices` maps coefficients at many points to matrix values. The `sampler` adds the loads and the
outputs, and goes through a rule in batches, so that its memory is bounded.
"""
