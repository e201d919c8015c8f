// The unit cube, with four fibres along x and five spherical particles.
//   gmsh -3 meshes/composite_3d.geo -setnumber h 0.04 -o composite.msh
SetFactory("OpenCASCADE");
DefineConstant[ h = 0.06 ];

For i In {0:3}
  Cylinder(i + 1) = {0.1, 0.25 + 0.5 * (i % 2), 0.25 + 0.5 * Floor(i / 2), 0.8, 0, 0, 0.09};
EndFor
px() = {0.2, 0.5, 0.8, 0.35, 0.65};
py() = {0.5, 0.5, 0.5, 0.5, 0.5};
pz() = {0.5, 0.5, 0.5, 0.17, 0.83};
For i In {0:4}
  Sphere(i + 5) = {px(i), py(i), pz(i), 0.1};
EndFor
Box(10) = {0, 0, 0, 1, 1, 1};
BooleanFragments{ Volume{1:10}; Delete; }{}

e = 1e-4;
matrix() = Volume{:};
matrix() -= {1:9};
Physical Volume("matrix", 1) = matrix();
Physical Volume("fibres", 2) = {1:4};
Physical Volume("particles", 3) = {5:9};
Physical Surface("hot", 1) = Surface In BoundingBox{-e, -e, -e, e, 1 + e, 1 + e};
Physical Surface("cold", 2) = Surface In BoundingBox{1 - e, -e, -e, 1 + e, 1 + e, 1 + e};
Mesh.MeshSizeMin = h;
Mesh.MeshSizeMax = h;
