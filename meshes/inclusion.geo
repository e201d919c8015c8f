// A unit square with a square inclusion, at whose corners the flow is singular.
//   gmsh -2 meshes/inclusion.geo -setnumber h 0.1 -o inclusion.msh
SetFactory("OpenCASCADE");
DefineConstant[ h = 0.1 ];

Rectangle(1) = {0, 0, 0, 1, 1};
Rectangle(2) = {0.3, 0.3, 0, 0.4, 0.4};
Rotate {{0, 0, 1}, {0.5, 0.5, 0}, Pi / 6} { Surface{2}; }
BooleanFragments{ Surface{1, 2}; Delete; }{}
matrix() = Surface{:};
matrix() -= {2};
Physical Surface("matrix", 1) = matrix();
Physical Surface("inclusion", 2) = {2};
Mesh.MeshSizeMin = h;
Mesh.MeshSizeMax = h;
