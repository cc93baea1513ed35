# shellcheck shell=bash
# What the scripts share. Source it from the project's root.

PATH=$PATH:/usr/sbin:/sbin

fail() {
    echo "$0: $*" >&2
    exit 1
}

# Takes COMMAND:PACKAGE pairs, and installs the package of each command that is missing.
install_missing() {
    local pair packages=() sudo=()
    for pair; do
        command -v "${pair%%:*}" >/dev/null || packages+=("${pair#*:}")
    done
    ((${#packages[@]})) || return 0
    command -v apt-get >/dev/null || fail "install these packages, or their equivalents: ${packages[*]}"
    ((EUID == 0)) || sudo=(sudo)
    "${sudo[@]}" apt-get update -qq
    # Some are servers, which the tests start for themselves. At run level 1, none is started here.
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive RUNLEVEL=1 SYSTEMD_OFFLINE=1 \
        apt-get install -qq -y --no-install-recommends "${packages[@]}"
}

# Sets up target/python, from the system's Python so that any user can run it.
need_python() {
    install_missing /usr/bin/python3:python3
    /usr/bin/python3 -c 'import ensurepip' 2>/dev/null || install_missing no-such-command:python3-venv
    cat tests/requirements.txt python/pyproject.toml | cmp -s - target/python/made-from && return
    /usr/bin/python3 -m venv --clear target/python
    target/python/bin/pip install --quiet --requirement tests/requirements.txt --editable python
    cat tests/requirements.txt python/pyproject.toml >target/python/made-from
}

need_rust() {
    command -v cargo >/dev/null || fail "install Rust 1.95 or later first: https://rustup.rs"
    install_missing cc:build-essential
}

# Runs a command as root in network and mount namespaces of its own. Whatever namespaces it names
# vanish with it, however it ends, and its traffic has no way out.
isolated() {
    local user=()
    ((EUID == 0)) || user=(--map-root-user)
    # shellcheck disable=SC2016 # The inner shell expands it.
    unshare "${user[@]}" --net --mount \
        sh -ec 'mount -t tmpfs tmpfs /run; ip link set lo up; exec "$@"' sh "$@"
}
