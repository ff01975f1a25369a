%% Every public name of release 0.1.0 is still there. 0.1.0/names.config lists them.
-module(names_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").
-include("barrel_quic.hrl").

-import(harness, [on/2, on/4]).

suite() -> [{timetrap, {minutes, 2}}].

all() ->
    [functions_types_and_records_stay, options_and_variables_stay, cluster_and_socket_options_stay,
     refusal_reasons_stay, maps_and_events_keep_their_keys, commands_keep_their_flags_statuses_and_json,
     erlang_rust_and_the_changelog_have_one_version].

%% The entries of one kind, without their tag.
listed(Kind) ->
    {ok, Entries} = file:consult(released:file("names.config")),
    [_ | _] = [tl(tuple_to_list(Entry)) || Entry <- Entries, element(1, Entry) =:= Kind].

functions_types_and_records_stay(_) ->
    [?assertEqual({Module, []}, {Module, Functions -- Module:module_info(exports)})
     || [Module, Functions] <- listed(functions)],
    [begin
         {ok, {_, [{abstract_code, {_, Forms}}]}} = beam_lib:chunks(code:which(Module), [abstract_code]),
         Exported = [Type || {attribute, _, export_type, Some} <- Forms, {Type, 0} <- Some],
         ?assertEqual({Module, []}, {Module, Types -- Exported})
     end || [Module, Types] <- listed(types)],
    ?assertEqual(listed(record), [[peer_key, record_info(fields, peer_key)]]).

%% With no distribution, each call reads the options anew. A variable has been read if it hides a bad value.
options_and_variables_stay(Config) ->
    {_, Run} = harness:unnamed(Config, []),
    Try = fun(Key, Value, Env) ->
        Run(fun() ->
            [os:unsetenv(Variable) || {"BARREL_QUIC_" ++ _ = Variable, _} <- os:env()],
            [os:putenv(Variable, Text) || {Variable, Text} <- Env],
            _ = application:load(barrel_quic),
            application:set_env([{barrel_quic, [{discovery, lan} || Key =:= auto_connect] ++ [{Key, Value}]}]),
            Mode = barrel_quic:trust_mode(),
            [application:unset_env(barrel_quic, Set) || Set <- [discovery, Key]],
            if is_atom(Mode) -> ok; true -> Mode end
        end)
    end,
    [begin
         [?assertEqual({Key, Value, ok}, {Key, Value, Try(Key, Value, [])}) || Value <- Values],
         ?assertMatch({Key, {error, {bad_option, _}}}, {Key, Try(Key, {bad}, [])}),
         ?assertEqual({Variable, ok}, {Variable, Try(Key, {bad}, [{Variable, Text}])})
     end || [Key, Values, Variable, Text] <- listed(option)].

cluster_and_socket_options_stay(_) ->
    [[[Options]], [[Restart]], [[Socket]]] =
        [listed(Kind) || Kind <- [cluster_options, restart_options, socket_options]],
    {ok, Cluster} = barrel_quic_cluster:start(Options),
    try
        [Node] = barrel_quic_cluster:nodes(Cluster),
        ?assertEqual(ok, barrel_quic_cluster:restart_node(Cluster, Node, Restart)),
        ?assertEqual(ok, barrel_quic_cluster:call(Cluster, Node, net_kernel, setopts, [new, Socket]))
    after
        barrel_quic_cluster:stop(Cluster)
    end.

refusal_reasons_stay(_) ->
    [[Reasons]] = listed(reasons),
    IsUnknown = fun(Reason) -> lists:prefix("unknown error", barrel_quic:format_error(Reason)) end,
    ?assertEqual([no_such_reason], lists:filter(IsUnknown, [no_such_reason | Reasons])).

%% Nodes that listen on the loopback address announce themselves there alone.
maps_and_events_keep_their_keys(Config) ->
    {Stored, Lan} = {released:stored(Config), #{discovery => lan, discovery_port => harness:free_port()}},
    Spec = fun(Name) -> #{name => Name, options => Lan#{auth_key_dir => filename:join(Stored, Name)}} end,
    {Cluster, [Node]} = harness:cluster([Spec(node)]),
    harness:write(harness:pin_file(Node, z@h), <<>>),
    on(Node, fun() ->
        Caller = self(),
        register(events, spawn(fun() -> Caller ! barrel_quic:subscribe(), timer:sleep(infinity) end)),
        receive ok -> ok end
    end),
    [Peer, Revoked] = [harness:add(Cluster, Spec(Name)) || Name <- [certified, revoked]],
    [pong, pang] = [harness:ping(Other, Node) || Other <- [Peer, Revoked]],
    Call = fun(Function) -> on(Node, barrel_quic, Function, []) end,
    Maps = #{identity => Call(identity), pin => hd(Call(pins)), unreadable_pin => lists:last(Call(pins)),
             revocation => hd(Call(revocations)), peer => harness:peer(Node, Peer),
             last_error => harness:refused(Node, Revoked, revoked, local),
             logged_refusal => hd([Report || {#{what := refused} = Report, _} <- harness:logs(Node)]),
             discovered => harness:eventually(fun() -> hd(Call(discovered)) end),
             rotate_cert => element(2, Call(rotate_cert))},
    ok = barrel_quic_cluster:stop_node(Cluster, Peer),
    Event = fun(Name) ->
        harness:eventually(fun() ->
            {messages, Events} = on(Node, fun() -> process_info(whereis(events), messages) end),
            hd([Info || {barrel_quic, Of, Info} <- Events, Of =:= Name])
        end)
    end,
    Sample = fun(rotate_identity) -> element(2, Call(rotate_identity));
                (Name) when is_map_key(Name, Maps) -> maps:get(Name, Maps);
                (Name) -> Event(Name)
             end,
    [?assertEqual({Name, []}, {Name, Keys -- maps:keys(Sample(Name))})
     || [Names, Keys] <- listed(keys), Name <- Names].

commands_keep_their_flags_statuses_and_json(Config) ->
    Stored = released:stored(Config),
    Options = #{auth_key_dir => filename:join(Stored, node), cluster_secret => "blue"},
    {_, [Node]} = harness:cluster([#{name => node, options => Options, args => ["-setcookie", "test"]}]),
    Address = lists:concat(["127.0.0.1:", harness:port(Node)]),
    Env = [{"PATH", filename:join([harness:ebin(), "..", "priv", "bin"]) ++ ":" ++ os:getenv("PATH")},
           {"ADDRESS", Address}, {"BARREL_QUIC_NODES", lists:concat([Node, "=", Address])},
           {"BARREL_QUIC_CLUSTER_SECRET", "blue"}, {"BARREL_QUIC_AUTH_KEY_DIR", "node"},
           {"ERL_FLAGS", "-epmd_module barrel_quic_epmd"}],
    Run = fun(Line) -> harness:run("sh", ["-c", Line], [{cd, Stored}, {env, Env}]) end,
    [begin
         {Actual, Output} = Run(Line),
         ?assertEqual({Line, Status, []}, {Line, Actual, Keys -- json_keys(Output)}, Output)
     end || [Line, Status, Keys] <- listed(command)],
    [harness:says(1, lists:concat(["\"error\": \"", Kind, "\""]), Run(Line)) || [Kind, Line] <- listed(error)].

json_keys(Output) ->
    [binary_to_atom(Key) || {match, Found} <- [re:run(Output, "^ +\"(\\w+)\":", [global, multiline,
                                                                                 {capture, [1], binary}])],
                            [Key] <- Found].

erlang_rust_and_the_changelog_have_one_version(_) ->
    _ = application:load(barrel_quic),
    {ok, Version} = application:get_key(barrel_quic, vsn),
    ?assertEqual({0, iolist_to_binary(["barrel-quic ", Version, "\n"])}, harness:command(["--version"])),
    {ok, Changelog} = file:read_file(filename:join(harness:root(), "CHANGELOG.md")),
    ?assertEqual({match, [Version]}, re:run(Changelog, "^## (\\S+)", [multiline, {capture, [1], list}])).
