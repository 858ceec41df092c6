# Sourced by the scripts beside it. `use_environment [EXTRA]` makes .venv if need be, installs the checkout into it
# with that extra, and puts it first on PATH. It installs again only when pyproject.toml has changed.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

find_python() {
    local name
    for name in ${PYTHON:+"$PYTHON"} python3 python python3.14 python3.13 python3.12 python3.11; do
        if "$name" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$name"
            return
        fi
    done
    echo "risflow needs Python 3.11 or newer, and none is on PATH; set PYTHON to one" >&2
    return 2
}

use_environment() {
    local extra=${1:-} venv=$root/.venv python wanted
    local stamp=$venv/installed-${extra:-plain}
    # An environment holds absolute paths, so a checkout that has moved needs a new one.
    if [ "$(cat "$venv/checkout" 2>/dev/null)" != "$root" ]; then
        python=$(find_python)
        echo "Making an environment in .venv" >&2
        if ! "$python" -m venv --clear "$venv"; then
            echo "could not make .venv; on Debian and Ubuntu, install python3-venv" >&2
            return 2
        fi
        echo "$root" >"$venv/checkout"
    fi
    wanted=$(cksum <"$root/pyproject.toml")
    if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
        echo "Installing risflow${extra:+[$extra]} and what it needs; this takes a minute, once" >&2
        (cd "$root" && "$venv/bin/python" -m pip install --quiet --disable-pip-version-check -e ".${extra:+[$extra]}") >&2
        echo "$wanted" >"$stamp"
    fi
    export PATH=$venv/bin:$PATH
}
