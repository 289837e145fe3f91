"""M·∂u/∂t + R(u; ξ, t) = 0, with the chosen method at each stage of each step.

- `scheme`: the stages of a step.
- `stages`: who solves them, at points or for the coupled modes, and `kronecker`: the same for a
  linear system that separates.
- `observer`: the outputs and the expansion of a state.
- `record`: those of every step.
- `check`: the spot check, at every step.
- `study`: a whole run, and the choice of a study for any system.
"""
