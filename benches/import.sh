#!/bin/sh
# Times `import` of large files from another disk against `cp` of them into the mount. Both are
# timed until the data is durable, with the source not in the cache. It needs root and loop devices.
#
#   CASCADEFS=target/release/cascadefs benches/import.sh [MIB_IN_ALL [ROUNDS]]
set -eu
binary=$(realpath "${CASCADEFS:-target/release/cascadefs}")
mib=${1:-2048}
rounds=${2:-3}
work=$(mktemp -d)
cd "$work"
trap 'umount mnt 2>/dev/null || true; umount from || true; cd /; rm -rf --one-file-system "$work"' EXIT
trap 'exit 1' INT TERM

mkdir from
truncate -s "$((mib * 5 / 4 + 256))M" image
mkfs.ext4 -q image
mount -o loop image from
mkdir from/files
for file in 1 2 3 4; do head -c "$((mib / 4))M" /dev/urandom >"from/files/$file"; done
echo 'disks = ["d/1", "d/2", "d/3", "d/4", "d/5", "d/6"]
log_file = "log"' >cascadefs.toml

by_cp() { cp -a from/files/. mnt && sync mnt/4; }
by_import() { "$binary" import from/files; }
by_move() { "$binary" import from/files --move; }

# Prints the MiB/s of one way into a new pool.
measure() {
    rm -rf d cascadefs.toml.pool
    umount from
    mount -o loop image from
    "$binary" mount mnt 2>>log
    began=$(date +%s%N)
    "$1" >>log 2>&1 || { cat log >&2; exit 1; }
    ended=$(date +%s%N)
    "$binary" unmount mnt
    echo $((mib * 1000000000 / (ended - began)))
}

for round in $(seq "$rounds"); do
    cp=$(measure by_cp)
    import=$(measure by_import)
    echo "round $round: cp $cp MiB/s, import $import MiB/s, $((100 * import / cp))% of cp"
done
move=$(measure by_move)
echo "import --move, with the read-back: $move MiB/s"
