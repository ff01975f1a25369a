%% Unsetting an option opens no node, and what the VM keeps of a secret is not in its crash dump.
-module(unset_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [eventually/1]).

-define(NODE, 'a@127.0.0.1').

suite() -> [{timetrap, {minutes, 3}}].

all() ->
    [an_unset_line_outlasts_every_start_and_stop, a_line_may_be_unset_once_the_application_has_started,
     an_unset_line_outlasts_a_restart_of_the_system, unset_restrictions_stay_and_unset_permissions_go,
     a_weaker_setting_does_not_take_over_and_a_new_one_does, a_weaker_setting_that_comes_late_does_not_take_over,
     an_unset_cluster_secret_still_parts_clusters, a_crash_dump_has_nothing_that_depends_on_a_secret].

line(Config) ->
    string:trim(binary_to_list(test_ca:ca(test_ca:new_ca(Config), ["issue", "--name", "*", "--expires", "99d"]))).

%% A VM without distribution, in an empty folder, that has only these of our variables.
vm(Config, Args, Variables) ->
    {_, Run} = harness:unnamed(Config, ["-kernel", "logger_level", "error" | Args]),
    Folder = harness:scratch(Config),
    Run(fun() ->
        ok = file:set_cwd(Folder),
        unset_variables(),
        [os:putenv(barrel_quic_config_typos:variable(Key), Text) || {Key, Text} <- Variables]
    end),
    {Run, Folder}.

unset_variables() ->
    [os:unsetenv(barrel_quic_config_typos:variable(Key)) || Key <- barrel_quic_config:keys()].

start() -> {ok, _} = net_kernel:start(?NODE, #{}).
stop() -> ok = net_kernel:stop().
restart() -> stop(), start().

standing() ->
    {barrel_quic:trust_mode(), maps:get(node_id, barrel_quic:identity())}.

an_unset_line_outlasts_every_start_and_stop(Config) ->
    Line = line(Config),
    File = harness:write(filename:join(harness:scratch(Config), "line"), Line),
    Listen = fun() -> {ok, _} = barrel_quic_rpc:listen(0) end,
    [begin
         {Run, Folder} = vm(Config, [], [Variable]),
         Run(First),
         {ca, _} = Before = Run(fun standing/0),
         Run(fun unset_variables/0),
         [?assertEqual(Before, Run(fun() -> Step(), standing() end)) || Step <- Steps],
         ?assertEqual([], filelib:wildcard("*", Folder))
     end || Variable <- [{auth_identity, Line}, {auth_identity_file, File}],
            {First, Steps} <- [{fun start/0, [fun restart/0, fun stop/0, Listen, fun start/0]},
                               {Listen, [fun start/0, fun restart/0]}]].

a_line_may_be_unset_once_the_application_has_started(Config) ->
    Line = line(Config),
    {Run, _} = vm(Config, [], [{auth_identity, Line}]),
    {ca, _} = Before = Run(fun standing/0),
    ?assertEqual(Before, Run(fun() -> ok = application:start(barrel_quic), unset_variables(), start(), standing() end)),
    %% A file may still take the place of the line.
    File = harness:write(filename:join(harness:scratch(Config), "line"), line(Config)),
    {ca, Other} = Run(fun() -> os:putenv("BARREL_QUIC_AUTH_IDENTITY_FILE", File), restart(), standing() end),
    ?assertNotEqual(Before, {ca, Other}).

an_unset_line_outlasts_a_restart_of_the_system(Config) ->
    Code = "io:format(\"~s ~s~n\", [barrel_quic:trust_mode(), maps:get(node_id, barrel_quic:identity())]),"
           "os:getenv(\"BARREL_QUIC_AUTH_IDENTITY\") =:= false orelse begin "
           "os:unsetenv(\"BARREL_QUIC_AUTH_IDENTITY\"), init:restart(), timer:sleep(infinity) end",
    {0, Output} = harness:erl(["-name", atom_to_list(?NODE)], Code,
                              [{cd, harness:scratch(Config)}, {env, [{"BARREL_QUIC_AUTH_IDENTITY", line(Config)}]}]),
    ?assertMatch([<<"ca ", Id/binary>>, <<"ca ", Id/binary>>], string:lexemes(Output, "\n")).

unset_restrictions_stay_and_unset_permissions_go(Config) ->
    Keys = harness:scratch(Config),
    {Ca, Bundle} = {test_ca:new_ca(Config), filename:join(harness:scratch(Config), "bundle.pem")},
    {ok, _} = file:copy(filename:join(Ca, "ca.pub"), filename:join(Keys, "ca.pub")),
    test_ca:ca(Ca, ["bundle", "--out", Bundle]),
    Restrictions = [{auth_trust_mode, "strict"}, {auth_key_dir, Keys}, {allowed_roles, "db"}, {max_guests, "1"},
                    {require_key_nodes, "db@*"}, {listen_address, "127.0.0.1"}, {transport, "udp"},
                    {auth_timestamp_window, "5000"}, {lifeline, "false"}, {dialled_tools, "[]"},
                    {auth_bundle_file, Bundle}],
    Permissions = [{cookie_only_nodes, "probe@*"}, {follow_key_rotation, "true"}],
    InForce = fun(Settings) -> maps:with(proplists:get_keys(Settings), barrel_quic_config:running()) end,
    [begin
         {Run, _} = vm(Config, [], Variables),
         Before = Run(fun() ->
             application:set_env([{barrel_quic, Section}]),
             start(),
             {standing(), InForce(Restrictions)}
         end),
         ?assertEqual({Before, #{cookie_only_nodes => [], follow_key_rotation => false}}, Run(fun() ->
             unset_variables(),
             [application:unset_env(barrel_quic, Key) || {Key, _} <- Section],
             restart(),
             restart(),
             {{standing(), InForce(Restrictions)}, InForce(Permissions)}
         end))
     end || {Variables, Section} <- [{Restrictions ++ Permissions, []}, {[], Restrictions ++ Permissions}]].

a_weaker_setting_does_not_take_over_and_a_new_one_does(Config) ->
    {Run, _} = vm(Config, ["-barrel_quic", "auth_trust_mode", "tofu", "cookie_only_nodes", "['*']"],
                  [{auth_trust_mode, "strict"}, {cookie_only_nodes, "[]"}]),
    After = fun(Step) ->
        Run(fun() -> Step(), {barrel_quic:trust_mode(), barrel_quic_config:running(cookie_only_nodes)} end)
    end,
    ?assertEqual({strict, []}, After(fun() -> start(), unset_variables(), ok = application:start(barrel_quic) end)),
    ?assertEqual({strict, []}, After(fun restart/0)),
    ?assertEqual({tofu, []}, After(fun() -> os:putenv("BARREL_QUIC_AUTH_TRUST_MODE", "tofu"), restart() end)),
    ?assertEqual({tofu, [<<"b@*">>]},
                 After(fun() -> application:set_env(barrel_quic, cookie_only_nodes, ['b@*']), restart() end)).

a_weaker_setting_that_comes_late_does_not_take_over(Config) ->
    {Run, _} = vm(Config, [], [{auth_trust_mode, "strict"}]),
    ?assertEqual(strict, Run(fun() ->
        start(),
        application:set_env(barrel_quic, auth_trust_mode, tofu),
        ok = application:start(barrel_quic),
        unset_variables(),
        restart(),
        barrel_quic:trust_mode()
    end)).

an_unset_cluster_secret_still_parts_clusters(Config) ->
    {_, [Same, Without]} = harness:cluster([#{options => #{cluster_secret => "blue"}}, #{}],
                                           #{trust => tofu, args => ["-setcookie", "test"], connect_all => false}),
    {Run, _} = vm(Config, [], [{cluster_secret, "blue"}]),
    Ports = [{Node, harness:port(Node)} || Node <- [Same, Without]],
    ?assertMatch({[pong, pang], #{reason := cluster_mismatch}}, Run(fun() ->
        start(),
        unset_variables(),
        restart(),
        ok = application:start(barrel_quic),
        [ok = barrel_quic:add_address(Node, {{127, 0, 0, 1}, Port}) || {Node, Port} <- Ports],
        {[net_adm:ping(Node) || {Node, _} <- Ports], barrel_quic:last_error(Without)}
    end)).

%% A digest against which guesses can be tested is the same in two VMs with one secret, and differs with another.
a_crash_dump_has_nothing_that_depends_on_a_secret(Config) ->
    Line = line(Config),
    [Secret, Another] = [lists:concat([secret, rand:uniform(1 bsl 60)]) || _ <- [1, 2]],
    [First, Second, Other] = [dump(Config, Line, Each) || Each <- [Secret, Secret, Another]],
    Digests = [Each || Each <- First, lists:member(byte_size(Each), [16, 20, 32]), lists:member(Each, Second)],
    ?assertEqual([erlang:md5(["control ", Secret])], Digests -- Other),
    Plain = [list_to_binary(Secret), erlang:md5(Line), list_to_binary(lists:sublist(Line, 7, 12))],
    ?assertEqual([], [Each || Each <- First, binary:match(Each, Plain) =/= nomatch]).

%% Gives the binaries in the dump of a node that has restarted distribution without the variable of its line.
dump(Config, Line, Secret) ->
    File = filename:join(harness:scratch(Config), "dump"),
    Env = [{"BARREL_QUIC_AUTH_IDENTITY", Line}, {"BARREL_QUIC_CLUSTER_SECRET", Secret}, {"ERL_CRASH_DUMP", File},
           {"BARREL_QUIC_PROXY", "http://me:" ++ Secret ++ "@127.0.0.1:1"}, {"ERL_CRASH_DUMP_SECONDS", "60"}],
    {1, _} = harness:erl(["-pa", filename:dirname(code:which(?MODULE))], "unset_SUITE:crash()", [{env, Env}]),
    crash_dump:binaries(File).

crash() ->
    start(),
    os:unsetenv("BARREL_QUIC_AUTH_IDENTITY"),
    restart(),
    eventually(fun() -> element(1, sys:get_state(barrel_quic_config_late)) =/= unread end),
    persistent_term:put(control, erlang:md5(["control ", os:getenv("BARREL_QUIC_CLUSTER_SECRET")])),
    erlang:halt("on purpose").
