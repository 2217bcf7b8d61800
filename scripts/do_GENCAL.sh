#!/usr/bin/env bash
# The hera_opm task that follows omnical. Its arguments are those of scripts/gencal.toml:
#   1  the visibility file
#   2  the suffix of its seed gains, such as .omni.calfits, or "none" to seed from the data
#   3  a stored beam file, or "none" to fit beams to this file
#   4  a TOML file of further settings, or "none"
#
# It writes FILE's .gen.calfits. An abscal step that reads it must be given --output_file: abscal
# names its output by replacing ".omni.", so with --clobber it would overwrite these gains.
set -euo pipefail

if [ "$#" -ne 4 ]; then
    echo "usage: $(basename "$0") FILE SEED_SUFFIX|none BEAMS|none CONFIG|none" >&2
    exit 2
fi

command=(hera-gencal run "$1" --clobber)
[ "$2" = none ] || command+=(--cal "${1%.*}$2")
[ "$3" = none ] || command+=(--beams "$3")
[ "$4" = none ] || command+=(--config "$4")

echo "${command[*]}"
exec "${command[@]}"
