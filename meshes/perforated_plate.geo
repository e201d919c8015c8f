// A 2 x 1 plate with staggered round holes and a conducting strip.
//   gmsh -2 meshes/perforated_plate.geo -setnumber h 0.01 -o plate.msh
SetFactory("OpenCASCADE");
DefineConstant[ h = 0.02 ];

Rectangle(1) = {0, 0, 0, 2, 1};
holes() = {};
For i In {0:7}
  For j In {0:3}
    hole = news;
    Disk(hole) = {0.2 + 0.23 * i, 0.15 + 0.2 * j + 0.1 * (i % 2), 0, 0.06};
    holes() += hole;
  EndFor
EndFor
plate() = BooleanDifference{ Surface{1}; Delete; }{ Surface{holes()}; Delete; };
strip = news;
Rectangle(strip) = {0.1, 0.94, 0, 1.8, 0.03};
BooleanFragments{ Surface{plate(), strip}; Delete; }{}

e = 1e-4;
inner() = Surface In BoundingBox{0.1 - e, 0.94 - e, -e, 1.9 + e, 0.97 + e, e};
outer() = Surface{:};
outer() -= inner();
Physical Surface("plate", 1) = outer();
Physical Surface("strip", 2) = inner();
Physical Curve("left", 1) = Curve In BoundingBox{-e, -e, -e, e, 1 + e, e};
Physical Curve("right", 2) = Curve In BoundingBox{2 - e, -e, -e, 2 + e, 1 + e, e};
Physical Curve("holes", 3) = Curve In BoundingBox{0.05, 0.05, -e, 1.95, 0.93, e};
Mesh.MeshSizeMin = h;
Mesh.MeshSizeMax = h;
