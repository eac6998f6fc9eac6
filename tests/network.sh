#!/usr/bin/env bash
# Runs a pool on three hosts that each serve two disks through sshd, behind one link of 200 Mbit. It cuts a
# host off in mid-write, checks that nothing is lost, and prints how well the link is used.
# The hosts are network namespaces that live and end with this script.
# Usage, as root: tests/network.sh BINARY. It needs iproute2, openssh-server, sshfs and jq.
set -euo pipefail

if [ $$ != 1 ]; then
  exec timeout -s KILL 900 unshare --net --mount --pid --mount-proc --kill-child \
    "$0" "$(realpath "${1:?name the cascadefs binary}")"
fi
binary=$1
mib=${NETWORK_MIB:-384}
mount -t tmpfs none /run
mkdir /run/sshd /run/work
cd /run/work
mkdir mnt

cascadefs() { "$binary" "$@"; }
now() { date +%s.%N; }
carried() { ip -json -stats link show uplink | jq ".[0].stats64.$1.bytes"; }
figure() { printf '%s: %.2f\n' "$1" "$(jq -n "$2")"; }
until_healthy() { until cascadefs status >/dev/null; do sleep 1; done; }

ip netns add switch
ip -n switch link add bridge up type bridge
ip link add uplink up type veth peer name downlink netns switch
ip -n switch link set downlink master bridge up
ip address add 10.77.0.9/24 dev uplink
limit=(root tbf rate 200mbit burst 256k latency 50ms)
tc qdisc add dev uplink "${limit[@]}"
tc -n switch qdisc add dev downlink "${limit[@]}"
link=25000000

ssh-keygen -q -t ed25519 -N '' -f key
for host in 1 2 3; do
  ip netns add "host$host"
  ip -n "host$host" link add eth up type veth peer name "port$host" netns switch
  ip -n switch link set "port$host" master bridge up
  ip -n "host$host" address add "10.77.0.$host/24" dev eth
  # This comes first, since sshd gets a copy of the mounts as they are when it starts.
  for disk in "$host"a "$host"b; do
    mkdir "served$disk" "$disk"
    mount -t tmpfs -o size=8G none "served$disk"
  done
  ip netns exec "host$host" /usr/sbin/sshd -f /dev/null -h "$PWD/key" -o "PidFile=$PWD/$host.pid" \
    -o "AuthorizedKeysFile=$PWD/key.pub" -o StrictModes=no -o 'Subsystem=sftp internal-sftp'
  for disk in "$host"a "$host"b; do
    sshfs "root@10.77.0.$host:$PWD/served$disk" "$disk" \
      -o reconnect,ServerAliveInterval=5,ServerAliveCountMax=3,ConnectTimeout=5 \
      -o "IdentityFile=$PWD/key,StrictHostKeyChecking=no,UserKnownHostsFile=/dev/null,LogLevel=ERROR" \
      -o Ciphers=aes128-gcm@openssh.com
  done
done
cat >cascadefs.toml <<END
disks = ["1a/pool", "1b/pool", "2a/pool", "2b/pool", "3a/pool", "3b/pool"]
log_file = "log"
[domains]
one = ["1a/pool", "1b/pool"]
two = ["2a/pool", "2b/pool"]
three = ["3a/pool", "3b/pool"]
END
trap 'test $? = 0 || cat log' EXIT
head -c "${mib}M" /dev/urandom >data
cascadefs mount mnt
cascadefs status --json | jq -e '.domains | length == 3 and all(.data_survives and .quorum_survives)'

began=$(now) before=$(carried tx)
dd if=data of=mnt/first bs=1M conv=fsync status=none
figure "Writing, as a share of the link" "($(carried tx) - $before) / ($(now) - $began) / $link"
cascadefs unmount mnt
cascadefs mount mnt
began=$(now)
cmp data mnt/first
figure "Reading, as a share of the link" "$mib * 1048576 / ($(now) - $began) / $link"

cascadefs unmount mnt
rm -r 3b/pool
began=$(now)
cascadefs rebuild --json >rebuilt
figure "A rebuild, over the time to carry four shards and write one" \
  "($(now) - $began) / (5 * $(jq .bytes_written rebuilt) / $link)"
figure "Shards read for each one rebuilt" "$(jq '.bytes_read / .bytes_written' rebuilt)"

cascadefs mount mnt
dd if=data of=mnt/second bs=1M count=128 conv=fsync status=none &
writer=$!
sleep 3
kill -0 $writer
ip -n switch link set port2 down
wait $writer
cmp -n 64M data mnt/first
(cascadefs status --json || true) | jq -e '.health == "degraded" and .has_quorum and .quorum_margin == 0'
ip -n switch link set port2 up
until_healthy
cascadefs status --json | jq -e '.disks | all(.read_errors + .write_errors + .checksum_errors == 0)'
cascadefs unmount mnt

# The host that was away has to stand in for another.
cascadefs extract served[23]?/pool --to out
cmp data out/first
head -c 128M data | cmp - out/second
echo "A host was cut off and came back, with no error and nothing lost."
