#!/bin/sh
# Builds the Rust in release mode, and puts it in priv/. rebar3 runs this before it compiles.
set -eu
cd "$(dirname "$0")/.."
PATH=$PATH:${CARGO_HOME:-${HOME:-}/.cargo}/bin

if ! command -v cargo >/dev/null; then
    # One library loads on every OTP, so a build from elsewhere serves while it is current.
    if [ -f priv/barrel_quic.so ] && [ -z "$(find native Cargo.lock -type f -newer priv/barrel_quic.so)" ]; then
        exit 0
    fi
    echo "barrel_quic: cargo is missing. Install Rust 1.91 or later (https://rustup.rs) and a C compiler." >&2
    exit 1
fi

cargo build --release --locked -p barrel_quic_beam
built=${CARGO_TARGET_DIR:-target}/release

# A running node has the old file mapped, so it is replaced and never written over.
place() {
    mkdir -p "$(dirname "$2")"
    cp "$1" "$2.$$"
    mv -f "$2.$$" "$2"
}

case $(uname -s) in
    Darwin) place "$built/libbarrel_quic_beam.dylib" priv/barrel_quic.so ;;
    *) place "$built/libbarrel_quic_beam.so" priv/barrel_quic.so ;;
esac
