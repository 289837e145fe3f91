"""The result of a run, which can be evaluated and queried without further solves.

expansion  `Expansion`, the solution ũ(ξ) = U·ψ(ξ) with its statistics
outputs    `Outputs`, the quantities of interest with their statistics
digits     the printing of a statistic with only the digits that hold
"""
