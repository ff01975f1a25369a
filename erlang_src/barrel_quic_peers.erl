%% What is known of the live links.
-module(barrel_quic_peers).

-export([list/1, member/1, with/1, shared_secret/2]).

%% The links to these nodes, in order of name.
-spec list([node()] | all) -> [barrel_quic:peer()].
list(Nodes) ->
    [peer(Node, Member, Path) || {Node, Port} <- lists:sort(barrel_quic_port:find()),
                                 Nodes =:= all orelse lists:member(Node, Nodes),
                                 {ok, Id, Path} <- [barrel_quic_port:info(Port)],
                                 #{} = Member <- [barrel_quic_nif:member(Id)]].

-spec member(node()) -> barrel_quic_nif:member() | undefined.
member(Node) ->
    hd([barrel_quic_nif:member(Id) || {Other, Port} <- barrel_quic_port:find(), Other =:= Node,
                                      {ok, Id, _} <- [barrel_quic_port:info(Port)]] ++ [undefined]).

%% The peers whose certificates have all of this metadata.
-spec with(term()) -> [node()] | barrel_quic:error().
with(Metadata) ->
    try maps:from_list([{text(Key), text(Value)} || {Key, Value} <- maps:to_list(Metadata)]) of
        Wanted ->
            [Node || #{node := Node, metadata := Has, expires_at := Expiry} <- list(all),
                     Expiry =/= undefined, maps:with(maps:keys(Wanted), Has) =:= Wanted]
    catch
        error:_ -> barrel_quic_error:new(bad_metadata, "~tP is not a map of text to text", [Metadata, 10])
    end.

-spec shared_secret(term(), term()) -> {ok, binary()} | barrel_quic:error().
shared_secret(Node, Label) ->
    case barrel_quic_input:bytes(Label) of
        {ok, Bytes} ->
            Secrets = [Secret || {Other, Port} <- barrel_quic_port:find(), Other =:= Node,
                                 {ok, _} = Secret <- [barrel_quic_port:shared_secret(Port, Bytes)]],
            hd(Secrets ++ [barrel_quic_error:new(not_connected, "there is no barrel_quic link to ~tP", [Node, 10])]);
        error ->
            barrel_quic_error:new(bad_label, "~tP is not a binary, a string or an atom", [Label, 10])
    end.

peer(Node, #{key := Key, certificate := Certificate} = Member, Path) ->
    Field = fun(_, undefined, None) -> None; (Name, Map, _) -> maps:get(Name, Map) end,
    (maps:merge(maps:with([method, version, direction, keys], Member), Path))#{
        node => Node,
        key => Field(public_key, Key, undefined),
        fingerprint => Field(fingerprint, Key, undefined),
        node_id => Field(node_id, Key, undefined),
        metadata => Field(metadata, Certificate, #{}),
        expires_at => Field(expires_at, Certificate, undefined)}.

text(Value) ->
    {ok, Text} = barrel_quic_input:text(Value),
    Text.
