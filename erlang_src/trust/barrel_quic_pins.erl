%% The pin calls that `barrel_quic' and `barrel_p2p_dist_keys' share.
-module(barrel_quic_pins).

-export([store/3, remove/1, lookup/1, list/0]).

-import(barrel_quic_error, [then/2]).

-spec store(term(), term(), keep | overwrite) -> ok | barrel_quic:error().
store(Node, Key, OtherPin) ->
    barrel_quic_args:with_source(Key, fun(Source) ->
        on_name(Node, fun(Scope, Name) -> barrel_quic_nif:pin(Scope, Name, Source, OtherPin =:= overwrite) end)
    end).

-spec remove(term()) -> ok | barrel_quic:error().
remove(Node) ->
    on_name(Node, fun barrel_quic_nif:unpin/2).

-spec lookup(term()) -> {ok, binary() | undefined} | barrel_quic:error().
lookup(Node) ->
    on_name(Node, fun barrel_quic_nif:lookup_pin/2).

%% These names may become atoms: each was admitted, or placed by the operator.
-spec list() -> [barrel_quic:pin()] | barrel_quic:error().
list() ->
    then(barrel_quic_node:in_scope(fun barrel_quic_nif:pins/1), fun(Pins) ->
        [(maps:remove(name, Pin))#{node => binary_to_atom(Name)} || #{name := Name} = Pin <- Pins]
    end).

on_name(Node, Call) ->
    barrel_quic_node:in_scope(fun(Scope) ->
        then(barrel_quic_args:name(Node), fun(Name) -> Call(Scope, Name) end)
    end).
