%% The first start, the key files, and the options.
-module(startup_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("kernel/include/file.hrl").
-include_lib("stdlib/include/assert.hrl").

-import(harness, [scratch/1, write/2]).

-define(SHOW_KEY, "io:put_chars(binary:encode_hex(maps:get(public_key, barrel_quic:identity())))").

suite() -> [{timetrap, {minutes, 2}}].

all() ->
    [the_first_start_makes_the_pair, a_mismatched_pair_stops_the_start, a_missing_public_key_is_derived,
     a_lone_public_key_is_never_replaced, twenty_first_starts_share_one_identity, a_bad_option_is_named,
     a_misspelt_setting_stops_the_start,
     a_failed_start_at_run_time_is_logged, the_environment_beats_both_sections, risky_settings_are_warned_of,
     a_taken_port_is_named, the_kernels_port_range_and_interface_hold, a_kubernetes_secret_works_read_only,
     socket_options_that_do_not_apply_are_named, socket_options_that_confine_hold_or_stop_the_start,
     a_dial_that_arrives_during_the_start_is_answered].

start(Folder, Args, Expression) ->
    start(Folder, Args, Expression, []).

start(Folder, Args, Expression, Env) ->
    harness:erl(["-name", "a@127.0.0.1" | Args], Expression, [{cd, Folder}, {env, Env}]).

file(Folder, Name) -> filename:join([Folder, "data", "keys", Name]).

fails_with(Words, {Status, Output}) ->
    ?assertEqual(1, Status, Output),
    [?assertNotEqual(nomatch, string:find(Output, Word), Output) || Word <- Words].

the_first_start_makes_the_pair(Config) ->
    Folder = scratch(Config),
    {0, Hex} = start(Folder, [], ?SHOW_KEY),
    {ok, Seed} = file:read_file(file(Folder, "node.key")),
    {Public, _} = crypto:generate_key(eddsa, ed25519, Seed),
    ?assertEqual(Public, binary:decode_hex(Hex)),
    ?assertEqual({ok, Public}, file:read_file(file(Folder, "node.pub"))),
    {ok, #file_info{mode = Mode}} = file:read_file_info(file(Folder, "node.key")),
    ?assertEqual(8#600, Mode band 8#777),
    ?assertEqual({0, Hex}, start(Folder, [], ?SHOW_KEY)).

a_mismatched_pair_stops_the_start(Config) ->
    Folder = scratch(Config),
    Files = [{write(file(Folder, Name), Bytes), Bytes}
             || {Name, Bytes} <- [{"node.key", <<1:256>>}, {"node.pub", <<2:256>>}]],
    [fails_with(["keypair_mismatch", "delete node.pub"], start(Folder, Args, "ok"))
     || Args <- [[], ["-dist_listen", "false"]]],
    [?assertEqual({ok, Bytes}, file:read_file(File)) || {File, Bytes} <- Files].

a_missing_public_key_is_derived(Config) ->
    Folder = scratch(Config),
    write(file(Folder, "node.key"), <<1:256>>),
    ?assertMatch({0, _}, start(Folder, [], "ok")),
    ?assertEqual({ok, element(1, crypto:generate_key(eddsa, ed25519, <<1:256>>))},
                 file:read_file(file(Folder, "node.pub"))).

a_lone_public_key_is_never_replaced(Config) ->
    Folder = scratch(Config),
    write(file(Folder, "node.pub"), <<2:256>>),
    fails_with(["missing_private_key", "Restore node.key"], start(Folder, [], "ok")),
    ?assertEqual({ok, ["node.pub"]}, file:list_dir(file(Folder, ""))).

%% The VMs boot first, and then start distribution at one moment on the clock.
twenty_first_starts_share_one_identity(Config) ->
    Folder = scratch(Config),
    Args = ["-pa", harness:ebin(), "-proto_dist", "barrel_quic", "-epmd_module", "barrel_quic_epmd", "-setcookie", "c"],
    Peers = [element(2, {ok, _, _} = peer:start_link(#{connection => standard_io, args => Args,
                                                       env => [{"BARREL_QUIC_AUTH_KEY_DIR", Folder}]}))
             || _ <- lists:seq(1, 20)],
    At = os:system_time(millisecond) + 500,
    Start = fun() ->
        ok = barrel_quic_nif:load(),
        timer:sleep(max(0, At - os:system_time(millisecond))),
        {ok, _} = net_kernel:start('a@127.0.0.1', #{}),
        maps:get(public_key, barrel_quic:identity())
    end,
    Parent = self(),
    [spawn_link(fun() ->
         true = peer:call(Peer, code, add_path, [filename:dirname(code:which(?MODULE))]),
         Parent ! {key, peer:call(Peer, erlang, apply, [Start, []], 60000)},
         peer:stop(Peer)
     end) || Peer <- Peers],
    {ok, Written} = begin Keys = [receive {key, Key} -> Key end
                                  || _ <- Peers], file:read_file(filename:join(Folder, "node.pub")) end,
    ?assertEqual([Written], lists:usort(Keys)),
    ?assertEqual(["node.key", "node.pub", "trusted"], filelib:wildcard("*", Folder)).

a_bad_option_is_named(Config) ->
    Folder = scratch(Config),
    [fails_with(["bad_option", Key], start(Folder, ["-barrel_quic", Key, Value], "ok"))
     || {Key, Value} <- [{"auth_trust_mode", "strcit"}, {"auth_trust_mod", "strict"}, {"auth_handshake_timeout", "0"},
                         {"cookie_only_nodes", "[probe]"}, {"listen_port", "70000"}, {"listen_address", "nowhere"}]],
    fails_with(["bad_option", "BARREL_QUIC_AUTH_ENABLED"],
               start(Folder, [], "ok", [{"BARREL_QUIC_AUTH_ENABLED", "no"}])),
    {1, Output} = start(Folder, ["-barrel_quic", "cluster_secret", "{hunter2}"], "ok"),
    ?assertMatch({<<_/binary>>, nomatch}, {string:find(Output, "cluster_secret"), string:find(Output, "hunter2")}),
    ?assertEqual({ok, []}, file:list_dir(Folder)).

a_misspelt_setting_stops_the_start(Config) ->
    Folder = scratch(Config),
    [fails_with(["bad_option", Words], start(Folder, Args, "ok"))
     || {Words, Args} <- [{"auth_trust_mode has no value", ["-barrel_quic", "auth_trust_mode"]},
                          {"auth_trust_mode has no value", ["-barrel_quic", "auth_trust_mode=strict"]},
                          {"auth_key_dir is not an Erlang term", ["-barrel_quic", "auth_key_dir", "/var/keys"]},
                          {"-barrel-quic is spelt", ["-barrel-quic", "auth_trust_mode", "strict"]},
                          {"--barrel_quic is spelt", ["--barrel_quic", "auth_trust_mode", "strict"]}]],
    [fails_with(["bad_option", "did you mean BARREL_QUIC_AUTH_TRUST_MODE"],
                start(Folder, [], "ok", [{"BARREL_QUIC_" ++ Name, "strict"}]))
     || Name <- ["TRUST_MODE", "AUTH_TRUSTMODE", "AUTH_TRSUT_MODE", "AUTH_TRUST_MOD", "auth_trust_mode"]],
    [begin
         {1, Output} = start(Folder, ["-barrel_quic" | Words], "ok"),
         ?assertEqual(nomatch, string:find(Output, "unter2"), Output)
     end || Words <- [["cluster_secret=hunter2"], ["cluster_secret", "Hunter2"], ["cluster_secret", "a", "hunter2"]]],
    ?assertEqual({ok, []}, file:list_dir(Folder)),
    Others = ["PORT", "SERVICE_HOST", "SERVICE_PORT", "PORT_4433_UDP", "HOME", "DIR", "NODE", "ENABLED", "VERSION"],
    ?assertEqual({0, <<>>}, start(Folder, [], "ok", [{"BARREL_QUIC_" ++ Name, "x"} || Name <- Others])).

a_failed_start_at_run_time_is_logged(Config) ->
    {0, Output} = harness:erl(["-barrel_quic", "max_window", "1"],
                              "{error, _} = net_kernel:start('a@127.0.0.1', #{}), logger_std_h:filesync(default)",
                              [{cd, scratch(Config)}]),
    ?assertNotEqual(nomatch, string:find(Output, "cannot start: bad_option: max_window must be"), Output).

the_environment_beats_both_sections(Config) ->
    Folder = scratch(Config),
    write(filename:join(Folder, "old.config"),
          "[{barrel_p2p, [{auth_trust_mode, strict}, {auth_key_dir, \"old\"}, {cookie_only_nodes, ['probe@*']},"
          "               {listen_port, 1}, {active_size, 5}]}]."),
    Show = "io:write({barrel_quic:trust_mode(), barrel_p2p_dist_auth:is_cookie_only_allowed(probe@h),"
           "          element(2, barrel_quic_nif:listen_address()) =:= 1})",
    Own = ["-config", "old", "-barrel_quic", "auth_trust_mode", "tofu"],
    ?assertEqual({0, <<"{strict,true,false}">>}, start(Folder, ["-config", "old"], Show)),
    ?assert(filelib:is_file(filename:join([Folder, "old", "node.key"]))),
    ?assertEqual({0, <<"{tofu,true,false}">>}, start(Folder, Own, Show)),
    ?assertEqual({0, <<"{strict,false,false}">>},
                 start(Folder, Own, Show,
                       [{"BARREL_QUIC_AUTH_TRUST_MODE", "strict"}, {"BARREL_QUIC_COOKIE_ONLY_NODES", "x@*, y@*"}])).

risky_settings_are_warned_of(Config) ->
    Folder = scratch(Config),
    Log = fun(Args) -> element(2, {0, _} = start(Folder, Args, "logger_std_h:filesync(default)")) end,
    ?assertNotEqual(nomatch, string:find(Log(["-barrel_quic", "auth_enabled", "false"]), "auth_enabled is false")),
    Mixed = harness:run("erl", ["-noshell", "-pa", harness:ebin(), "-proto_dist", "barrel_quic", "inet_tcp",
                                "-setcookie", "c",
                                "-name", "a@127.0.0.1", "-dist_listen", "false", "-start_epmd", "false",
                                "-eval", "sys:get_state(barrel_quic_node), halt()."], [{cd, scratch(Config)}]),
    harness:says(0, "also names another carrier", Mixed),
    harness:says(0, "this node dials without barrel_quic", Mixed),
    Key = write(file(Folder, "node.key"), <<1:256>>),
    ok = file:change_mode(Key, 8#640),
    ?assertEqual(<<>>, Log([])),
    ok = file:change_mode(Key, 8#644),
    ?assertNotEqual(nomatch, string:find(Log([]), "node.key is world-readable")).

a_taken_port_is_named(Config) ->
    %% A link is up, so the port is already shared with that link's socket.
    {_, [A, _]} = harness:cluster(2, #{connect => true}),
    Port = integer_to_list(harness:port(A)),
    fails_with(["UDP port " ++ Port, "in use"], start(scratch(Config), ["-barrel_quic", "listen_port", Port], "ok")).

the_kernels_port_range_and_interface_hold(Config) ->
    First = harness:free_port(),
    {ok, _Taken} = gen_udp:open(First),
    Kernel = ["-kernel", "inet_dist_use_interface", "{127,0,0,2}", "inet_dist_listen_min", integer_to_list(First),
              "inet_dist_listen_max", integer_to_list(First + 9)],
    {0, Output} = start(scratch(Config), Kernel,
                        "{{127,0,0,2}, Port} = barrel_quic_nif:listen_address(), io:write(Port)"),
    ?assert(lists:member(binary_to_integer(Output) - First, lists:seq(1, 9))).

socket_options_that_do_not_apply_are_named(Config) ->
    Options = ["-kernel", "inet_dist_listen_options", "[{recbuf,99999},{keepalive,true},{raw,6,13,<<\"bbr\">>}]",
               "inet_dist_connect_options", "[{nodelay,tru},{tos,16}]"],
    Result = start(scratch(Config), Options, "logger_std_h:filesync(default)"),
    [harness:says(0, [Key, " do not apply to barrel_quic's sockets, and are passed over: ", Names, "\n"], Result)
     || {Key, Names} <- [{"inet_dist_listen_options", "keepalive, raw"}, {"inet_dist_connect_options", "tos"}]],
    harness:says(0, "have values that cannot be used, and are passed over: nodelay\n", Result).

socket_options_that_confine_hold_or_stop_the_start(Config) ->
    Folder = scratch(Config),
    Show = "io:write([Ip || {Ip, _} <- [barrel_quic_nif:listen_address(), barrel_quic_nif:lifeline_address()]])",
    [?assertEqual({Options, {0, iolist_to_binary(io_lib:write([Ip, Ip]))}},
                  {Options, start(Folder, ["-kernel", Key, Options], Show)})
     || {Key, Options, Ip} <- [{"inet_dist_listen_options", "[{ip,loopback}]", {127, 0, 0, 1}},
                               {"inet_dist_listen_options", "[{ifaddr,{127,0,0,2}}]", {127, 0, 0, 2}},
                               {"inet_dist_listen_options", "[{ifaddr,#{family=>inet,addr=>{127,0,0,3}}}]",
                                {127, 0, 0, 3}},
                               {"inet_dist_listen_options", "[inet]", {0, 0, 0, 0}},
                               {"inet_default_listen_options", "{ip,{127,0,0,5}}", {127, 0, 0, 5}},
                               {"inet_default_listen_options", "[{ip,{127,0,0,4}},{keepalive,true}]", {127, 0, 0, 4}}]],
    [begin
         {_, Output} = Result = start(Folder, ["-kernel", Key, Options], "ok"),
         fails_with(["bad_option", Key, Name], Result),
         ?assertEqual(nomatch, string:find(Output, "hunter2"))
     end || Key <- ["inet_dist_listen_options", "inet_dist_connect_options"],
            {Name, Options} <- [{"netns", "[{netns,\"/run/netns/a\"}]"}, {"raw", "[{raw,6,14,<<\"hunter2\">>}]"},
                                {"ttl", "[{ttl,1}]"}, {"must be an address", "[{ip,\"127.0.0.1\"}]"},
                                {"a list", "{ip,loopback}"}]],
    fails_with(["bad_option", "ttl"], start(Folder, ["-kernel", "inet_default_listen_options", "[{ttl,1}]"], "ok")),
    fails_with(["on the device nowhere", "No such device"],
               start(Folder, ["-kernel", "inet_dist_listen_options", "[{bind_to_device,<<\"nowhere\">>}]"], "ok")).

%% Each file is a link into a folder that a link names, and nothing can be written beside them.
a_kubernetes_secret_works_read_only(Config) ->
    {Cluster, [Peer]} = harness:cluster(1),
    Folder = scratch(Config),
    ok = file:change_mode(write(filename:join([Folder, "..2026", "node.key"]), [binary:encode_hex(<<1:256>>), $\n]),
                          8#440),
    write(filename:join([Folder, "..2026", "trusted", lists:concat([Peer, ".pub"])]), base64:encode(harness:key(Peer))),
    [ok = file:make_symlink(Target, filename:join(Folder, Name))
     || {Target, Name} <- [{"..2026", "..data"}, {"..data/node.key", "node.key"}, {"..data/trusted", "trusted"}]],
    harness:with_mounts(fun(Exec) ->
        Node = harness:add(Cluster, #{options => #{auth_key_dir => Folder, auth_trust_mode => strict},
                                      exec => Exec("mount --bind -o ro \"$0\" \"$0\"", Folder)}),
        ?assertEqual(pong, harness:ping(Node, Peer)),
        %% The kubelet's volumes have these modes.
        [{0, _} = harness:run("chmod", [Mode, filename:join(Folder, Name)], [])
         || {Mode, Name} <- [{"1777", "."}, {"644", "node.key"}]],
        Doctor = [harness:root(), "/priv/bin/barrel-quic --dir \"$0\" doctor; exit"],
        {Unshare, Args} = Exec(lists:flatten(["mount --bind -o ro \"$0\" \"$0\" && ", Doctor]), Folder),
        harness:says(0, "a defaultMode of 0440, and give the pod an fsGroup", harness:run(Unshare, Args, [])),
        ?assertNot(filelib:is_file(filename:join(Folder, "node.pub"))),
        ?assertMatch({error, {file_error, _}}, harness:on(Node, barrel_quic, pin, [x@y, harness:key(Peer)]))
    end).

%% `net_kernel' registers with epmd after the port is bound, and before the node accepts. The dial arrives just then,
%% and is never repeated.
a_dial_that_arrives_during_the_start_is_answered(Config) ->
    Flight = test_peer:first_flight(),
    Args = ["-proto_dist", "barrel_quic", "-epmd_module", "hooked_epmd", "-setcookie", "test",
            "-pa", harness:ebin(), filename:dirname(code:which(?MODULE))],
    Env = [{"BARREL_QUIC_AUTH_KEY_DIR", scratch(Config)}, {"BARREL_QUIC_LISTEN_ADDRESS", "127.0.0.1"}],
    {ok, Peer, _} = peer:start_link(#{connection => standard_io, args => Args, env => Env, wait_boot => 60000}),
    DialAndStart = fun() ->
        {ok, Socket} = gen_udp:open(0, [binary, {ip, {127, 0, 0, 1}}, {active, false}]),
        hooked_epmd:on_register(fun(Port) ->
            [ok = gen_udp:send(Socket, {127, 0, 0, 1}, Port, Datagram) || Datagram <- Flight],
            timer:sleep(100)
        end),
        {ok, _} = net_kernel:start('a@127.0.0.1', #{}),
        gen_udp:recv(Socket, 0, 20000)
    end,
    ?assertMatch({ok, _}, peer:call(Peer, erlang, apply, [DialAndStart, []], infinity)),
    peer:stop(Peer).
