// One period of a hexagonal array of round fibres, with opposite sides meshed alike.
//   gmsh -2 meshes/fibre_cell.geo -setnumber h 0.02 -o cell.msh
SetFactory("OpenCASCADE");
DefineConstant[ h = 0.02, share = 0.5 ];

height = Sqrt(3);
r = Sqrt(share * height / (2 * Pi));
Rectangle(1) = {0, 0, 0, 1, height};
Disk(2) = {0.5, height / 2, 0, r};
For corner In {0:3}
  Disk(3 + corner) = {corner % 2, height * Floor(corner / 2), 0, r};
EndFor
fibres() = BooleanIntersection{ Surface{2:6}; Delete; }{ Surface{1}; };
BooleanFragments{ Surface{1, fibres()}; Delete; }{}
matrix() = Surface{:};
matrix() -= fibres();
Physical Surface("matrix", 1) = matrix();
Physical Surface("fibres", 2) = fibres();

// Each curve on a low side gives its mesh to the one that lies a period away.
e = 1e-4;
For axis In {0:1}
  dx = 1 - axis;
  dy = height * axis;
  low() = Curve In BoundingBox{-e, -e, -e, 1 - dx + e, height - dy + e, e};
  For i In {0:#low() - 1}
    b() = BoundingBox Curve{low(i)};
    high() = Curve In BoundingBox{b(0) + dx - e, b(1) + dy - e, -e, b(3) + dx + e, b(4) + dy + e, e};
    Periodic Curve{high(0)} = {low(i)} Translate{dx, dy, 0};
  EndFor
EndFor
Mesh.MeshSizeMin = h;
Mesh.MeshSizeMax = h;
