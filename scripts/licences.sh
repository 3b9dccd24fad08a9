#!/usr/bin/env bash
# Prints the licence and repository of each crate in the executable, with any notices that the crate
# ships. Most of those licences require that the notices go with a binary.
set -euo pipefail
cd "$(dirname "$0")/.."
shopt -s nullglob

cargo tree --locked --edges normal,no-proc-macro --prefix none --no-dedupe --format '{p} {l}, from {r}' |
    LC_ALL=C sort --unique | grep -v '^hookward ' | while read -r name version licence; do
    sources=("${CARGO_HOME:-$HOME/.cargo}"/registry/src/*/"$name-${version#v}")
    if ((${#sources[@]} == 0)); then
        echo "Cannot find the source of $name $version in Cargo's home." >&2
        exit 1
    fi
    printf '\n==== %s %s: %s\n' "$name" "$version" "$licence"
    # A crate that bundles a C library has that library's notice in a folder below.
    find "${sources[0]}" -type f -regextype posix-extended ! -name '*.rs' \
        -iregex '.*/(licen[cs]e|copying|copyright|notice)[^/]*' -printf '%P\n' | LC_ALL=C sort | while read -r file; do
        printf '\n---- %s\n\n' "$file"
        cat "${sources[0]}/$file"
    done
done
