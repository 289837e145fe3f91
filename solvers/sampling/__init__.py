"""A(ξ), b(ξ) and F(ξ) at many points at once, with nothing separated or expanded.

`place_maps` take coefficients at many points to entries, from which `matrices` sums A. The
`sampler` adds b and the outputs, and goes through a rule in batches, so that its memory is bounded.
"""
