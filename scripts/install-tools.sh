#!/bin/sh
# Installs what is missing from Debian's packages, saying so first. Elsewhere it names it.
# Usage: install-tools.sh build | test | lint | all
set -eu
PATH=$PATH:/usr/sbin:/sbin

missing=
command_from() { command -v "$1" >/dev/null || missing="$missing $2"; }
application_from() {
    erl -noshell -eval "halt(case code:lib_dir($1) of {error, _} -> 1; _ -> 0 end)." 2>/dev/null ||
        missing="$missing $2"
}

command_from erl erlang-base
command_from rebar3 rebar3
erl -noshell -eval 'halt(length([x || not filelib:is_file(code:lib_dir(kernel) ++ "/include/dist.hrl")])).' 2>/dev/null ||
    missing="$missing erlang-dev"
# Without cargo there is nothing for a C compiler to do, and the build says what it lacks.
if command -v cargo >/dev/null; then command_from cc build-essential; fi

if [ "$1" != build ]; then
    application_from common_test erlang-common-test
    application_from eunit erlang-eunit
    application_from ssl erlang-ssl
    application_from mnesia erlang-mnesia
    command_from ps procps
    if [ "$(uname -s)" = Linux ]; then command_from ip iproute2 && command_from nft nftables; fi
fi
if [ "$1" = lint ]; then
    application_from dialyzer erlang-dialyzer
fi
if [ "$1" = all ]; then
    command_from mix elixir
    command_from git git
fi

[ -n "$missing" ] || exit 0
if ! command -v apt-get >/dev/null; then
    echo "barrel_quic needs Erlang/OTP 25 or later, and rebar3. Install what Debian calls:$missing" >&2
    exit 1
fi
echo "Installing from Debian's packages:$missing"
sudo=
[ "$(id -u)" = 0 ] || sudo=sudo
$sudo apt-get update || echo "Some package lists could not be updated; trying with those that there are."
# shellcheck disable=SC2086
$sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends $missing
