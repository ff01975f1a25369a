#!/bin/sh
# Usage: fuzz.sh SECONDS [TARGET...]    Needs `cargo install cargo-fuzz` and a C++ compiler.
set -eu
cd "$(dirname "$0")/.."
seconds=$1
shift

# The parsers are safe Rust, so they run without a sanitizer, and so on the stable toolchain.
for target in ${*:-$(cargo fuzz list --fuzz-dir native/fuzz)}; do
    mkdir -p "_build/fuzz/$target"
    cargo fuzz run --fuzz-dir native/fuzz --sanitizer none --codegen-units 16 --features fuzzing "$target" \
        "_build/fuzz/$target" native/identity/tests/keys -- \
        -max_total_time="$seconds" -max_len=6000 -artifact_prefix=_build/fuzz/
done
