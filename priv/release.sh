# shellcheck shell=sh
# Gives a Mix release, and the tools that its script starts, the flags for barrel_quic. barrel_quic_release:step/1
# makes the release's env.sh source this file last, so that the user's own settings are visible here.

case $RELEASE_COMMAND in
    remote | rpc | restart | stop | pid)
        barrel_quic_is_tool=true
        barrel_quic_file=${RELEASE_REMOTE_VM_ARGS:-$REL_VSN_DIR/remote.vm.args}
        ;;
    *)
        barrel_quic_is_tool=false
        barrel_quic_file=${RELEASE_VM_ARGS:-$REL_VSN_DIR/vm.args}
        ;;
esac

barrel_quic_given=$(
    { sed 's/#.*//' "$barrel_quic_file"; echo; printf '%s\n' "${ELIXIR_ERL_OPTIONS:-}" "${ERL_AFLAGS:-}" \
        "${ERL_FLAGS:-}" "${ERL_ZFLAGS:-}"; } | tr -s '[:space:]' ' '
)

# Usage: barrel_quic_add FLAG VALUE
# Adds a flag unless the user has given it already. If a flag is given twice, OTP 25 ignores both.
barrel_quic_add() {
    case " $barrel_quic_given" in
        *" $1 "*) ;;
        *) export ELIXIR_ERL_OPTIONS="${ELIXIR_ERL_OPTIONS:-} $1 $2" ;;
    esac
}

barrel_quic_refuse() {
    echo "barrel_quic: $1, so distribution could run without barrel_quic. Take -proto_dist out of rel/env.sh.eex," \
        "rel/*vm.args.eex and variables such as ERL_AFLAGS. barrel_quic needs no flag for IPv6." >&2
    exit 1
}

barrel_quic_is_moving=false
case " $barrel_quic_given" in
    *" -proto_dist"*" -proto_dist "*) barrel_quic_refuse "-proto_dist is given twice" ;;
    # OTP dials with the carrier that is named last.
    *" -proto_dist barrel_quic "[a-z]* | *" -proto_dist inet_tcp barrel_quic "[a-z]* | \
        *" -proto_dist inet6_tcp barrel_quic "[a-z]*)
        barrel_quic_refuse "-proto_dist names another carrier after barrel_quic"
        ;;
    *" -proto_dist barrel_quic "*) ;;
    *" -proto_dist inet_tcp barrel_quic "* | *" -proto_dist inet6_tcp barrel_quic "*) barrel_quic_is_moving=true ;;
    *" -proto_dist "*) barrel_quic_refuse "-proto_dist names another carrier" ;;
esac
barrel_quic_add -proto_dist barrel_quic

if $barrel_quic_is_tool; then
    barrel_quic_add -dist_listen false
    # A tool must dial, which accept_only forbids. During a move the variable stays, and the tool dials with inet_tcp.
    $barrel_quic_is_moving || unset BARREL_QUIC_ACCEPT_ONLY
fi

# With BARREL_QUIC_LISTEN_PORT set, every node listens on the same port, so no epmd is needed to look ports up.
# A node that is moving from inet_tcp still starts epmd, because its stock peers find it only there.
if [ -n "${BARREL_QUIC_LISTEN_PORT:-}" ]; then
    barrel_quic_add -epmd_module barrel_quic_epmd
    $barrel_quic_is_moving || barrel_quic_add -start_epmd false
fi
