#!/usr/bin/env bash
# Runs the tests. Arguments go to pytest.
source "$(dirname "${BASH_SOURCE[0]}")/setup.sh"

cd "$root"
OPENBLAS_NUM_THREADS=1 exec python -m pytest -n 2 --dist loadfile "$@"
