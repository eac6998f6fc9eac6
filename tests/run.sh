#!/usr/bin/env bash
# Installs what the tests need on Debian, and runs them all. Arguments go to `cargo test`.
# Mounts take root, so for any other user apt and the tests run through sudo.
set -euo pipefail
cd "$(dirname "$0")/.."

as_root=(env)
if [ "$(id -u)" != 0 ]; then
  command -v sudo >/dev/null || { echo "Run this as root, or install sudo." >&2; exit 1; }
  as_root=(sudo --preserve-env env)
fi

packages=(
  # To fetch and link. pjdfstest links against libacl.
  ca-certificates gcc libc6-dev libacl1-dev
  # What the tests run.
  acl attr bindfs bsdutils btrfs-progs e2fsprogs fio fuse3 mount sqlite3 systemd util-linux xfsprogs
)
# A caller that needs more packages lists them here, to have them installed in the same go.
read -ra more <<<"${MORE_PACKAGES:-}"
missing=()
for package in "${packages[@]}" "${more[@]}"; do
  state=$(dpkg-query -W -f '${db:Status-Status}\n' "$package" 2>/dev/null || true)
  grep -qx installed <<<"$state" || missing+=("$package")
done
if [ ${#missing[@]} != 0 ]; then
  apt=("${as_root[@]}" DEBIAN_FRONTEND=noninteractive apt-get -q -o DPkg::Lock::Timeout=300)
  "${apt[@]}" update
  "${apt[@]}" install -y --no-install-recommends "${missing[@]}"
fi

# Unoptimised, they build in a fraction of the time, and spend theirs in system calls.
CARGO_PROFILE_DEV_DEBUG=false cargo install --locked --debug --root target/tools \
  --target-dir target/tools/build pjdfstest@0.2.2 fsx@0.3.2
# A user's path lacks the folders of mkfs and losetup.
export PATH=$PWD/target/tools/bin:$PATH:/usr/sbin:/sbin
# Most tests wait for disks and timers, so more can run than there are cores.
export RUST_TEST_THREADS=${RUST_TEST_THREADS:-6}

cargo=(cargo)
if [ "$(id -u)" != 0 ]; then
  # Only the tests run as root, so that what is built stays the user's.
  export TEST_PATH=$PATH
  runner="['sudo', '--preserve-env', 'sh', '-c', 'PATH=\$TEST_PATH exec \"\$@\"', 'sh']"
  cargo+=(--config "target.'cfg(unix)'.runner = $runner")
fi
"${cargo[@]}" test --locked "$@"
if [ $# = 0 ]; then
  "${cargo[@]}" test --locked --test conformance
fi
