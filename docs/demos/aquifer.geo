// An aquifer of 2 km by 1 km between a river (id 1) and rock (id 2), with a well (id 3).
// Mesh it with: gmsh -2 aquifer.geo
far = 0.14; near = 0.02; radius = 0.03;
Point(1) = {0, 0, 0, far}; Point(2) = {2, 0, 0, far}; Point(3) = {1.7, 1, 0, far}; Point(4) = {0, 1, 0, far};
Point(5) = {1.2, 0.5, 0, near}; Point(6) = {1.2 + radius, 0.5, 0, near}; Point(7) = {1.2 - radius, 0.5, 0, near};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Circle(5) = {6, 5, 7}; Circle(6) = {7, 5, 6};
Curve Loop(1) = {1:4}; Curve Loop(2) = {5, 6}; Plane Surface(1) = {1, 2};
Physical Curve("river", 1) = {4}; Physical Curve("rock", 2) = {1:3}; Physical Curve("well", 3) = {5, 6};
Physical Surface("aquifer", 4) = {1};
