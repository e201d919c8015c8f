-- Upscaled by edgems, with no-flow sides. Units are the input's.

SPECGRID
2 2 1 1 F /

DXV
3
7
/

DYV
5
7
/

DZV
1
/

PERMX
30 120 50 200
/

PERMY
31 121 51 201
/

PERMZ
30.5 120.5 50.5 200.5
/
