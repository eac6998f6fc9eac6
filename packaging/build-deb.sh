#!/bin/sh
# Builds the Debian package into target/debian and prints its path.
# It packages the binary given as an argument, or else builds one. Needs cargo, dpkg-dev and jq.
set -eu
umask 022

source=$(cd "$(dirname "$0")/.." && pwd)
target=${CARGO_TARGET_DIR:-$source/target}
if [ $# -eq 0 ]; then
    cargo build --release --locked --manifest-path "$source/Cargo.toml"
fi
binary=${1:-$target/release/cascadefs}
version=$("$binary" --version | cut -d ' ' -f 2)
maintainer="${DEBFULLNAME:-The cascadefs contributors} <${DEBEMAIL:-nobody@cascadefs.invalid}>"

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root
share=$root/usr/share
doc=$share/doc/cascadefs
needrestart=/etc/needrestart/conf.d/cascadefs.conf

install -D -s "$binary" "$root/usr/bin/cascadefs"
install -D -m 644 -t "$root/usr/lib/systemd/system" "$source"/packaging/*.service
install -D -t "$root/usr/lib/systemd/system-generators" "$source/packaging/cascadefs-generator"
install -D -m 644 "$source/packaging/debian/needrestart.conf" "$root$needrestart"
install -D -m 644 -t "$doc/examples" "$source/packaging/cascadefs.toml" \
    "$source/packaging/prometheus/cascadefs.rules.yml"
install -m 644 -t "$doc" "$source"/docs/*.*

"$binary" manual "$share/man/man1"
gzip -9n "$share"/man/man1/*
mkdir -p "$root/usr/sbin" "$share/man/man8"
for helper in mount:mount umount:unmount; do
    name=${helper%:*}.fuse.cascadefs
    ln -s ../bin/cascadefs "$root/usr/sbin/$name"
    ln -s "../man1/cascadefs-${helper#*:}.1.gz" "$share/man/man8/$name.8.gz"
done

completion() {
    "$binary" completions "$1" >"$work/completion"
    install -D -m 644 "$work/completion" "$share/$2"
}
completion bash bash-completion/completions/cascadefs
completion zsh zsh/vendor-completions/_cascadefs
completion fish fish/vendor_completions.d/cascadefs.fish

{
    echo "cascadefs is offered under the MIT licence below or, at your choice, under the"
    echo "Apache License 2.0, which is in /usr/share/common-licenses/Apache-2.0."
    echo
    cat "$source/LICENSE-MIT"
    echo
    echo "The binary includes Rust's standard library (MIT OR Apache-2.0) and the crates below."
    echo "Their notices and licences are in /usr/share/doc/cascadefs/crate-licences.gz."
    echo
    "$source/packaging/crate-licences.sh" "$work/crate-licences"
} >"$doc/copyright"
gzip -9n <"$work/crate-licences" >"$doc/crate-licences.gz"
gzip -9n >"$doc/changelog.gz" <<END
cascadefs ($version) unstable; urgency=medium

  * Release $version.

 -- $maintainer  $(date -R -d "@${SOURCE_DATE_EPOCH:-$(date +%s)}")
END

# dpkg-shlibdeps insists on a debian/control, though it needs nothing from it.
mkdir "$work/debian" "$root/DEBIAN"
touch "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O root/usr/bin/cascadefs)
architecture=$(dpkg --print-architecture)
cat >"$root/DEBIAN/control" <<END
Package: cascadefs
Version: $version
Architecture: $architecture
Maintainer: $maintainer
Installed-Size: $(du -sk "$root/usr" | cut -f 1)
Depends: ${libraries#shlibs:Depends=}, fuse3
Section: utils
Priority: optional
Description: filesystem that pools disks and survives losing some of them
 cascadefs is a FUSE filesystem that stripes data over a handful of disks with
 a regenerating erasure code. It checks every byte that it reads, heals what is
 damaged, and rebuilds a lost disk from less reading than Reed-Solomon needs.
END
install -t "$root/DEBIAN" "$source"/packaging/debian/postinst "$source"/packaging/debian/p*rm
echo "$needrestart" >"$root/DEBIAN/conffiles"
(cd "$root" && find usr -type f -exec md5sum {} + | sort -k 2) >"$root/DEBIAN/md5sums"

package=$target/debian/cascadefs_${version}_$architecture.deb
mkdir -p "$target/debian"
dpkg-deb --root-owner-group --build "$root" "$package" >&2
echo "$package"
