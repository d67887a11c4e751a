"""The modes: to a tolerance, or by the paper's algorithm, on threads and MPI ranks."""
