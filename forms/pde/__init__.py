"""The PDE of a parameter file, −∇·(κ∇u) + w·∇u + cu = f, with continuous Lagrange elements.

It covers the diffusion and convection–diffusion problems of Lee, Carlberg and Elman, sections 5.1
and 5.2. Their diffusivity a, or εa, is κ here.

- `weak_form` is the entry point: `build_system` takes a `Problem` to its parameterized system,
  and `_weak_form` lists the PDE's terms.
- `stabilisation` has the parameter δ of streamline diffusion and SUPG.
- `expressions` puts formulas on the mesh, and `diffusivity` has what a matrix κ needs.
- `boundaries` has the conditions on sides and at points.
- `outputs` has the quantities of interest, with `flux` and `load_output`.

A term is written as ordinary UFL. `slspg.forms.assembly` finds out how it depends on ξ.
"""
