// A section across the fibres of a composite strip, 3 x 1: a hexagonal packing, shaken a little.
//   gmsh -2 -order 2 meshes/fibre_composite.geo -setnumber h 0.015 -o strip.msh
SetFactory("OpenCASCADE");
DefineConstant[ h = 0.015 ];

fibres() = {};
For j In {0:5}
  For i In {0:14}
    fibre = news;
    x = 0.15 + 0.187 * (i + (j % 2) / 2) + 0.012 * Sin(37 * i + 11 * j * j);
    y = 0.1 + 0.16 * j + 0.012 * Cos(23 * i * i + 7 * j);
    Disk(fibre) = {x, y, 0, 0.066};
    fibres() += fibre;
  EndFor
EndFor
strip = news;
Rectangle(strip) = {0, 0, 0, 3, 1};
BooleanFragments{ Surface{strip}; Delete; }{ Surface{fibres()}; Delete; }

resin() = Surface{:};
resin() -= fibres();
Physical Surface("resin", 1) = resin();
Physical Surface("fibres", 2) = fibres();
e = 1e-4;
Physical Curve("left", 1) = Curve In BoundingBox{-e, -e, -e, e, 1 + e, e};
Physical Curve("right", 2) = Curve In BoundingBox{3 - e, -e, -e, 3 + e, 1 + e, e};
Mesh.MeshSizeMin = h;
Mesh.MeshSizeMax = h;
