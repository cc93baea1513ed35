#!/usr/bin/env bash
# Part of scripts/test-packages: what a new user does with each package, as systemd's first command.
set -euxo pipefail
cd /srv
exec >log 2>&1
export HOME=/root

! command -v cargo || exit
useradd --create-home user
# As on most systems, an ordinary user may open TUN devices and ping.
rm /dev/net/tun
mknod -m 666 /dev/net/tun c 10 200
sysctl -q net.ipv4.ping_group_range='0 65535'
ip netns add provider
ip link add eth0 up type veth peer modem netns provider
ip address add 192.0.2.2/24 dev eth0
ip -n provider address add 192.0.2.1/24 dev modem
ip -n provider link set modem up
mkdir www bin
echo hello >www/index.html
busybox httpd -p 3000 -h www
# It stands for the reader too, who stops a command that would run for ever.
cat >bin/sudo <<'SUDO'
#!/bin/sh
[ "$1" != knee ] || exec timeout --preserve-status 3 "$@"
exec "$@"
SUDO
chmod +x bin/sudo
PATH=/srv/bin:$PATH

# Takes the folder that knee should be found in.
run_readme() {
    local path=$1:$PATH
    [[ $(PATH=$path command -v knee) == "$1/knee" ]]
    (cd /root && PATH=$path sh -ex /srv/readme) | tee said
    grep -q hello said
    grep -v '^sudo' readme | runuser -u user -- env --chdir=/home/user "PATH=$path" sh -ex | tee said
    grep -q hello said
    runuser -u user -- "$1/knee" gateway --device eth0 2>said && exit 1
    grep 'run as root' said
}
rtt() { "$@" | awk -F '[ /]' '/^rtt/ { print int($7) }'; }

# The manual installs the .deb, the tarball and the wheel, and starts the services.
bash -ex manual
systemctl stop knee knee-gateway@eth0
for folder in /usr/bin /usr/local/bin /srv/.venv/bin; do run_readme $folder; done
.venv/bin/python -c '
import knee, urllib.request
with knee.Knee() as network:
    proxy = network.proxy("localhost:3000", rtt="60ms")
    assert urllib.request.urlopen(f"http://{proxy.host}:{proxy.port}").read() == b"hello\n"'
apparmor_parser --skip-kernel-load --skip-cache /etc/apparmor.d/knee
DEB=$(echo knee_*.deb) GITHUB_ENV=/run/environment ./set-up-runner

# Those were the tarball's units, and these are the .deb's.
rm /usr/local/lib/systemd/system/knee*
systemctl daemon-reload
systemctl start knee knee-gateway@eth0
(($(rtt ip netns exec left ping -c 2 10.0.2.2) >= 20))
ping -c 2 192.0.2.1
knee stats --socket /run/knee/eth0.sock --json | jq -e '.ports.down.auto.state'

ip netns add box
ip link add box up type veth peer eth0 netns box
ip address add 172.17.0.1/24 dev box
ip -n box address add 172.17.0.2/24 dev eth0
ip -n box link set eth0 up
printf 'attach.box.netns = "box"\nport.box-up.delay = "50ms"\nport.box-down.delay = "50ms"\n' >/etc/knee/box.toml
systemctl start knee@box
(($(rtt ping -c 2 172.17.0.2) / 50 == 2))
sed -i s/50ms/100ms/ /etc/knee/box.toml
systemctl reload knee@box
sleep 2
(($(rtt ping -c 2 172.17.0.2) / 50 == 4))

# The gateway holds a bloated line, with a probe, and each unit comes back from a SIGKILL.
echo 'OPTIONS=--probe 192.0.2.1' >/etc/knee/gateway.env
systemctl kill --signal=KILL knee knee@box knee-gateway@eth0
sleep 8
systemctl is-active knee knee@box knee-gateway@eth0 | sort -u | diff - <(echo active)
tc -n provider qdisc add dev modem root tbf rate 10mbit burst 16kb limit 1500kb
ip netns exec provider iperf3 --server --one-off --daemon
sleep 1
iperf3 -c 192.0.2.1 -R -C reno -P 4 -t 10 &
sleep 6
# A full queue would be 1,200 ms.
(($(rtt ping -c 10 -i 0.2 192.0.2.1) < 100))
wait $!
# Longer than the watchdog of knee.service allows.
sleep 10
[[ $(systemctl show --value --property NRestarts knee knee@box knee-gateway@eth0 | xargs) == '1 1 1' ]]
systemctl stop knee knee@box knee-gateway@eth0
(($(rtt ping -c 2 172.17.0.2) < 10))
journalctl --no-pager --unit 'knee*'
dpkg --remove knee
[[ ! -L /etc/apparmor.d/knee ]]
touch passed
