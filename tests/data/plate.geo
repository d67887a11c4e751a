// The source of plate.msh: gmsh -2 -format msh22 plate.geo
h = 0.12;
Point(1) = {0, 0, 0, h}; Point(2) = {2, 0, 0, h}; Point(3) = {2, 1, 0, h}; Point(4) = {0, 1, 0, h};
Point(5) = {0.5, 0.5, 0, h}; Point(6) = {0.7, 0.5, 0, h}; Point(7) = {0.3, 0.5, 0, h};
Point(8) = {1.2, 0.3, 0, h}; Point(9) = {1.7, 0.3, 0, h};
Point(10) = {1.7, 0.7, 0, h}; Point(11) = {1.2, 0.7, 0, h};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Circle(5) = {6, 5, 7}; Circle(6) = {7, 5, 6};
Line(7) = {8, 9}; Line(8) = {9, 10}; Line(9) = {10, 11}; Line(10) = {11, 8};
Curve Loop(1) = {1:4}; Curve Loop(2) = {5, 6}; Curve Loop(3) = {7:10};
Plane Surface(1) = {1, 2, 3}; Plane Surface(2) = {3};
Physical Surface("plate") = {1, 2};
Physical Surface("heater") = {2};  // these cells are in two groups
Physical Curve("rim") = {1:4};
Physical Curve("hole") = {5, 6};
Physical Point("centre") = {5};  // no cell uses this node
