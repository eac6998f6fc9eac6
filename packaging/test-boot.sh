#!/bin/bash
# Boots Debian under systemd-nspawn with the package, and checks by both routes of docs/install.md
# that a service which needs the pool starts after it, stops before it, and outlives a killed daemon.
#
# Usage, as root: packaging/test-boot.sh BINARY_OR_DEB [TREE]
# TREE is a Debian tree, by default target/boot-debian. It is made if need be, and never changed.
# Needs debootstrap and systemd-container, and for a binary what build-deb.sh needs.
set -euo pipefail

source=$(cd "$(dirname "$0")/.." && pwd)
package=$(realpath "${1:?give the path of a cascadefs binary or .deb}")
tree=$(realpath -m "${2:-$source/target/boot-debian}")
# Two containers started from one session would share their cgroups, and kill each other's services.
exec 9>/run/cascadefs-test-boot.lock
flock 9
work=$(mktemp -d)
root=$work/root
container=
init=

fail() {
    echo "FAILED: $*" >&2
    tail -n 30 "$root/var/story" >&2 || true
    inside journalctl --no-pager -o short-precise -n 40 >&2 || tail -n 30 "$work/console" >&2
    exit 1
}

clean_up() {
    if [ -n "$container" ]; then
        # The second signal makes systemd-nspawn kill the container.
        if kill "$container"; then sleep 1; fi
        kill "$container" || true
        wait "$container" || true
    fi 2>/dev/null
    if mountpoint -q "$root"; then umount "$root"; fi
    rm -rf --one-file-system "$work"
}
trap clean_up EXIT

# Runs a command in the container.
inside() {
    timeout 300 nsenter --target "$init" --mount --pid --net --uts --ipc --cgroup --root --wd "$@"
}

await() {
    local what=$1 deadline=$((SECONDS + 90))
    shift
    until "$@" >/dev/null 2>&1; do
        ((SECONDS < deadline)) || fail "gave up waiting until $what"
        sleep 0.5
    done
}

find_init() {
    init=$(pgrep --parent "$container" --exact systemd) && inside test -S /run/systemd/private
}

boot() {
    systemd-nspawn --quiet --boot --directory "$root" --machine "cascadefs-test-$$" --register=no \
        --keep-unit --private-network --bind /dev/fuse --console=read-only >>"$work/console" 2>&1 &
    container=$!
    await "systemd runs" find_init
    await "the boot has ended" inside systemctl is-active multi-user.target
}

has_stopped() { ! kill -0 "$container"; }

shut_down() {
    kill "$container"
    await "the container has stopped" has_stopped
    wait "$container" || true
    container=
}

# Sets up a fresh machine with the package, three disks, and a service that needs the pool.
install_machine() {
    if mountpoint -q "$root"; then umount "$root"; fi
    rm -rf "$work/upper" "$work/scratch"
    mkdir -p "$root" "$work/upper" "$work/scratch"
    mount -t overlay -o "lowerdir=$tree,upperdir=$work/upper,workdir=$work/scratch" none "$root"
    cp "$package" "$root/root/cascadefs.deb"
    chroot "$root" dpkg -i /root/cascadefs.deb >/dev/null

    mkdir -p "$root"/{srv/pool,mnt/disk{1,2,3},var/disk{1,2,3}}
    for disk in 1 2 3; do
        echo "/var/disk$disk /mnt/disk$disk none bind,nofail 0 0"
    done >"$root/etc/fstab"
    cat >"$root/etc/cascadefs.toml" <<'END'
disks = ["/mnt/disk1/pool", "/mnt/disk2/pool", "/mnt/disk3/pool"]
log_file = "/var/story"
on_event = 'sleep 1; echo "$CASCADEFS_EVENT" >>/var/events'
END
    # The last disk is slow to come, so that a service which did not wait would start first.
    cat >"$root/etc/systemd/system/spin-up.service" <<'END'
[Unit]
DefaultDependencies=no
Before=mnt-disk3.mount
[Service]
Type=oneshot
RemainAfterExit=yes
ExecStart=sleep 4
[Install]
WantedBy=mnt-disk3.mount
END
    cat >"$root/usr/local/bin/tell" <<'END'
#!/bin/sh
if [ "$(stat -f -c %T /srv/pool)" = fuseblk ] && echo "$1" >>/srv/pool/diary; then
    echo "app $1 on the pool"
else
    echo "app $1 without the pool"
fi >>/var/story
END
    chmod +x "$root/usr/local/bin/tell"
    # It is slow to stop, so that a pool which did not wait would stop first.
    cat >"$root/etc/systemd/system/app.service" <<'END'
[Unit]
RequiresMountsFor=/srv/pool
[Service]
ExecStartPre=tell starts
ExecStart=sh -c 'exec sleep infinity >>/srv/pool/open'
ExecStop=sh -c 'sleep 2; tell stops'
[Install]
WantedBy=multi-user.target
END
    systemctl --quiet --root "$root" enable app spin-up
}

use_the_unit() {
    mkdir "$root/etc/systemd/system/cascadefs@srv-pool.service.d"
    printf '[Unit]\nAfter=mnt-disk1.mount mnt-disk2.mount mnt-disk3.mount\n' \
        >"$root/etc/systemd/system/cascadefs@srv-pool.service.d/override.conf"
    systemctl --quiet --root "$root" enable cascadefs@srv-pool
    pool_unit=cascadefs@srv-pool.service
}

use_the_fstab() {
    local after=x-systemd.after=/mnt/disk
    echo "/etc/cascadefs.toml /srv/pool fuse.cascadefs" \
        "allow_other,nofail$1,${after}1,${after}2,${after}3 0 0" >>"$root/etc/fstab"
    pool_unit=srv-pool.mount
}

# What the daemon and the service have said since the last check, on one line.
story() {
    grep -oE 'mounted pool|unmounted|app .*' "$root/var/story" | paste -sd , |
        # The service may already use the pool before the daemon has logged that it is mounted.
        sed 's/\(app starts on the pool\),\(mounted pool\)$/\2,\1/'
}

story_is() { [ "$(story)" = "$1" ]; }

expect() {
    await "the story is \"$2\"" story_is "$2"
    : >"$root/var/story"
    echo "  ok: $1"
}

is_inactive() { [ "$(inside systemctl is-active "$1")" = inactive ]; }

daemon() {
    pgrep --ns "$init" --nslist pid --full 'cascadefs (mount |/etc/cascadefs.toml)'
}

check_route() {
    local up='mounted pool,app starts on the pool' down='app stops on the pool,unmounted' before
    boot
    expect "at boot, the service starts after the pool" "$up"

    for _ in 1 2; do
        kill -9 "$(daemon)"
        expect "after kill -9, the pool comes back and then the service" \
            "app stops without the pool,$up"
    done

    await "on_event has told of the death" grep -q daemon_died "$root/var/events"

    before=$(daemon)
    inside dpkg -i /root/cascadefs.deb >/dev/null
    [ "$(daemon)" = "$before" ] || fail "the upgrade replaced the daemon"
    inside unshare --net cascadefs status >/dev/null || fail "status fails after the upgrade"
    expect "an upgrade disturbs nothing" ""

    inside systemctl restart "$pool_unit"
    expect "a restart of the pool takes the service along" "$down,$up"
    inside systemctl stop "$pool_unit"
    expect "a stop of the pool stops the service first" "$down"
    if [ "$pool_unit" = srv-pool.mount ]; then
        inside mount -a 2>>"$work/console"
        await "the watch has begun" inside systemctl is-active cascadefs-watch@srv-pool
        kill -9 "$(daemon)"
        expect "a pool that was mounted by hand comes back too" "mounted pool,mounted pool"
        await "the pool is up" inside systemctl is-active cascadefs-watch@srv-pool
        inside umount /srv/pool
        # systemd reads the mount table at a limited rate, and until then counts the pool as there.
        await "systemd has seen the umount" is_inactive srv-pool.mount
        expect "and stays away after umount" unmounted
    fi
    inside systemctl start app
    expect "a start of the service starts the pool first" "$up"

    if inside journalctl --boot | grep 'ordering cycle'; then fail "the units form a cycle"; fi
    shut_down
    expect "at shutdown, the service stops before the pool" "$down"

    mv "$root/var/disk1" "$root/var/away"
    touch "$root/var/disk1"
    boot
    expect "with a disk that fails to mount, the pool and the service start" "$up"
    [ "$(inside tail -n 2 /srv/pool/diary | paste -sd ,)" = stops,starts ] ||
        fail "the last write before the shutdown was lost"
    shut_down
    expect "its last write before the shutdown was kept" "$down"

    rm -r "$root"/var/disk{2,3}/pool
    boot
    await "the pool has failed" inside systemctl is-failed "$pool_unit"
    shut_down
    expect "without its disks, the machine boots and the service does not start" ""
    [ -z "$(ls -A "$root/srv/pool")" ] || fail "something was written under the mount point"
}

if [[ $package != *.deb ]]; then
    package=$(CARGO_TARGET_DIR=$work "$source/packaging/build-deb.sh" "$package")
fi
if [ ! -d "$tree" ]; then
    # The release is this machine's, so that it has the C library that the binary was built for.
    release=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
    debootstrap --variant=minbase --include=systemd,systemd-sysv,fuse3 "$release" "$tree.new"
    mv "$tree.new" "$tree"
fi

echo "With cascadefs@.service:"
install_machine
use_the_unit
check_route

echo "With the fstab line:"
install_machine
use_the_fstab ,x-systemd.before=local-fs.target
# That line is for all services, even one that does not say that it needs the pool.
cat >"$root/etc/systemd/system/plain.service" <<'END'
[Service]
Type=oneshot
RemainAfterExit=yes
ExecStart=sh -c 'findmnt -no FSTYPE /srv/pool >>/var/plain'
ExecStop=sh -c 'sleep 3; findmnt -no FSTYPE /srv/pool >>/var/plain'
[Install]
WantedBy=multi-user.target
END
systemctl --quiet --root "$root" enable plain
check_route
[ "$(grep -c fuse.cascadefs "$root/var/plain")" = 4 ] || fail "a plain service missed the pool"
echo "  ok: a service that declares nothing also starts after the pool and stops before it"

echo "With an fstab line that has only nofail:"
install_machine
use_the_fstab ""
check_route
echo "All passed."
