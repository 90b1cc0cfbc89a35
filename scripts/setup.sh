#!/usr/bin/env bash
# Make .venv and install this checkout into it, with the test tools. Safe to run again.
# PYTHON names the interpreter; otherwise one is looked for.
set -euo pipefail
cd "$(dirname "$0")/.."

fail() {
    echo "setup: $*" >&2
    exit 2
}

# Candidates are run, not just looked up: a pyenv shim exists for versions that are not active.
is_usable() {
    "$1" -c 'import ctypes, ssl, sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

find_python() {
    local candidate
    for candidate in python3.13 python3.12 python3 python3.14 python \
        "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.*/bin/python3 \
        "${HOME:-}"/.local/share/uv/python/cpython-3.*/bin/python3 /usr/bin/python3; do
        if is_usable "$candidate"; then
            echo "$candidate"
            return
        fi
    done
    return 1
}

# Print the Debian packages that complete an interpreter: venv's installer, and the C headers.
find_missing_parts() {
    "$1" - <<'END'
import importlib.util, os, sys, sysconfig

name = "python%d.%d" % sys.version_info[:2]
if not importlib.util.find_spec("ensurepip"):
    print(name + "-venv")
if not os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h")):
    print(name + "-dev")
END
}

[[ $(uname -sm) == "Linux x86_64" ]] ||
    fail "DOLFINx's wheel is for Linux on x86-64; docs/install.md says how to use conda's instead"

if is_usable .venv/bin/python; then
    python=.venv/bin/python
elif [[ -n ${PYTHON:-} ]]; then
    is_usable "$PYTHON" || fail "PYTHON=$PYTHON is not a working Python 3.12 or newer"
    python=$PYTHON
else
    [[ -x /usr/bin/python3 ]] || find_python >/dev/null || bash scripts/system-packages.sh python3
    python=$(find_python) || fail "found no Python 3.12 or newer. Get one (pyenv install 3.13," \
        "uv python install 3.13, or a cluster's module), or name one: make PYTHON=/path/to/python"
fi

mapfile -t parts < <(find_missing_parts "$python")
bash scripts/system-packages.sh "${parts[@]}"

if [[ $python != .venv/bin/python ]]; then
    echo "Making .venv with $("$python" --version)"
    "$python" -m venv --clear .venv
fi
[[ -x .venv/bin/pip ]] || .venv/bin/python -m ensurepip --default-pip

echo "Installing fem-ks and its dependencies into .venv (a few minutes the first time)"
.venv/bin/python -m pip install --quiet --disable-pip-version-check --editable '.[test]'
# An editable install leaves this to the first run, which may not be allowed to write.
.venv/bin/python -m compileall -q fem_ks
