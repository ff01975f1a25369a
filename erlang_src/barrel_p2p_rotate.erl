%% @doc Barrel P2P's names for rotation. New code calls {@link barrel_quic}.
-module(barrel_p2p_rotate).

-export([rotate_identity/0, rotate_cert/0]).

%% @doc Replaces the identity, as {@link barrel_quic:rotate_identity/0} does.
-spec rotate_identity() -> {ok, barrel_quic:identity()} | barrel_quic:error().
rotate_identity() ->
    barrel_quic:rotate_identity().

%% @doc Replaces the TLS certificate, as {@link barrel_quic:rotate_cert/0} does.
-spec rotate_cert() -> {ok, map()} | barrel_quic:error().
rotate_cert() ->
    barrel_quic:rotate_cert().
