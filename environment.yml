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
  - imagecodecs
  - matplotlib-base
  - meshio
  - netcdf4
  - nibabel
  - numba
  - numpy
  - pillow
  - psutil
  - pynrrd
  - python-gmsh
  - pyvista
  - rasterio  # for the tests
  - scipy
  - simpleitk
  - threadpoolctl
  - tifffile
  - tqdm
  - make
  - pip
