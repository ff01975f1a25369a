# What the build scripts share. They run it from the top of the checkout.

PATH=$PATH:${CARGO_HOME:-${HOME:-}/.cargo}/bin
built=${CARGO_TARGET_DIR:-target}/release
case $(uname -s) in
    Darwin) library=libbarrel_quic_beam.dylib ;;
    *) library=libbarrel_quic_beam.so ;;
esac

# Returns if there is a cargo. Without one, a file that was built elsewhere serves while it is
# current, since one build runs on every OTP; the script then ends here.
have_cargo_or_current() {
    command -v cargo >/dev/null && return
    [ -f "$1" ] && [ -z "$(find native test/peer test/bench/tools Cargo.lock -type f -newer "$1")" ] && exit 0
    echo "barrel_quic: cargo is missing. Install Rust 1.91 or later (https://rustup.rs) and a C compiler." >&2
    exit 1
}

# A running node has the old file mapped, so it is replaced and never written over.
place() {
    mkdir -p "$(dirname "$2")"
    cmp -s "$1" "$2" && touch "$2" && return
    cp "$1" "$2.$$"
    mv -f "$2.$$" "$2"
}
