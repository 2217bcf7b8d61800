#!/usr/bin/env bash
# Calibrates the real 30-antenna HERA observation that hera_cal installs, and a small simulated
# night with mispointed, coupled dishes. Compares both with redcal.
# Usage: scripts/demo.sh [OUTDIR]
source "$(dirname "${BASH_SOURCE[0]}")/setup.sh"

outdir="${1:-$root/out}"
hera_cal="$(python -c 'from importlib.util import find_spec
print(find_spec("hera_cal").submodule_search_locations[0])')"

echo "== A real observation"
hera-gencal compare "$hera_cal/data/zen.2457999.76839.xx.HH.uvA" --outdir "$outdir" --clobber

echo
echo "== A simulated night: 37 dishes for four hours, mispointed by 0.5 degrees rms and coupled"
hera-gencal simulate "$outdir/night.uvh5" --night --antennas 37 --pols 1 --clobber
hera-gencal compare "$outdir/night.uvh5" --outdir "$outdir" --clobber

python - "$outdir" <<'PYTHON'
import sys

import h5py
import numpy as np

from hera_gencal import read_beams

beams = read_beams(f"{sys.argv[1]}/night.gen_beams.h5").pols["ee"]
with h5py.File(f"{sys.argv[1]}/night.truth.h5") as file:
    true = file["ee/pointing_deg"][()]
true -= true.mean(axis=0)
found, errors = beams.readout[:, :2], beams.readout_errors[:, :2]
print("\nThe most mispointed dishes, in degrees east and north:")
for k in np.argsort(-np.hypot(*found.T))[:5]:
    ours = ", ".join(f"{x:+.2f} +- {dx:.2f}" for x, dx in zip(found[k], errors[k]))
    print(f"  antenna {beams.antennas[k]:2}: found {ours}; true {true[k, 0]:+.2f}, {true[k, 1]:+.2f}")
PYTHON
