#!/usr/bin/env bash
# Sourced by the other scripts: makes .venv if it is absent, installs the project, and activates it.
# PYTHON names the interpreter (3.11 or later); GENCAL_VENV moves the environment.
set -euo pipefail

root="$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)"
venv="${GENCAL_VENV:-$root/.venv}"
python="${PYTHON:-python3}"

if [ ! -x "$venv/bin/python" ]; then
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "hera_gencal needs Python 3.11 or later; set PYTHON to such an interpreter" >&2
        exit 1
    fi
    "$python" -m venv "$venv"
fi

# The copy of pyproject.toml records a finished install, and which dependencies it had.
if ! cmp -s "$root/pyproject.toml" "$venv/installed.toml"; then
    echo "Installing hera_gencal into $venv (a few minutes, once)" >&2
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --editable "$root[dev]"
    cp "$root/pyproject.toml" "$venv/installed.toml"
fi

export VIRTUAL_ENV="$venv" PATH="$venv/bin:$PATH"
