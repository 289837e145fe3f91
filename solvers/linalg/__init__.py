"""Distributed sparse matrices, and their products with blocks that hold all the modes.

A block X is n_x × n_ψ, in C order, and each rank has a run of its rows. The matrices A_l of
A(ξ) = Σ_l θ_l(ξ)·A_l share one pattern. With couplings G_l = E[θ_l·ψψᵀ], the product of
E[ψψᵀ ⊗ A] with the stacked columns of X is Σ_l A_l·X·G_l, which is never formed as a matrix:

    stack = MatrixStack.of(comm, bounds, matrices)  # the A_l
    y = KroneckerSum(stack, couplings).apply(x)     # the G_l, one above the other

Each of these builds on those before it:

    kernels        the C code, its compilation, and the checks on what it is given
    pattern        a rank's rows of a sparsity pattern, and its halo
    scaling        equilibration, and the test of symmetry
    matrix_stack   the A_l on one pattern, and the products A_l·X
    kronecker_sum  Σ_l A_l·X·G_l and its adjoint
    matnest        the same operator as explicit blocks, for PETSc's own preconditioners

The other modules stand beside these:

    norms          the norms of a block field by field, and its round-off
    sketch         a few random combinations of a field's values, with about the same norm
    layout         the fields, components and near-null space of the rows
    vectors        blocks as PETSc vectors
    row_space      an orthonormal basis for the rows of the outputs F(ξ)
    scattered      a user's matrix, before its rows are distributed
    local_matrix   fast products of one rank's sparse matrix with a block
    dense          helpers for small dense arrays

Solves with A are in `solvers/spatial`.
"""
