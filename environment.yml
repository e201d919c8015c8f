# conda env create -f environment.yml && conda activate edgems && make demo
name: edgems
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - slepc4py
  - mpich
  - c-compiler
  - h5py
  - matplotlib-base
  - meshio
  - numba
  - numpy
  - pillow
  - psutil
  - python-gmsh
  - pyvista
  - scipy
  - threadpoolctl
  - tifffile
  - tqdm
  - make
  - pip
