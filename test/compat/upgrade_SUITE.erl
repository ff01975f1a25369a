%% Upgrades of a VM that keeps running, and so keeps the library with which it started.
-module(upgrade_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [on/4, eventually/1]).

-define(APP, 'app@127.0.0.1').
-define(WARNING, "still runs the native library of an earlier release").
-define(PIN_WARNINGS, [<<"the nearest pinned name is db1@h">>, <<"db3@h has no pin">>]).
-define(DISTRIBUTION, ["-name", atom_to_list(?APP), "-setcookie", "test", "-start_epmd", "false",
                       "-proto_dist", "barrel_quic", "-epmd_module", "barrel_quic_epmd"]).

suite() -> [{timetrap, {minutes, 3}}].

all() ->
    [this_code_works_on_the_library_of_0_1_0, a_restart_alone_may_bring_this_code_to_the_library_of_0_1_0,
     this_code_keeps_the_features_of_the_library_of_0_2_0, a_restart_alone_keeps_the_features_of_0_2_0,
     an_upgrade_that_needs_no_new_library_loses_nothing, a_hub_of_0_2_0_goes_on_serving_its_guest,
     a_distributed_hub_of_0_2_0_goes_on_serving_its_guest, an_earlier_library_never_ignores_a_transport_or_a_proxy,
     an_earlier_library_refuses_to_start_without_an_unset_line, the_digests_of_0_2_0_leave_the_crash_dump].

this_code_works_on_the_library_of_0_1_0(Config) ->
    Output = upgrade("0.1.0", hot, Config),
    ?assertMatch([_BeforeTheRestart, _AfterIt], warnings(Output), Output).

a_restart_alone_may_bring_this_code_to_the_library_of_0_1_0(Config) ->
    Output = upgrade("0.1.0", restart_only, Config),
    ?assertMatch([_], warnings(Output), Output).

this_code_keeps_the_features_of_the_library_of_0_2_0(Config) ->
    Output = upgrade("0.2.0", hot, Config),
    [?assertMatch([_BeforeTheRestart, _AfterIt], binary:matches(Output, Warning), {Warning, Output})
     || Warning <- [<<?WARNING>> | ?PIN_WARNINGS]].

a_restart_alone_keeps_the_features_of_0_2_0(Config) ->
    Output = upgrade("0.2.0", restart_only, Config),
    [?assertMatch([_], binary:matches(Output, Warning), {Warning, Output})
     || Warning <- [<<?WARNING>> | ?PIN_WARNINGS]].

%% The test's peers are hidden, so their links are on record, and so are the pins that the test changes.
an_upgrade_that_needs_no_new_library_loses_nothing(Config) ->
    Record = "=NOTICE REPORT.*\\nbarrel_quic: (admitted hidden node|link ended .*: hidden node|trust changed) .*\\n",
    ?assertEqual(<<>>, re:replace(upgrade(new, hot, Config), Record, "", [global, {return, binary}])).

a_hub_of_0_2_0_goes_on_serving_its_guest(Config) ->
    upgrade_hub([], Config).

a_distributed_hub_of_0_2_0_goes_on_serving_its_guest(Config) ->
    upgrade_hub(?DISTRIBUTION, Config).

an_earlier_library_never_ignores_a_transport_or_a_proxy(Config) ->
    Libs = harness:scratch(Config),
    Old = install("0.2.0", "1", Libs),
    Env = [{"ERL_LIBS", Libs}, {"BARREL_QUIC_AUTH_KEY_DIR", filename:join(Libs, "keys")},
           {"BARREL_QUIC_LISTEN_ADDRESS", "127.0.0.1"}],
    {ok, Peer, _} = peer:start_link(#{connection => standard_io, env => Env, wait_boot => 60000,
                                      args => ["-pa", filename:dirname(code:which(?MODULE)), "-s", "harness",
                                               "capture_logs" | lists:nthtail(2, ?DISTRIBUTION)]}),
    Call = fun(Module, Function, Values) -> peer:call(Peer, Module, Function, Values, infinity) end,
    {ok, _} = Call(net_kernel, start, [?APP, #{}]),
    start_application(Call, Old),
    hot_upgrade(Call, Old, install(new, "2", Libs)),
    With = fun(Key, Value, Module, Function, Values) ->
        ok = Call(application, set_env, [barrel_quic, Key, Value]),
        try Call(Module, Function, Values) after Call(application, unset_env, [barrel_quic, Key]) end
    end,
    NeedTcp = [{transport, tcp}, {proxy, "http://127.0.0.1:1"}],
    ok = Call(application, stop, [barrel_quic]),
    [begin
         {error, {{bad_option, Why}, _}} = With(Key, Value, application, start, [barrel_quic]),
         harness:contains(lists:concat(["not in force: ", Key]), Why)
     end || {Key, Value} <- NeedTcp],
    [?assertEqual({ok, ok}, {With(transport, Value, application, start, [barrel_quic]),
                             Call(application, stop, [barrel_quic])}) || Value <- [auto, udp]],
    ok = Call(net_kernel, stop, []),
    [begin
         true = Call(ets, delete_all_objects, [harness]),
         ?assertMatch({error, _}, With(Key, Value, net_kernel, start, [?APP, #{}])),
         ?assertMatch([_], Call(ets, match, [harness, {'_', #{what => cannot_start, reason => earlier_release}, '_'}])),
         ?assertMatch({error, {earlier_release, _}}, With(Key, Value, barrel_quic_rpc, listen, [0]))
     end || {Key, Value} <- NeedTcp],
    ?assertMatch({ok, _}, With(transport, udp, net_kernel, start, [?APP, #{}])),
    peer:stop(Peer).

%% Starts distribution on 0.2.0 with an identity line and a cluster secret, and upgrades the VM.
upgraded_with_secrets(Config) ->
    Libs = harness:scratch(Config),
    Old = install("0.2.0", "1", Libs),
    {[{_, Line} = Identity | _], _} = identity("0.2.0", Libs),
    Env = [{"ERL_LIBS", Libs}, Identity, {"BARREL_QUIC_CLUSTER_SECRET", "hunter2"},
           {"ERL_CRASH_DUMP", filename:join(Libs, "dump")}, {"BARREL_QUIC_LISTEN_ADDRESS", "127.0.0.1"}],
    {ok, Peer, _} = peer:start(#{connection => standard_io, env => Env, wait_boot => 60000,
                                 args => ["-pa", filename:dirname(code:which(?MODULE)), "-s", "harness",
                                          "capture_logs" | lists:nthtail(2, ?DISTRIBUTION)]}),
    Case = self(),
    spawn(fun() -> monitor(process, Case), receive {'DOWN', _, _, _, _} -> exit(Peer, kill) end end),
    Call = fun(Module, Function, Values) -> peer:call(Peer, Module, Function, Values, infinity) end,
    ok = Call(file, set_cwd, [Libs]),
    {ok, _} = Call(net_kernel, start, [?APP, #{}]),
    start_application(Call, Old),
    eventually(fun() -> {<<_:128>>, _} = Call(sys, get_state, [barrel_quic_config_late]) end),
    hot_upgrade(Call, Old, install(new, "2", Libs)),
    {Call, Line, Libs}.

an_earlier_library_refuses_to_start_without_an_unset_line(Config) ->
    {Call, Line, Libs} = upgraded_with_secrets(Config),
    Identity = Call(barrel_quic, identity, []),
    true = Call(os, unsetenv, ["BARREL_QUIC_AUTH_IDENTITY"]),
    ok = Call(net_kernel, stop, []),
    ?assertMatch({error, _}, Call(net_kernel, start, [?APP, #{}])),
    ?assertMatch([_], Call(ets, match, [harness, {'_', #{what => cannot_start, reason => earlier_release}, '_'}])),
    %% As init:restart/0 would.
    true = Call(persistent_term, erase, [barrel_quic_config]),
    [guests:fails(earlier_release, "BARREL_QUIC_AUTH_IDENTITY) has been unset", Outcome)
     || Outcome <- [Call(barrel_quic_rpc, listen, [0]), Call(barrel_quic, identity, [])]],
    ?assertEqual([], filelib:wildcard("data", Libs)),
    true = Call(os, putenv, ["BARREL_QUIC_AUTH_IDENTITY", Line]),
    {ok, _} = Call(net_kernel, start, [?APP, #{}]),
    ?assertEqual(Identity, Call(barrel_quic, identity, [])).

the_digests_of_0_2_0_leave_the_crash_dump(Config) ->
    {Call, Line, Libs} = upgraded_with_secrets(Config),
    eventually(fun() -> not is_binary(element(1, Call(sys, get_state, [barrel_quic_config_late]))) end),
    ?assertEqual([], Call(barrel_quic_config_late, not_in_force, [])),
    true = Call(os, putenv, ["BARREL_QUIC_CLUSTER_SECRET", "hunter3"]),
    eventually(fun() -> [Why] = Call(barrel_quic_config_late, not_in_force, []), harness:contains("secret", Why) end),
    ok = Call(persistent_term, put, [control, erlang:md5("control")]),
    ?assertExit(_, Call(erlang, halt, ["on purpose"])),
    Binaries = eventually(fun() -> crash_dump:binaries(filename:join(Libs, "dump")) end),
    ?assertEqual(["control"], [Text || Text <- ["control", "hunter2", "hunter3", Line],
                                       lists:member(erlang:md5(Text), Binaries)]).

warnings(Output) ->
    binary:matches(Output, <<?WARNING>>).

%% Starts a node on a release, or on today's build (`new'). Takes it to today's build in another folder, and removes
%% the first. Gives what the node has logged, before and after `init:restart/0'.
upgrade(From, How, Config) ->
    {Libs, Port, DiscoveryPort} = {harness:scratch(Config), harness:free_port(), harness:free_port()},
    {Env, Identity} = identity(From, Libs),
    Old = install(From, "1", Libs),
    Lan = #{discovery => lan, discovery_port => DiscoveryPort},
    {_, [Operator, Inbound, Outbound] = Others} =
        harness:cluster(3, #{args => ["-hidden", "-setcookie", "test"], options => Lan}),
    Args = ["-noinput", "-barrel_quic", "listen_port", integer_to_list(Port), "listen_address", "{127,0,0,1}",
            "discovery", "lan", "discovery_port", integer_to_list(DiscoveryPort) | ?DISTRIBUTION],
    Program = program:start("erl", Args, [{cd, Libs}, {env, [{"ERL_LIBS", Libs} | Env]}]),
    [harness:point(Node, ?APP, Port) || Node <- Others],
    Call = fun(Module, Function, Values) -> on(Operator, erpc, call, [?APP, Module, Function, Values]) end,
    eventually(fun() -> pong = on(Operator, net_adm, ping, [?APP]) end),
    start_application(Call, Old),
    New = install(new, "2", Libs),
    Works = fun() ->
        eventually(fun() -> [_, _, _] = Call(barrel_quic, discovered, []) end),
        ?assertEqual({pong, pong}, {on(Inbound, net_adm, ping, [?APP]), Call(net_adm, ping, [Outbound])}),
        eventually(fun() ->
            ?assertEqual([{Node, From =/= "0.1.0"} || Node <- Others],
                         [{Node, Has} || #{node := Node, lifeline := Has, transport := udp}
                                             <- Call(barrel_quic, peers, [])])
        end),
        harness:contains(maps:get(node_id, harness:peer(Inbound, ?APP)), Identity),
        has_the_features_of(From, Call, Inbound),
        runs(Call, New, Old)
    end,
    Link = on(Operator, barrel_quic, shared_secret, [?APP, link]),
    case How of
        hot ->
            hot_upgrade(Call, Old, New),
            Works(),
            ?assertEqual(Link, on(Operator, barrel_quic, shared_secret, [?APP, link]));
        restart_only ->
            ok = file:del_dir_r(Old)
    end,
    Watcher = harness:watch(Operator, ?APP),
    ok = Call(init, restart, []),
    harness:await_down(Operator, Watcher),
    eventually(fun() -> pong = on(Operator, net_adm, ping, [?APP]) end),
    [eventually(fun() -> not harness:linked(Node, ?APP) end) || Node <- [Inbound, Outbound]],
    Works(),
    ok = Call(init, stop, []),
    {0, Output} = program:await_exit(Program),
    ?assertEqual(nomatch, re:run(Output, "ERROR|CRASH|SUPERVISOR"), Output),
    Output.

%% Makes the node's identity. Gives the node's environment, and a text with its node ID. A node of 0.2.0 gets an
%% identity line, with a key folder for its pins.
identity("0.2.0", _Libs) ->
    Line = filename:join([harness:root(), "test", "compat", "0.2.0", "stored", "lines", "app.line"]),
    {ok, Text} = file:read_file(Line),
    {0, Shown} = harness:command(["show", Line]),
    {[{"BARREL_QUIC_AUTH_IDENTITY", binary_to_list(Text)}, {"BARREL_QUIC_AUTH_KEY_DIR", "keys"},
      {"BARREL_QUIC_AUTH_TRUST_MODE", "tofu"}], Shown};
identity(_From, Libs) ->
    {0, Shown} = harness:command(["--dir", filename:join(Libs, "data/keys"), "keygen"]),
    {[], Shown}.

has_the_features_of("0.1.0", Call, _Peer) ->
    ?assertMatch({error, {earlier_release, _}}, Call(barrel_quic, metrics, []));
has_the_features_of("0.2.0", Call, Peer) ->
    has_the_features_of(new, Call, Peer),
    %% These calls log each of ?PIN_WARNINGS once.
    ok = Call(barrel_quic, pin, [db1@h, harness:sound_key(1)]),
    ok = Call(barrel_quic, repin, [db2@h, harness:sound_key(2)]),
    [ok = Call(barrel_quic, unpin, [Node]) || Node <- [db1@h, db2@h, db3@h]];
has_the_features_of(new, Call, Peer) ->
    ?assertMatch(#{links := #{Peer := #{lifeline := true, transport := udp}}}, Call(barrel_quic, metrics, [])).

%% A hub of 0.2.0 takes guests on a port of its own, has exposed its names and has a guest linked when it is
%% upgraded. Nothing is exposed or opened again afterwards. The guest's link may be lost once.
upgrade_hub(Args, Config) ->
    Libs = harness:scratch(Config),
    Old = install("0.2.0", "1", Libs),
    Env = [{"ERL_LIBS", Libs}, {"BARREL_QUIC_AUTH_KEY_DIR", filename:join(Libs, "keys")},
           {"BARREL_QUIC_LISTEN_ADDRESS", "127.0.0.1"}],
    {ok, Hub, _} = peer:start_link(#{connection => standard_io, env => Env, wait_boot => 60000,
                                     args => ["-pa", filename:dirname(code:which(?MODULE)) | Args]}),
    Call = fun(Module, Function, Values) -> peer:call(Hub, Module, Function, Values, infinity) end,
    start_application(Call, Old),
    {ok, Port} = Call(barrel_quic_rpc, listen, [0]),
    #{public_key := HubKey} = Call(barrel_quic, identity, []),
    Peer = {HubKey, {"127.0.0.1", Port}},
    {Cluster, []} = harness:cluster(0),
    [Guest, Later, Other] = [harness:guest(Cluster, released:node_options(Release)) || Release <- ["0.2.0", new, new]],
    ok = Call(guest_traffic, expose, []),
    Introduce = fun(Each) ->
        ok = on(Each, guest_traffic, expose, []),
        ok = on(Each, barrel_quic, grant, [HubKey, guest_traffic:names()]),
        ok = Call(barrel_quic, grant, [harness:key(Each), guest_traffic:names()])
    end,
    Introduce(Guest),
    ?assertEqual({ok, 1}, guests:call(Guest, Peer, echo, 1)),
    ?assertEqual({ok, 2}, Call(barrel_quic_rpc, call, [harness:key(Guest), echo, 2])),
    {ok, OtherPort} = on(Other, barrel_quic_rpc, listen, [0]),
    Dialled = {harness:key(Other), {"127.0.0.1", OtherPort}},
    Introduce(Other),
    ?assertEqual({ok, 3}, Call(barrel_quic_rpc, call, [Dialled, echo, 3])),

    New = install(new, "2", Libs),
    hot_upgrade(Call, Old, New),
    %% The first call meets a key process whose state is that of 0.2.0. The call must dial again, and not fail.
    ?assertEqual({ok, 4}, Call(barrel_quic_rpc, call, [Dialled, echo, 4])),
    eventually(fun() -> ?assertEqual({ok, 3}, guests:call(Guest, Peer, echo, 3)) end),
    Introduce(Later),
    [begin
         ?assertEqual(ok, on(Each, guest_traffic, check, [Peer])),
         ?assertEqual(ok, Call(guest_traffic, check, [harness:key(Each)]))
     end || Each <- [Guest, Later]],
    ?assertEqual([{ok, ok}, {error, {unknown_atom, 1}}],
                 [Call(barrel_quic_data, decode, [Bytes, 100, binary])
                  || Bytes <- [term_to_binary(ok), <<131, 119, 3, "n o">>]]),
    ?assertMatch([#{transport := udp}, _, _], Call(barrel_quic, guests, [])),
    ?assertMatch(#{guests := #{links := 3, links_over_tcp := 0}}, Call(barrel_quic, metrics, [])),
    runs(Call, New, Old),
    peer:stop(Hub).

%% A node answers a ping before its kernel application has finished starting, so the start may need another try. All
%% modules are then loaded, as in a release, because their folder will be removed while they run.
start_application(Call, Folder) ->
    eventually(fun() -> ok = Call(application, start, [barrel_quic]) end),
    [{module, _} = Call(code, ensure_loaded, [Module]) || Module <- modules(Folder)].

%% Upgrades as docs/deployment.md says. Then purges the old code and removes its folder, as making the release
%% permanent and removing the earlier one would.
hot_upgrade(Call, Old, New) ->
    {OldModules, Modules} = {modules(Old), modules(New)},
    Services = [barrel_quic_config_late, barrel_quic_discovery, barrel_quic_events, barrel_quic_gossip],
    %% The modules are loaded one by one. A pause halfway lets a poll of the options fall due among old and new code.
    {First, Rest} = lists:partition(fun(Module) -> Module =< barrel_quic_config_late end,
                                    [Module || Module <- Modules, lists:member(Module, OldModules)]),
    Steps = [{suspend, Services} | [{add_module, Module} || Module <- Modules -- OldModules]]
        ++ [{load_module, Module} || Module <- First] ++ [{apply, {timer, sleep, [2500]}}]
        ++ [{load_module, Module} || Module <- Rest]
        ++ [{delete_module, Module} || Module <- OldModules -- Modules] ++ [{resume, Services}],
    write_term(filename:join(New, "ebin/barrel_quic.appup"), {"2", [{"1", Steps}], []}),
    ?assertMatch({ok, _}, Call(release_handler, upgrade_app, [barrel_quic, New])),
    [Call(code, purge, [Module]) || Module <- OldModules],
    ok = file:del_dir_r(Old).

%% Checks that the VM has its modules from one folder, and its only native library from the other.
runs(Call, Code, Library) ->
    ?assertEqual(filename:join(Code, "ebin"), filename:dirname(Call(code, which, [barrel_quic_dist]))),
    {ok, Maps} = file:read_file("/proc/" ++ Call(os, getpid, []) ++ "/maps"),
    {match, Mapped} = re:run(Maps, "([^/]+)/priv/barrel_quic\\.so", [global, {capture, [1], list}]),
    ?assertEqual([[filename:basename(Library)]], lists:usort(Mapped)).

write_term(File, Term) ->
    harness:write(File, io_lib:format("~p.~n", [Term])).

%% Copies a release, or today's build, into `Libs' under the given version.
install(Release, Version, Libs) ->
    Ebin = case Release of new -> harness:ebin(); _ -> released:ebin(Release) end,
    Folder = filename:join(Libs, "barrel_quic-" ++ Version),
    ok = file:make_dir(Folder),
    {0, _} = harness:run("cp", ["-RL", Ebin, filename:join(filename:dirname(Ebin), "priv"), Folder], []),
    write_term(app_file(Folder), {application, barrel_quic, lists:keystore(vsn, 1, app_keys(Folder), {vsn, Version})}),
    Folder.

modules(Folder) ->
    proplists:get_value(modules, app_keys(Folder)).

app_keys(Folder) ->
    {ok, [{application, barrel_quic, Keys}]} = file:consult(app_file(Folder)),
    Keys.

app_file(Folder) ->
    filename:join(Folder, "ebin/barrel_quic.app").
