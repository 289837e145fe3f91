"""The probability laws of the random variables.

base            `Law`, the interface of one variable's law
families        the named laws, and `law`, which makes any law from its parameters
densities       SciPy's continuous densities, mended where they mislead
quantile_table  accurate quantiles from such a density
tabulated       a continuous law with no name, such as a histogram or a mixture
data            a discrete law, or measured values
truncation      a continuous law restricted to an interval
copula          correlated variables as functions of independent normal ones
variables       `Variables`, the joint law of all the variables
values          the values that a user gives, taken to standard coordinates
"""
