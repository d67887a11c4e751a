#!/usr/bin/env bash
# The tests of hdsa.fenicsx and the PETSc recipe. A rank that waits for ever is a failure too.
set -euo pipefail
cd "$(dirname "$0")/../.."
export OMP_NUM_THREADS=1 PYTHONPATH=.:notebooks
# With more ranks than cores, a waiting rank has to give way, or all is many times slower.
export MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=20

for ranks in 1 3; do
    timeout 1800 mpiexec -n $ranks python -m pytest -q -x --noconftest -p no:cacheprovider tests/fenicsx/*.py "$@"
    timeout 300 mpiexec -n $ranks python -m mpi4py docs/recipes/fenicsx_plate.py "$(mktemp -d)"
done
timeout 300 mpiexec -n 2 python -m mpi4py docs/recipes/fenicsx_obstacle.py "$(mktemp -d)"
timeout 300 mpiexec -n 2 python -m mpi4py docs/recipes/petsc_poisson.py --nodes 8
