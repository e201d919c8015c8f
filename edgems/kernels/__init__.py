"""All compiled code. Nothing here knows of dolfinx or MPI."""
