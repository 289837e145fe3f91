"""Meshes, the ids of their boundaries, and the positions of their nodes. Nothing here is random.

`meshes` is the entry point: it makes a Firedrake mesh from a box or a Gmsh file. `domain` has
its physical groups, and `sides` gives each condition and output its facets. A file is read and
checked on rank 0, with NumPy and SciPy alone:

- `gmsh_sections` cuts the file into sections of numbers, and `gmsh` makes arrays of them;
- `contact` finds bodies that touch without being joined;
- `periodic` finds the sides that the file makes periodic;
- `cells` has the sides and shape functions of the cells, for the last two.

`curved` gives a mesh the quadratic coordinates of second-order cells, and finds points in them.
`seams` finds the axes along which a mesh is periodic.

`geometry` is about a function space on a finished mesh: where its nodes lie, an order of them that
no partition changes, and linear cells through them for result files.
"""
