-module(barrel_p2p_dist_auth).

-include("barrel_quic_doc.hrl").

?MODULEDOC("Barrel P2P's names for the node's own key. New code calls `barrel_quic`.").

-export([ensure_keypair/0, get_public_key/0, is_cookie_only_allowed/1]).

-import(barrel_quic_error, [then/2]).

?DOC("Makes the node's identity, unless it has one.").
-spec ensure_keypair() -> ok | barrel_quic:error().
ensure_keypair() ->
    then(get_public_key(), fun(_) -> ok end).

?DOC("The node's raw public key.").
-spec get_public_key() -> {ok, binary()} | barrel_quic:error().
get_public_key() ->
    case barrel_quic:identity() of
        #{public_key := Key} -> {ok, Key};
        Error -> Error
    end.

?DOC("Whether the options let a node in by its cookie alone. One that has a pin must prove its key all the "
     "same.").
-spec is_cookie_only_allowed(node()) -> boolean().
is_cookie_only_allowed(Node) ->
    Allowed = barrel_quic_node:in_scope(fun(Scope) ->
        then(barrel_quic_args:name(Node), fun(Name) -> barrel_quic_nif:allows_cookie_only(Scope, Name) end)
    end),
    Allowed =:= {ok, true}.
