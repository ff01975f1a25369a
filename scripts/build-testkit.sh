#!/bin/sh
# Builds what the suites and the benchmark need beside the product, into _build/testkit.
set -eu
cd "$(dirname "$0")/.."
. scripts/cargo.sh

have_cargo_or_current _build/testkit/barrel_quic.so
cargo build --release --locked -p barrel_quic_test_peer
place "$built/test-peer" _build/testkit/test-peer

# A library in which a test can plant a panic. It must never reach priv/.
cargo build --release --locked -p barrel_quic_beam --features faults
place "$library" _build/testkit/barrel_quic.so
