-module(barrel_p2p_rotate).

-include("barrel_quic_doc.hrl").

?MODULEDOC("Barrel P2P's names for rotation. New code calls `barrel_quic`.").

-export([rotate_identity/0, rotate_cert/0]).

?DOC("Replaces the identity, as `barrel_quic:rotate_identity/0` does.").
-spec rotate_identity() -> {ok, barrel_quic:identity()} | barrel_quic:error().
rotate_identity() ->
    barrel_quic:rotate_identity().

?DOC("Replaces the TLS certificate, as `barrel_quic:rotate_cert/0` does.").
-spec rotate_cert() -> {ok, map()} | barrel_quic:error().
rotate_cert() ->
    barrel_quic:rotate_cert().
