-module(barrel_p2p_dist_keys).

-include("barrel_quic_doc.hrl").

?MODULEDOC("Barrel P2P's names for pins and the trust mode. New code calls `barrel_quic`.").

-export([store_key/2, store_key_if_new/2, lookup_pin/1, delete_key/1, list_trusted/0, set_trust_mode/1,
         get_trust_mode/0, fingerprint/1]).

-include("barrel_quic.hrl").

-import(barrel_quic_error, [then/2]).

?DOC("Pins a node's key, in place of any pin that it has.").
-spec store_key(node(), barrel_quic:key()) -> ok | barrel_quic:error().
store_key(Node, Key) ->
    barrel_quic_pins:store(Node, Key, overwrite).

?DOC("Pins a node's key, unless it is pinned to another.").
-spec store_key_if_new(node(), barrel_quic:key()) -> ok | {error, key_mismatch} | barrel_quic:error().
store_key_if_new(Node, Key) ->
    case barrel_quic:pin(Node, Key) of
        {error, {key_mismatch, _}} -> {error, key_mismatch};
        Other -> Other
    end.

?DOC("A node's pin. One that cannot be read is an error, and never `not_pinned`.").
-spec lookup_pin(node()) -> not_pinned | {pinned, binary()} | barrel_quic:error().
lookup_pin(Node) ->
    then(barrel_quic_pins:lookup(Node), fun(undefined) -> not_pinned; (Key) -> {pinned, Key} end).

?DOC("Removes a node's pin.").
-spec delete_key(node()) -> ok | barrel_quic:error().
delete_key(Node) ->
    barrel_quic:unpin(Node).

?DOC("The pins that can be read, as the `#peer_key{}` records of barrel_quic.hrl.").
-spec list_trusted() -> [#peer_key{}] | barrel_quic:error().
list_trusted() ->
    case barrel_quic:pins() of
        {error, _} = Error -> Error;
        Pins -> [peer_key(Pin) || #{public_key := _} = Pin <- Pins]
    end.

?DOC("Sets the trust mode.").
-spec set_trust_mode(barrel_quic:mode()) -> ok | barrel_quic:error().
set_trust_mode(Mode) ->
    barrel_quic:set_trust_mode(Mode).

?DOC("The trust mode in force.").
-spec get_trust_mode() -> barrel_quic:mode() | barrel_quic:error().
get_trust_mode() ->
    barrel_quic:trust_mode().

?DOC("The raw SHA-256 of a key.").
-spec fingerprint(barrel_quic:key()) -> binary() | barrel_quic:error().
fingerprint(Key) ->
    Read = barrel_quic_args:with_source(Key, fun barrel_quic_nif:read_key/1),
    then(Read, fun(#{fingerprint := Hex}) -> binary:decode_hex(Hex) end).

peer_key(#{node := Node, public_key := Key, fingerprint := Hex, added_at := AddedAt}) ->
    LastSeen = case lists:member(Node, nodes(connected)) of
                   true -> os:system_time(millisecond);
                   false -> AddedAt
               end,
    #peer_key{node = Node, fingerprint = binary:decode_hex(Hex), public_key = Key, added_at = AddedAt,
              last_seen = LastSeen}.
