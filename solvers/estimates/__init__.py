"""The spot check: an expansion against plain solves at a few points.

`direct` assembles and solves at a point, sharing nothing with the separation or the expectations.
`places` chooses the points, and `spot_check` compares, and warns.
"""
