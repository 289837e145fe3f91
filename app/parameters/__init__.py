"""From a parameter file to a parameterized system."""
