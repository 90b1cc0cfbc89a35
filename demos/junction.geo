// A gap between two rounded wires, on an oxide with a gate below it. Lengths are in bohr.
SetFactory("OpenCASCADE");
gap = 18; radius = 4; surface = -6.5; thickness = 8; half = 40;

Box(1) = {-half, -half, surface, 2 * half, 2 * half, half};
Box(2) = {-half, -half, surface - thickness, 2 * half, 2 * half, thickness};
For i In {0:1}
  side = 2 * i - 1;
  Sphere(10 + i) = {0, side * (gap / 2 + radius), 0, radius};
  Cylinder(20 + i) = {0, side * (gap / 2 + radius), 0, 0, side * 15, 0, radius};
  BooleanUnion(3 + i) = { Volume{10 + i}; Delete; }{ Volume{20 + i}; Delete; };
EndFor

Physical Volume("air") = {1};
Physical Volume("oxide") = {2};
Physical Volume("source") = {3};
Physical Volume("drain") = {4};
bottom = surface - thickness;
Physical Surface("gate") = Surface In BoundingBox {-99, -99, bottom - 1, 99, 99, bottom + 1};
