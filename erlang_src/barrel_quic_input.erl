%% Turns what an operator passes into what the native library takes, or into an error.
-module(barrel_quic_input).

-export([text/1, bytes/1, name/1, existing_node/1, path/1, source/1, address/1]).

-spec text(term()) -> {ok, binary()} | error.
text(Atom) when is_atom(Atom) ->
    {ok, atom_to_binary(Atom)};
text(Binary) when is_binary(Binary) ->
    {ok, Binary};
text(Other) ->
    encode(Other, unicode).

-spec bytes(term()) -> {ok, binary()} | error.
bytes(Value) ->
    try {ok, iolist_to_binary(Value)} catch error:badarg -> text(Value) end.

-spec name(term()) -> {ok, binary()} | barrel_quic_nif:error().
name(Node) ->
    case text(Node) of
        {ok, Name} -> barrel_quic_error:then(barrel_quic_nif:check_name(Name), fun(ok) -> {ok, Name} end);
        error -> barrel_quic_error:new(bad_name, "~tP is not a node name", [Node, 10])
    end.

%% A name from the network, if it is an atom already.
-spec existing_node(binary()) -> node() | undefined.
existing_node(Name) ->
    try binary_to_existing_atom(Name) catch error:badarg -> undefined end.

-spec path(term()) -> {ok, binary()} | barrel_quic_nif:error().
path(Path) ->
    case if is_list(Path) -> encode(Path, file:native_name_encoding()); true -> text(Path) end of
        {ok, <<_, _/binary>> = Bytes} -> {ok, Bytes};
        _ -> barrel_quic_error:new(bad_path, "~tP is not a path", [Path, 10])
    end.

%% The value is never shown in the error, as it may be a private key.
-spec source(term()) -> {ok, barrel_quic_nif:source()} | barrel_quic_nif:error().
source({file, Path}) ->
    barrel_quic_error:then(path(Path), fun(Bytes) -> {ok, {file, Bytes}} end);
source(Other) ->
    case is_atom(Other) orelse text(Other) of
        {ok, Bytes} -> {ok, Bytes};
        _ -> barrel_quic_error:new(bad_key, "give a binary, a string or {file, Path}", [])
    end.

-spec address(term()) -> {ok, {string() | inet:ip_address(), inet:port_number()}} | barrel_quic_nif:error().
address({Host, Port} = Address) when is_integer(Port), Port > 0, Port < 65536 ->
    case inet:is_ip_address(Host) orelse text(Host) of
        true -> {ok, Address};
        {ok, <<_, _/binary>> = Name} -> {ok, {binary_to_list(Name), Port}};
        _ -> bad_address(Address)
    end;
address(Other) ->
    bad_address(Other).

bad_address(Other) ->
    barrel_quic_error:new(bad_address, "~tP is not {Host, Port}", [Other, 12]).

encode(Characters, Encoding) ->
    try unicode:characters_to_binary(Characters, unicode, Encoding) of
        Binary when is_binary(Binary) -> {ok, Binary};
        _ -> error
    catch
        error:badarg -> error
    end.
