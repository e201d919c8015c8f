// The unit square, crossed by thin fractures. The mesh is three times finer at them.
//   gmsh -2 meshes/fractured_rock.geo -setnumber h 0.01 -o rock.msh
SetFactory("OpenCASCADE");
DefineConstant[ h = 0.02, aperture = 0.008 ];

// Centre, length and angle of each fracture.
cx() = {0.30, 0.62, 0.50, 0.22, 0.78, 0.45, 0.70, 0.33, 0.80};
cy() = {0.30, 0.42, 0.72, 0.66, 0.70, 0.16, 0.22, 0.50, 0.45};
length() = {0.50, 0.60, 0.70, 0.40, 0.36, 0.44, 0.34, 0.42, 0.30};
angle() = {0.50, 0.95, -0.20, 1.25, 2.00, 0.10, 2.30, 2.60, 0.15};
For i In {0:#cx() - 1}
  Rectangle(i + 1) = {cx(i) - length(i) / 2, cy(i) - aperture / 2, 0, length(i), aperture};
  Rotate{{0, 0, 1}, {cx(i), cy(i), 0}, angle(i)}{ Surface{i + 1}; }
EndFor
fractures() = BooleanUnion{ Surface{1}; Delete; }{ Surface{2:#cx()}; Delete; };
Rectangle(1000) = {0, 0, 0, 1, 1};
rock() = BooleanDifference{ Surface{1000}; Delete; }{ Surface{fractures()}; };
BooleanFragments{ Surface{rock(), fractures()}; Delete; }{}

e = 1e-4;
Physical Surface("rock", 1) = rock();
Physical Surface("fractures", 2) = fractures();
Physical Curve("inlet", 1) = Curve In BoundingBox{-e, -e, -e, e, 1 + e, e};
Physical Curve("outlet", 2) = Curve In BoundingBox{1 - e, -e, -e, 1 + e, 1 + e, e};
MeshSize{ PointsOf{ Surface{rock()}; } } = h;
MeshSize{ PointsOf{ Surface{fractures()}; } } = h / 3;
