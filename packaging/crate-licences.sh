#!/bin/sh
# Lists the crates that are built into the binary, and writes their licences to the file named.
# Needs cargo and jq.
set -eu

texts=$1
manifest=$(dirname "$0")/../Cargo.toml
host=$(rustc -vV | sed -n 's/^host: //p')
used=$(cargo tree --locked --manifest-path "$manifest" -e normal,no-proc-macro --prefix none)
metadata=$(cargo metadata --locked --manifest-path "$manifest" --format-version 1 \
    --filter-platform "$host")
crates=$(printf %s "$metadata" | jq -r --arg used "$used" '
    ($used | split("\n") | map(split(" ")[:2] | join(" "))) as $used
    | .packages[]
    | "\(.name) v\(.version)" as $crate
    | select(.source and ($crate | IN($used[])))
    | [$crate, .license // "see its text", .manifest_path, (.authors | join(", "))]
    | join("\t")')

: >"$texts"
printf '%s\n' "$crates" | while IFS=$(printf '\t') read -r crate licence path authors; do
    echo "  $crate: $licence"
    {
        printf '======== %s: %s\n%s\n\n' "$crate" "$licence" "${authors:+By $authors}"
        find "${path%/*}" -maxdepth 2 -type f \( -ipath "${path%/*}/licen[cs]e*" -o \
            -iname 'copying*' -o -iname 'copyright*' -o -iname 'notice*' -o -iname unlicense \) |
            sort | while read -r file; do
            printf -- '---- %s\n\n%s\n\n' "${file##*/}" "$(cat "$file")"
        done
    } >>"$texts"
done
