#!/bin/sh
# Builds the Rust in release mode, and puts it in priv/. rebar3 runs this before it compiles.
set -eu
cd "$(dirname "$0")/.."
. scripts/cargo.sh

have_cargo_or_current priv/barrel_quic.so
cargo build --release --locked -p barrel_quic_beam -p barrel_quic_cli
place "$built/barrel-quic" priv/bin/barrel-quic
place "$built/$library" priv/barrel_quic.so
