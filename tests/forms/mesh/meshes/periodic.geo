// The source of the periodic-*.msh files, saved by Gmsh 4.15 in formats 2.2 and 4.1, as text and binary.
Include "plate.geo";
Periodic Curve{2} = {-4} Translate{2, 0, 0};
