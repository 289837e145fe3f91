"""A user's own Firedrake forms, with a law for each uncertain `Constant`.

`system` is the entry point. `statement` checks the problem in any way that Firedrake states one.
`rewriting` puts the project's symbols in the place of the constants, with the help of `measures`
and `data`, and `outputs` reads the outputs. `as_stated` assembles the user's own objects for the
spot check.
"""
