#!/usr/bin/env bash
# Calibrates the real 30-antenna HERA observation that hera_cal installs, and compares with redcal.
# Usage: scripts/demo.sh [OUTDIR]
source "$(dirname "${BASH_SOURCE[0]}")/setup.sh"

outdir="${1:-$root/out}"
hera_cal="$(python -c 'from importlib.util import find_spec
print(find_spec("hera_cal").submodule_search_locations[0])')"
data="$hera_cal/data/zen.2457999.76839.xx.HH.uvA"

hera-gencal compare "$data" --outdir "$outdir" --clobber
