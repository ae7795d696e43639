# Sourced by the other scripts: makes or updates .venv with the given extras, and sets $root and $bin.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
bin=$root/.venv/bin

prepare() {
    local stamp=$root/.venv/installed-${1:-base}
    local wanted
    wanted="$root $(cat "$root/pyproject.toml" "$root/scripts/constraints.txt" | cksum)"
    [ -x "$bin/lti" ] && [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ] && return
    echo "Installing into $root/.venv; the first time takes a few minutes." >&2
    [ -x "$bin/pip" ] || "${PYTHON:-python3}" -m venv "$root/.venv"
    "$bin/python" -m pip install -qq --disable-pip-version-check \
        --constraint "$root/scripts/constraints.txt" --editable "$root${1:+[$1]}" >&2
    echo "$wanted" > "$stamp"
}
