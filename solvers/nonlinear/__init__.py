"""R(u; ξ) = 0, by Newton's method around the linear solvers. A stage in time is such a problem too.

- `residuals`: R and its Jacobians at the points of a batch.
- `newton`: the iteration, which PETSc's SNES drives.
- `points`: its steps with a factor at each point, and `coupled`: its steps for all the modes.
- `steady` and `problem`: what the methods, estimates and checks ask of a steady system.
"""
