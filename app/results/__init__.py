"""The results folder: writing it safely, and reading it without Firedrake or PETSc."""
