%% Every public name of each release is still there. VERSION/names.config lists them.
-module(names_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").
-include("barrel_quic.hrl").

-import(harness, [on/2, on/4]).

suite() -> [{timetrap, {minutes, 2}}].

all() ->
    [{group, '0.1.0'}, {group, '0.2.0'}, erlang_rust_and_the_changelog_have_one_version].

groups() ->
    Shared = [functions_types_and_records_stay, options_and_variables_stay, cluster_and_socket_options_stay,
              refusal_reasons_stay, maps_and_events_keep_their_keys, commands_keep_their_flags_statuses_and_json],
    [{'0.1.0', [], Shared},
     {'0.2.0', [], Shared ++ [guest_options_and_error_kinds_stay, guest_maps_keep_their_keys,
                              metrics_keep_their_names, events_reach_telemetry_under_their_names]}].

init_per_group(Group, Config) -> released:init_group(Group, Config).
end_per_group(_Group, _Config) -> ok.

%% The entries of one kind, without their tag.
listed(Config, Kind) ->
    {ok, Entries} = file:consult(released:file(Config, "names.config")),
    [_ | _] = [tl(tuple_to_list(Entry)) || Entry <- Entries, element(1, Entry) =:= Kind].

%% Checks that each map named in the entries of this kind has the listed keys. `Sample' gives the map for a name.
keep_their_keys(Config, Kind, Sample) ->
    [?assertEqual({Name, []}, {Name, Keys -- maps:keys(Sample(Name))})
     || [Names, Keys] <- listed(Config, Kind), Name <- Names].

functions_types_and_records_stay(Config) ->
    [?assertEqual({Module, []}, {Module, Functions -- Module:module_info(exports)})
     || [Module, Functions] <- listed(Config, functions)],
    [begin
         {ok, {_, [{abstract_code, {_, Forms}}]}} = beam_lib:chunks(code:which(Module), [abstract_code]),
         Exported = [Type || {attribute, _, export_type, Some} <- Forms, {Type, 0} <- Some],
         ?assertEqual({Module, []}, {Module, Types -- Exported})
     end || [Module, Types] <- listed(Config, types)],
    ?assertEqual(listed(Config, record), [[peer_key, record_info(fields, peer_key)]]).

%% With no distribution, each call reads the options anew. A variable has been read if it hides a bad value.
options_and_variables_stay(Config) ->
    {_, Run} = harness:unnamed(Config, []),
    Stored = released:stored(Config),
    ok = Run(fun() -> file:set_cwd(Stored) end),
    Try = fun(Key, Value, Env) ->
        Run(fun() ->
            [os:unsetenv(Variable) || {"BARREL_QUIC_" ++ _ = Variable, _} <- os:env()],
            [os:putenv(Variable, with_line(Text)) || {Variable, Text} <- Env],
            _ = application:load(barrel_quic),
            application:set_env([{barrel_quic, [{discovery, lan} || Key =:= auto_connect]
                                               ++ [{Key, with_line(Value)}]}]),
            Mode = barrel_quic:trust_mode(),
            [application:unset_env(barrel_quic, Set) || Set <- [discovery, Key]],
            if is_atom(Mode) -> ok; true -> Mode end
        end)
    end,
    [begin
         [?assertEqual({Key, Value, ok}, {Key, Value, Try(Key, Value, [])}) || Value <- Values],
         ?assertMatch({Key, {error, {bad_option, _}}}, {Key, Try(Key, {bad}, [])}),
         ?assertEqual({Variable, ok}, {Variable, Try(Key, {bad}, [{Variable, Text}])})
     end || [Key, Values, Variable, Text] <- listed(Config, option)].

with_line("LINE") ->
    {ok, Line} = file:read_file("lines/app.line"),
    binary_to_list(Line);
with_line(Value) ->
    Value.

cluster_and_socket_options_stay(Config) ->
    [[[Options]], [[Restart]], [[Socket]]] =
        [listed(Config, Kind) || Kind <- [cluster_options, restart_options, socket_options]],
    {ok, Cluster} = barrel_quic_cluster:start(Options),
    try
        [Node] = barrel_quic_cluster:nodes(Cluster),
        ?assertEqual(ok, barrel_quic_cluster:restart_node(Cluster, Node, Restart)),
        ?assertEqual(ok, barrel_quic_cluster:call(Cluster, Node, net_kernel, setopts, [new, Socket]))
    after
        barrel_quic_cluster:stop(Cluster)
    end.

refusal_reasons_stay(Config) ->
    [[Reasons]] = listed(Config, reasons),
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
    keep_their_keys(Config, keys, Sample).

guest_options_and_error_kinds_stay(Config) ->
    {Cluster, [Hub]} = harness:cluster(1, #{trust => ca}),
    [[Options]] = listed(Config, guest_options),
    Guest = harness:guest(Cluster, Options),
    Stranger = harness:add(Cluster, #{}),
    Wait = fun(_, _) -> guests:wait() end,
    %% A node that has exposed nothing counts as booting, and gives `unavailable'.
    guests:expose(Stranger, echo, fun(_, Args) -> Args end),
    guests:expose(Hub, echo, fun(_, Args) -> Args end),
    guests:expose(Hub, crash, fun(_, _) -> exit(on_purpose) end),
    guests:expose(Hub, wait, Wait),
    ok = on(Hub, barrel_quic_stream, expose, [wait, Wait]),
    ok = on(Hub, barrel_quic_stream, expose, [single, Wait, #{max_concurrent => 1}]),
    Bindings = io_lib:format("Hub = ~w, Stranger = ~w, Nowhere = {{127, 0, 0, 1}, ~b}, ",
                             [barrel_quic_cluster:peer(Cluster, Hub), barrel_quic_cluster:peer(Cluster, Stranger),
                              harness:free_port()]),
    Evaluate = fun(Code) -> harness:evaluate(Guest, lists:flatten([Bindings, Code, "."])) end,
    [?assertNotMatch({error, _}, Evaluate(Code)) || [Code] <- listed(Config, guest_call)],
    [?assertMatch({error, {Kind, <<_/binary>>}}, Evaluate(Code), Code) || [Kind, Code] <- listed(Config, guest_error)].

guest_maps_keep_their_keys(Config) ->
    {Cluster, Hub, Device, Peer} = guests:hub_and_device([who]),
    guests:subscribe(Hub),
    guests:expose(Hub, who, fun(Caller, _) -> guests:note({caller, Caller}) end),
    {ok, ok} = guests:call(Device, Peer, who, []),
    [Guest] = guests:await_links(Hub, 1),
    ok = barrel_quic_cluster:stop_node(Cluster, Device),
    [Grant] = on(Hub, barrel_quic, grants, []),
    harness:write(maps:get(file, Grant), "cut"),
    [Unreadable] = on(Hub, barrel_quic, grants, []),
    keep_their_keys(Config, guest_keys, fun(guest) -> Guest;
                                           (grant) -> Grant;
                                           (unreadable_grant) -> Unreadable;
                                           (Noted) -> guests:event(Hub, Noted)
                                        end).

metrics_keep_their_names(Config) ->
    {_, [Node, Peer]} = harness:cluster(2, #{trust => ca, connect => true}),
    Text = iolist_to_binary(on(Node, barrel_quic, metrics, [prometheus])),
    [begin
         harness:contains(lists:concat(["# TYPE ", Name, " ", Type, "\n"]), Text),
         Pairs = lists:join(",", [lists:concat([Label, "=\"[^\"]+\""]) || Label <- Labels]),
         Sample = lists:flatten(["^", atom_to_list(Name), "(_bucket)?\\{?", Pairs, "\\}? [0-9]"]),
         ?assertEqual({Name, match}, {Name, re:run(Text, Sample, [multiline, {capture, none}])})
     end || [Name, Type, Labels] <- listed(Config, metric)],
    #{links := #{Peer := Link}, handshakes := #{incoming := Incoming, outgoing := Outgoing},
      refusals := #{revoked := Refusal}, guests := #{requests := Requests} = Guests} = Metrics =
        on(Node, barrel_quic, metrics, []),
    {incomplete, #{Node := Outlook}} = on(Node, barrel_quic, shut_out, [Peer]),
    Maps = #{metrics => Metrics, link => Link, incoming_handshakes => Incoming, outgoing_handshakes => Outgoing,
             refusal => Refusal, guests => Guests, requests => Requests, outlook => Outlook},
    keep_their_keys(Config, metric_keys, fun(Name) -> maps:get(Name, Maps) end).

%% The module that takes the place of the telemetry library notes each event's name and measurements.
events_reach_telemetry_under_their_names(Config) ->
    Source = "-module(telemetry). -export([execute/3]). execute(Name, Measured, _) -> guests:note({Name, Measured}).",
    File = harness:write(filename:join(harness:scratch(Config), "telemetry.erl"), Source),
    {ok, telemetry, Beam} = compile:file(File, [binary]),
    Lan = #{discovery => lan, discovery_port => harness:free_port()},
    {Cluster, Hub, Device, Peer} = guests:hub_and_device([echo], #{options => Lan}),
    {module, _} = on(Hub, code, load_binary, [telemetry, File, Beam]),
    {ok, _} = on(Device, barrel_quic_rpc, ping, [Peer]),
    Other = harness:add(Cluster, #{}),
    guests:event(Hub, [barrel_quic, peer_discovered]),
    pong = harness:ping(Other, Hub),
    guests:fails(not_admitted, on(harness:guest(Cluster, #{}), barrel_quic_rpc, ping, [Peer])),
    [ok = barrel_quic_cluster:stop_node(Cluster, Each) || Each <- [Other, Device]],
    [[Events, Measurements]] = listed(Config, events),
    [?assertEqual({Event, []}, {Event, Measurements -- maps:keys(guests:event(Hub, [barrel_quic, Event]))})
     || Event <- Events].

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
     end || [Line, Status, Keys] <- listed(Config, command)],
    [harness:says(1, lists:concat(["\"error\": \"", Kind, "\""]), Run(Line)) || [Kind, Line] <- listed(Config, error)].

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
