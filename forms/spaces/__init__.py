"""The nodes of a function space, as the solvers and the result files see them.

numbering      from Firedrake's degrees of freedom (dofs) to free and prescribed nodes
periodic       the numbering in which periodic nodes copy others
points         the value of a function at a spatial point, as a row or as an integral
bases          a user's `VectorSpaceBasis`, as arrays
near_null      the fields and near-null spaces that multigrid needs
field_moments  the mean and standard deviation at the nodes of a mesh, for result files
"""
