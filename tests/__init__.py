import os

# The tests' dense blocks are small, and their processes already fill the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
