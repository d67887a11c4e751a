"""Where the work runs: threads, MPI, memory, progress and files. Nothing of the paper."""
