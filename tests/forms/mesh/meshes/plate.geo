// The source of the plate-*.msh files, saved by Gmsh 4.15 in formats 2.2 and 4.1, as text and binary.
// plate-4.1-all.msh was saved with Mesh.SaveAll and Mesh.SaveParametric.
Point(1) = {0, 0, 0, 0.6}; Point(2) = {2, 0, 0, 0.6}; Point(3) = {2, 1, 0, 0.6}; Point(4) = {0, 1, 0, 0.6};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
// Groups overlap, and the top has none.
Physical Curve("left", 11) = {4}; Physical Curve("right", 12) = {2}; Physical Curve("ends", 20) = {2, 4};
Physical Curve("bottom", 13) = {1};
Physical Surface("plate", 1) = {1}; Physical Surface("steel", 2) = {1};
