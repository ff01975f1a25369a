%% Options that are set late, or with a mistake, take effect as they were meant, or are named.
-module(settings_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [cluster/1, on/2, on/4, ping/2, pin_files/1, refused/4, refused_both/4, warned/2, contains/2]).

suite() -> [{timetrap, {minutes, 2}}].

all() ->
    [the_application_applies_late_trust_and_takes_back_first_contacts, a_cluster_that_closes_its_door_keeps_its_pins,
     late_options_count_without_the_application, an_option_that_comes_too_late_stops_the_application,
     a_late_ca_mode_takes_effect_when_ca_pub_arrives,
     mistakes_are_read_as_they_were_meant, mistakes_that_cannot_be_read_are_named,
     a_proxy_is_read_from_its_url, a_mistyped_proxy_is_refused_and_its_password_is_not_shown,
     status_says_where_each_option_is_from, a_new_identity_is_logged_once_with_its_folder,
     concurrent_readers_all_see_the_barrel_p2p_section, later_reads_load_and_unload_nothing,
     a_real_barrel_p2p_application_still_loads, set_env_counts_for_the_barrel_p2p_section].

%% Nodes whose mode is the default, which those of the cluster library's are not.
nodes_in_tofu(Count) ->
    {_, Nodes} = harness:cluster(Count, #{connect_all => false}),
    [true = on(Node, os, unsetenv, ["BARREL_QUIC_AUTH_TRUST_MODE"]) || Node <- Nodes],
    Nodes.

start_with(Node, Settings) ->
    on(Node, fun() ->
        application:set_env([{barrel_quic, Settings}], [{persistent, true}]),
        application:start(barrel_quic)
    end).

the_application_applies_late_trust_and_takes_back_first_contacts(_) ->
    [App, Stranger, Friend] = nodes_in_tofu(3),
    [pong = ping(Node, App) || Node <- [Stranger, Friend]],
    ok = on(App, barrel_quic, pin, [Friend, harness:key(Friend)]),
    harness:stays_up(App, Friend, fun() -> ok = start_with(App, [{auth_trust_mode, strict}]) end),
    refused(App, Stranger, untrusted_key, local),
    ?assertEqual({strict, [lists:concat([Friend, ".pub"])]}, {on(App, barrel_quic, trust_mode, []), pin_files(App)}),
    contains("after distribution had started", harness:status(App)),
    refused_both(Stranger, App, App, untrusted_key),
    ok = harness:paste(App, warned(App, "its pin is removed")),
    ?assertEqual(pong, ping(Stranger, App)).

a_cluster_that_closes_its_door_keeps_its_pins(_) ->
    [App, Peer] = nodes_in_tofu(2),
    pong = ping(Peer, App),
    harness:stays_up(App, Peer, fun() ->
        ok = on(App, barrel_quic, set_trust_mode, [strict]),
        ok = start_with(App, [{auth_trust_mode, strict}, {follow_key_rotation, true}])
    end),
    ?assertMatch([_], pin_files(App)).

late_options_count_without_the_application(_) ->
    [App, Peer, Stranger] = nodes_in_tofu(3),
    pong = ping(Peer, App),
    harness:eventually(fun() -> {_, false} = on(App, sys, get_state, [barrel_quic_config_late]) end),
    ok = on(App, application, set_env, [barrel_quic, auth_trust_mode, <<"strict">>]),
    warned(App, "its pin stays"),
    refused_both(Stranger, App, App, untrusted_key),
    %% An option that goes away must not open the door.
    ok = on(App, application, unset_env, [barrel_quic, auth_trust_mode]),
    ok = on(App, application, set_env, [barrel_quic, lifeline, false]),
    warned(App, "not in force: lifeline"),
    true = on(App, os, putenv, ["BARREL_QUIC_AUTH_TRUST_MODE", "tofu"]),
    warned(App, "not in force: auth_trust_mode"),
    contains("NOT IN FORCE", harness:status(App)),
    ?assertEqual({strict, pong}, {on(App, barrel_quic, trust_mode, []), ping(Peer, App)}).

a_late_ca_mode_takes_effect_when_ca_pub_arrives(Config) ->
    [App, Stranger] = nodes_in_tofu(2),
    pong = ping(Stranger, App),
    ok = on(App, application, set_env, [barrel_quic, auth_trust_mode, ca]),
    Warning = warned(App, "ca.pub"),
    %% A poll that fails in the same way logs nothing.
    on(App, fun() -> barrel_quic_config_late ! look, sys:get_state(barrel_quic_config_late), ok end),
    ?assertEqual([Warning], [Text || {_, Text} <- harness:logs(App), Text =:= Warning]),
    {ok, _} = file:copy(filename:join(test_ca:new_ca(Config), "ca.pub"), test_ca:file(App, "ca.pub")),
    refused(App, Stranger, no_certificate, local),
    ?assertEqual(ca, on(App, barrel_quic, trust_mode, [])),
    harness:eventually(fun() -> string:find(harness:status(App), "NOT IN FORCE") =:= nomatch end).

an_option_that_comes_too_late_stops_the_application(Config) ->
    {_, Run} = harness:unnamed(Config, ["-kernel", "logger_level", "none"]),
    {Folder, Port} = Run(fun() ->
        Keys = os:getenv("BARREL_QUIC_AUTH_KEY_DIR"),
        {ok, _} = net_kernel:start('a@127.0.0.1', #{}),
        os:unsetenv("BARREL_QUIC_AUTH_KEY_DIR"),
        {Keys, element(2, barrel_quic_nif:listen_address())}
    end),
    Start = fun(Settings) ->
        Run(fun() ->
            application:set_env([{barrel_quic, Settings}]),
            Result = application:start(barrel_quic),
            [application:unset_env(barrel_quic, Key) || {Key, _} <- Settings],
            Result
        end)
    end,
    [begin
         {error, {{Kind, Why}, _}} = Start([Setting]),
         contains(Words, Why),
         ?assertEqual(nomatch, string:find(Why, "hunter2"))
     end || {Setting, Kind, Words} <- [{{auth_key_dir, "elsewhere"}, bad_option, "Set BARREL_QUIC_AUTH_KEY_DIR before"},
                                       {{cluster_secret, "hunter2"}, bad_option, "not in force: cluster_secret"},
                                       {{proxy, "http://me:hunter2@localhost:1"}, bad_option, "not in force: proxy"},
                                       {{transport, udp}, bad_option, "not in force: transport"},
                                       {{listen_port, 1}, bad_option, "runtime.exs is read too late"},
                                       {{auth_trust_mode, strcit}, bad_option, "must be one of"},
                                       {{auth_trust_mod, strict}, bad_option, "is not an option"},
                                       {{auth_trust_mode, ca}, no_ca, "ca.pub"}]],
    ?assertEqual(ok, Start([{auth_key_dir, Folder ++ "/"}, {listen_port, Port}, {lifeline, true}])).

%% Gives a fun that reads the options with these settings, each {Variable, Text} or {Application, Key, Value}.
reader(Config) ->
    {_, Run} = harness:unnamed(Config, []),
    fun(Settings) ->
        Run(fun() ->
            os:unsetenv("BARREL_QUIC_AUTH_KEY_DIR"),
            _ = application:load(barrel_quic),
            [os:putenv(Variable, Text) || {Variable, Text} <- Settings],
            [application:set_env(Application, Key, Value) || {Application, Key, Value} <- Settings],
            Result = case barrel_quic:trust_mode() of {error, _} = Error -> Error; _ -> barrel_quic_config:read() end,
            [os:unsetenv(Variable) || {Variable, _} <- Settings],
            [application:unset_env(Application, Key) || {Application, Key, _} <- Settings],
            Result
        end)
    end.

mistakes_are_read_as_they_were_meant(Config) ->
    Read = reader(Config),
    Meant = [{auth_trust_mode, <<"strict">>,
              ["strict\r", " strict ", "\"strict\"", "'strict'\r\n", "STRICT", ":strict"]},
             {auth_enabled, true, ["True", "\"true\"\r"]},
             {transport, <<"tcp">>, ["TCP", ":tcp\r"]},
             {listen_port, 4433, ["4433\r\n", "\"4433\""]},
             {listen_address, {127, 0, 0, 1}, ["127.0.0.1\r", "\"127.0.0.1\""]},
             {allowed_roles, [<<"a">>, <<"b">>], ["a,b\r", "\"a, b\"", "\"a\",\"b\"", "a\nb\n", "'[a, b]'"]},
             {require_key_nodes, [<<"db@*">>], ["db@*\r", "'db@*'", "[\"db@* \"]"]},
             {nodes, [{<<"a@h">>, {"h", 1}}], ["a@h=h:1\r", "\"a@h=h:1\""]}],
    [?assertMatch({_, {ok, #{Key := Value, warnings := []}}}, {Setting, Read([Setting])})
     || {Key, Value, Texts} <- Meant, Text <- Texts,
        Setting <- [{barrel_quic_config_typos:variable(Key), Text}, {barrel_quic, Key, list_to_binary(Text)}]],
    [?assertMatch({ok, #{warnings := [_]}}, Read([Setting]))
     || Setting <- [{"BARREL_QUIC_CLUSTER_SECRET", "blue\r"}, {"BARREL_QUIC_ALLOWED_ROLES", ""},
                    {"BARREL_QUIC_CLUSTER_SECRET", "${SECRET}"}]].

mistakes_that_cannot_be_read_are_named(Config) ->
    Read = reader(Config),
    Unset = [{[{barrel_quic, Key, nil}],
              if Key =:= auth_key_dir -> "unset variable"; true -> [atom_to_list(Key), " is nil"] end}
             || Key <- barrel_quic_config:keys()],
    [begin
         {error, {bad_option, Why}} = Read(Settings),
         contains(Words, Why)
     end || {Settings, Words} <- Unset ++
                [{[{"BARREL_QUIC_ALLOWED_ROLES", ""}, {barrel_quic, allowed_roles, [db]}], "would lift"},
                 {[{"BARREL_QUIC_REQUIRE_KEY_NODES", "\r"}, {barrel_quic, require_key_nodes, ['*']}], "would lift"},
                 {[{"BARREL_QUIC_ALLOWED_ROLES", ""}, {barrel_quic, allowed_roles, <<"db">>}], "would lift"},
                 {[{"BARREL_QUIC_REQUIRE_KEY_NODES", ":db@h"}], "require_key_nodes (from"},
                 {[{"BARREL_QUIC_REQUIRE_KEY_NODES", "a@h:b@h"}], "require_key_nodes (from"},
                 {[{barrel_quic, allowed_roles, [<<"b", 228, "r">>]}], "allowed_roles must be"},
                 {[{"BARREL_QUIC_AUTH_TRUST_MODE", ""}], "must be one of"},
                 {[{"BARREL_QUIC_AUTH_KEY_DIR", "~/keys"}], "nothing has expanded"},
                 {[{"BARREL_QUICK_AUTH_TRUST_MODE", "strict"}], "did you mean"},
                 {[{"BARREL_P2P_AUTH_TRUST_MODE", "strict"}], "did you mean"},
                 {[{"BARREL_QUIC_ALLOWED_ROLES", "nil"}], "allowed_roles (from"},
                 {[{"barrel_quic_auth_trust_mode", "strict"}], "did you mean"},
                 {[{barrel_quic, allowed_roles, <<>>}], "allowed_roles must be"},
                 {[{barrel_quic, allowed_roles, [nil]}], "allowed_roles must be"},
                 {[{barrel_quic, cluster_secret, <<0:9000000>>}], "the limit is 1 MiB"},
                 {[{barrel_quick, auth_trust_mode, strict}], "belongs in the section barrel_quic"},
                 {[{barrel_qiuc, auth_trust_mode, strict}], "belongs in the section barrel_quic"},
                 {[{'barrel-quic', lifeline, false}], "belongs in the section barrel_quic"},
                 {[{'Elixir.BarrelQuic', lifeline, false}], "belongs in the section barrel_quic"},
                 {[{kernel, auth_trust_mode, strict}], "belongs in the section barrel_quic"},
                 {[{barrel_p2p, allowed_roles, [db]}], "is not read from the barrel_p2p section"},
                 {[{barrel_p2p, auth_trustmode, strict}], "did you mean"}]],
    Folder = harness:scratch(Config),
    [begin
         harness:write(filename:join(Folder, "sys.config"), ["[{", Section, ", [{auth_trust_mode, strict}]}]."]),
         harness:says(1, "belongs in the section",
                      harness:erl(["-name", "a@127.0.0.1", "-config", "sys"], "ok", [{cd, Folder}]))
     end || Section <- ["barrelquic", "barrell_quick"]].

a_proxy_is_read_from_its_url(Config) ->
    Read = reader(Config),
    [?assertMatch({_, {ok, #{proxy := #{address := Address, credentials := Credentials}}}}, {Setting, Read([Setting])})
     || {Url, Address, Credentials} <- [{"http://proxy:3128", {"proxy", 3128}, nil},
                                        {"\"HTTP://10.0.0.1:80/\"\r\n", {"10.0.0.1", 80}, nil},
                                        {"http://me:pw@[fd00::1]:8080", {"fd00::1", 8080}, <<"me:pw">>},
                                        {"http://a%5Cb:%2f%25+%FF@p:1", {"p", 1}, <<"a\\b:/%+", 255>>},
                                        {"http://me@corp:p@ss:word@p:1", {"p", 1}, <<"me@corp:p@ss:word">>},
                                        {"http://token:@p:1", {"p", 1}, <<"token:">>}],
        Setting <- [{"BARREL_QUIC_PROXY", Url}, {barrel_quic, proxy, Url}, {barrel_quic, proxy, list_to_binary(Url)}]],
    ?assertMatch({ok, #{proxy := nil}}, Read([{Name, "http://p:1"} || Name <- ["HTTPS_PROXY", "https_proxy"]])).

a_mistyped_proxy_is_refused_and_its_password_is_not_shown(Config) ->
    Read = reader(Config),
    Good = "http://me:hunter2@p:1",
    Bad = ["", "p:1", "me:hunter2@p:1", "https://me:hunter2@p:1", "socks5://me:hunter2@p:1", "http://me:hunter2@p",
           "http://me:hunter2@p:0", "http://me:hunter2@p:65536", "http://me:hunter2@:1", "http://me:hunter2@p:1/path",
           "http://me:hunter2@::1:1", "http://me:hunter2@[::g]:1", "http://me:hunter2@p q:1", "http://hunter2@p:1",
           "http://me:hunter2", "http://me:hunter2%@p:1", "http://me:hunter2%zz@p:1", "http://me:hunter2%0d%0a@p:1",
           "http://me:hunter2/x@p:1", "http://me:hunter2#@p:1", "http://m%3Ae:hunter2@p:1", "${PROXY}",
           "http://me:hunter2" ++ lists:duplicate(5000, $x) ++ "@p:1"],
    [begin
         {Settings, {error, {bad_option, Why}}} = {Settings, Read(Settings)},
         contains(Words, Why),
         ?assertEqual(nomatch, string:find(Why, "hunter2"))
     end || {Settings, Words} <-
                [{[Setting], "must be http://HOST:PORT"}
                 || Url <- Bad, Setting <- [{"BARREL_QUIC_PROXY", Url}, {barrel_quic, proxy, Url}]]
                ++ [{[{barrel_quic, proxy, {"me:hunter2@p", 1}}], "must be http://HOST:PORT"},
                    {[{"BARREL_QUIC_PROXY", Good}, {barrel_quic, transport, udp}], "proxy carries only TCP"},
                    {[{"BARREL_QUIC_TRANSPORT", Good}], "one of auto, udp, tcp"},
                    {[{"BARREL_QUIC_PROXI", Good}], "did you mean BARREL_QUIC_PROXY"}]],
    Start = fun(Words) ->
        {Status, Output} = harness:erl(["-name", "a@127.0.0.1", "-barrel_quic" | Words], "barrel_quic:status()",
                                       [{cd, harness:scratch(Config)}]),
        ?assertEqual(nomatch, string:find(Output, "hunter2")),
        {Status, Output}
    end,
    harness:says(0, "http://...@p:1", Start(["proxy", "\"" ++ Good ++ "\""])),
    harness:says(1, "is not an Erlang term", Start(["proxy", Good])),
    harness:says(1, "proxy carries only TCP", Start(["proxy", "\"" ++ Good ++ "\"", "transport", "udp"])).

status_says_where_each_option_is_from(Config) ->
    Folder = harness:scratch(Config),
    harness:write(filename:join(Folder, "sys.config"),
                  "[{barrel_quic, [{cluster_secret, \"hunter2\"}]}, {barrel_p2p, [{auth_handshake_timeout, 5000}]}]."),
    {0, Screen} = harness:erl(["-name", "a@127.0.0.1", "-config", "sys", "-barrel_quic", "lifeline", "false"],
                              "barrel_quic:set_trust_mode(strict), barrel_quic:status()",
                              [{cd, Folder}, {env, [{"BARREL_QUIC_COOKIE_ONLY_NODES", "a@*,b@*"}]}]),
    [?assertMatch({match, _}, re:run(Screen, Line), Screen)
     || Line <- ["cluster_secret +not shown +from the application's",
                 "auth_handshake_timeout +5000 +from the barrel_p2p",
                 "lifeline +false +from the command line", "auth_trust_mode .* from set_trust_mode",
                 "cookie_only_nodes +\\[a@\\*, b@\\*\\] +from the environment"]],
    ?assertEqual(nomatch, re:run(Screen, "hunter2|max_window")).

a_new_identity_is_logged_once_with_its_folder(Config) ->
    Start = fun(Folder, Setting) ->
        {0, Output} = harness:erl_in_full(["-name", "a@127.0.0.1"], "ok",
                                          [{cd, Folder}, {env, [{"BARREL_QUIC_AUTH_KEY_DIR", Setting}]}]),
        binary:matches(Output, iolist_to_binary(["made a new identity in ", Folder, "/keys,"]))
    end,
    Folder = harness:scratch(Config),
    ?assertMatch([[_], [], []], [Start(Folder, Setting) || Setting <- ["keys", "keys\r", "\"keys\" "]]),
    ?assertEqual(["keys"], filelib:wildcard("*", Folder)).

%% Starts a VM without distribution whose sys.config has a barrel_p2p section. Returns a fun that runs a fun there.
with_barrel_p2p_section(Config) ->
    File = filename:join(harness:scratch(Config), "sys.config"),
    harness:write(File, "[{barrel_p2p, [{auth_trust_mode, strict}]}]."),
    {_, Run} = harness:unnamed(Config, ["-config", File, "-barrel_p2p", "auth_handshake_timeout", "5000"]),
    Run.

inherited_options() ->
    {ok, #{auth_trust_mode := Mode, auth_handshake_timeout := Timeout, auth_timestamp_window := Window}} =
        barrel_quic_config:read(),
    {Mode, Timeout, Window}.

%% The readers start together, so they also race for the VM's first read.
concurrent_readers_all_see_the_barrel_p2p_section(Config) ->
    Run = with_barrel_p2p_section(Config),
    Seen = Run(fun() ->
        application:set_env(barrel_p2p, auth_timestamp_window, 7000),
        Read = fun() -> exit({seen, [inherited_options() || _ <- lists:seq(1, 25)]}) end,
        Readers = [spawn_monitor(Read) || _ <- lists:seq(1, 20)],
        lists:append([receive {'DOWN', Monitor, _, _, Reason} -> {seen, Each} = Reason, Each end
                      || {_, Monitor} <- Readers])
    end),
    ?assertEqual([{<<"strict">>, 5000, 7000}], lists:usort(Seen)).

later_reads_load_and_unload_nothing(Config) ->
    Run = with_barrel_p2p_section(Config),
    Counts = Run(fun() ->
        Functions = [{application, load, 1}, {application, unload, 1}],
        [1 = erlang:trace_pattern(Function, true, [call_count]) || Function <- Functions],
        [begin
             inherited_options(),
             [element(2, erlang:trace_info(Function, call_count)) || Function <- Functions]
         end || _ <- [first, second]]
    end),
    ?assertMatch([[Loads, 1], [Loads, 1]], Counts).

a_real_barrel_p2p_application_still_loads(Config) ->
    Load = fun() -> application:load({application, barrel_p2p, [{env, [{auth_timestamp_window, 7000}]}]}) end,
    [begin
         Run = with_barrel_p2p_section(Config),
         Run(Before),
         ?assertEqual(ok, Run(Load)),
         ?assertEqual({<<"strict">>, 5000, 7000}, Run(fun inherited_options/0)),
         ?assertEqual(ok, Run(fun() -> application:unload(barrel_p2p) end)),
         ?assertEqual({<<"strict">>, 5000, 30000}, Run(fun inherited_options/0))
     end || Before <- [fun() -> ok end, fun inherited_options/0]].

%% As for any application, sys.config replaces a value that was set before the section was first read.
set_env_counts_for_the_barrel_p2p_section(Config) ->
    Run = with_barrel_p2p_section(Config),
    After = fun(Function, Arguments) ->
        Run(fun() -> apply(application, Function, Arguments), inherited_options() end)
    end,
    ?assertEqual({<<"strict">>, 5000, 7000},
                 After(set_env, [[{barrel_p2p, [{auth_trust_mode, tofu}, {auth_timestamp_window, 7000}]}]])),
    ?assertEqual({<<"strict">>, 5000, 30000}, After(unset_env, [barrel_p2p, auth_timestamp_window])),
    ?assertEqual({<<"ca">>, 5000, 30000}, After(set_env, [barrel_p2p, auth_trust_mode, ca, [{persistent, true}]])).
