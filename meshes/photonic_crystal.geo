// A square lattice of dielectric rods, 13 x 11, with a line of them left out to guide a wave
// round a bend. The lattice constant is 1, and there is a margin for an absorbing layer.
//   gmsh -2 meshes/photonic_crystal.geo -setnumber h 0.05 -o crystal.msh
SetFactory("OpenCASCADE");
DefineConstant[ h = 0.05 ];

rods() = {};
For i In {0:12}
  For j In {0:10}
    If (!((j == 3 && i <= 8) || (i == 8 && j >= 3)))
      rod = news;
      Disk(rod) = {i, j, 0, 0.18};
      rods() += rod;
    EndIf
  EndFor
EndFor
air = news;
Rectangle(air) = {-2.5, -2.5, 0, 17, 15};
BooleanFragments{ Surface{air}; Delete; }{ Surface{rods()}; Delete; }

rest() = Surface{:};
rest() -= rods();
Physical Surface("air", 1) = rest();
Physical Surface("rods", 2) = rods();
Mesh.MeshSizeMin = h;
Mesh.MeshSizeMax = h;
