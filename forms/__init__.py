"""From a PDE with uncertain data to the parameterized system A(ξ)u(ξ) = b(ξ).

That system is where the method starts (Lee, Carlberg and Elman, section 2.1). This package hands it
to the solvers as sums of terms, such as A(ξ) = Σ_l θ_l(ξ)·A_l, and knows nothing of how it is
solved.

For −∇·((2 + xξ)∇u) = 1 on the unit square, with u = 0 on its boundary and ξ uniform on [0, 1]:

    from slspg.forms.pde.weak_form import build_system
    from slspg.forms.problem import Boundary, Box, Equation, Problem
    from slspg.solvers.chaos.formulas.formula import ONE, ZERO, spatial
    from slspg.solvers.chaos.laws.variables import Variables
    from slspg.solvers.chaos.laws.families import law

    variables = Variables(["xi"], [law("uniform")])
    problem = Problem(
        mesh=Box(lower=[0, 0], upper=[1, 1], cells=[16, 16]),
        variables=variables,
        equation=Equation(diffusivity=2 + spatial("x") * variables.formula(0), source=ONE),
        boundaries=[Boundary("dirichlet", ZERO)],
    )
    system = build_system(problem)
    system.n_x                   # 225 free nodes
    first, second = system.matrix
    first.factor, second.factor  # θ₁ = 1 and θ₂ = ξ
    second.assemble()            # A₂ = ∫ x ∇φ_j·∇φ_i, 225 × 289: 64 nodes are prescribed

There are two entry points, and both end in `assembly.discretisation.Discretisation`:

- `problem` is a parameter file's PDE as plain data, and `pde` writes its weak form.
- `user` takes a user's own Firedrake forms.

Both rest on these packages, each of which imports only those after it:

- `random_fields`: Karhunen–Loève expansions.
- `assembly`: from forms to the terms of A, b and the outputs F.
- `spaces`: the numbering of a function space's nodes, and values at nodes and points.
- `symbolic`: takes ξ out of UFL expressions.
- `mesh`: boxes, Gmsh files, boundary ids and the positions of nodes.
- `firedrake_internals`: all use of names that Firedrake and UFL do not make public.

Importing this package or `problem` does not import Firedrake.
"""
