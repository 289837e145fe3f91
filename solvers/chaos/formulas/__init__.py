"""Functions of ξ as trees that can be analysed."""
