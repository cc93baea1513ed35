#!/usr/bin/env bash
# Part of scripts/test-packages: the image, in an engine whose files are in the current folder.
set -euxo pipefail
printf 'containers.default_ulimits = []\n' >podman.conf
podman() {
    CONTAINERS_CONF=podman.conf command podman --root "$PWD/store" --storage-driver vfs --runtime runc \
        --cgroup-manager cgroupfs --events-backend none "$@"
}
mount -t tmpfs tmpfs /var/lib
# As on most systems, an ordinary user may open TUN devices.
mount -t tmpfs tmpfs /dev/net
mknod -m 666 /dev/net/tun c 10 200
image=$(podman load --quiet --input ./*-image.tar | sed 's/.* //')
run() { podman run --rm --device /dev/net/tun "$@"; }
privileges=(--cap-add SYS_ADMIN --cap-add NET_ADMIN)

run --network none "${privileges[@]}" "$image" demo
run --network none --user 1000 "$image" demo
ip link add eth0 up type veth peer modem
run --network host "${privileges[@]}" "$image" gateway --device eth0 --time 2s
echo hello >index.html
timeout 20 busybox httpd -f -p 3000 &
run --network host "${privileges[@]}" "$image" link --rtt 100ms --proxy 3001:localhost:3000 --time 5s &
curl --noproxy '*' --retry 4 --retry-delay 1 --retry-connrefused localhost:3001 | grep hello
wait $!
kill %1
