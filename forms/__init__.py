"""Physics: meshes, random fields, weak forms and outputs, as a parameterized system."""
