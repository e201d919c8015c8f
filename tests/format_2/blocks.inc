-- Upscaled by edgems, with no-flow sides. Units are the input's.

SPECGRID
2 2 2 1 F /

DXV
3
7
/

DYV
5
7
/

DZV
0.5
1.5
/

PERMX
10 40 20 80
30 120 50 200
/

PERMY
11 41 21 81
31 121 51 201
/

PERMZ
1 4 2 8
3 12 5 20
/
