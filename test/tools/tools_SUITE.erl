%% Shells, scripts and other tools, against a node in `strict' that a real epmd knows. They get in
%% by proving the node's own key, and leave no pins.
-module(tools_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [on/2, on/4, says/3]).

-define(NODE, app@localhost).

suite() -> [{timetrap, {minutes, 2}}].

all() ->
    [a_remote_shell_gets_in, a_dynamic_name_is_given, a_node_that_does_not_listen_gets_in,
     distribution_starts_at_run_time, a_hidden_peer_gets_in, a_visible_peer_needs_pins,
     a_tool_with_another_key_is_refused, a_tool_hears_of_the_rotation_that_shuts_it_out,
     its_own_tool_gets_in_after_a_rotation, its_own_tool_may_bring_the_later_certificate,
     the_advised_pin_lets_a_tool_in, a_wrong_folder_gets_no_key, warnings_reach_the_caller_on_standard_error,
     call_applies_and_evaluates, call_reads_the_cookie_file,
     call_says_why_it_failed, call_gives_up_after_its_timeout, call_names_bad_usage, call_takes_long_names_without_epmd,
     call_learns_the_name_at_an_address, call_insists_on_a_name_at_an_address, pins_apply_to_a_name_that_call_learns,
     call_says_that_nobody_is_at_an_address, call_opens_a_shell_in_a_terminal, call_opens_a_shell_on_a_pipe,
     ctrl_d_in_an_unknown_terminal_leaves_the_node_running, a_shell_ends_with_its_link, the_timeout_ends_no_open_shell,
     the_application_refuses_to_start_in_cleartext, call_refuses_to_dial_in_cleartext,
     call_uses_barrel_quic_in_the_first_step_of_a_move].

init_per_testcase(_Case, Config) ->
    Home = harness:scratch(Config),
    {ok, Host} = inet:gethostname(),
    Inetrc = harness:write(filename:join(Home, "inetrc"),
                           io_lib:format("{host, {127,0,0,1}, [\"localhost\", ~p]}. {lookup, [file]}.~n", [Host])),
    [{home, Home}, {env, [{"HOME", Home}, {"XDG_CONFIG_HOME", Home}, {"ERL_INETRC", Inetrc}]} | Config].

end_per_testcase(_Case, _Config) ->
    ok.

%% Starts the node, and gives the options with which a tool runs beside it.
start(Config) ->
    start(Config, #{}).

start(Config, Options) ->
    Env = private_epmd:start() ++ proplists:get_value(env, Config),
    Usual = #{name => app, host => "localhost", options => #{listen_address => "127.0.0.1"}, env => Env,
              args => ["-epmd_module", "erl_epmd", "-setcookie", "test"]},
    {_, [Node]} = harness:cluster([maps:merge(Usual, Options)], #{trust => strict}),
    [{cd, proplists:get_value(home, Config)},
     {env, [{"BARREL_QUIC_AUTH_KEY_DIR", harness:key_dir(Node)}, {"BARREL_QUIC_AUTH_TRUST_MODE", "strict"},
            {"BARREL_QUIC_LISTEN_ADDRESS", "127.0.0.1"} | Env]}].

with(Variable, Value, [Cd, {env, Env}]) ->
    [Cd, {env, lists:keystore(Variable, 1, Env, {Variable, Value})}].

flags() ->
    ["-proto_dist", "barrel_quic", "-pa", harness:ebin(), "-setcookie", "test", "-start_epmd", "false"].

erl(Args, Expression, Tool) ->
    harness:run("erl", ["-noshell" | flags()] ++ Args ++ ["-eval", Expression ++ ", halt()."], Tool).

call(Args, Options) ->
    harness:run(call_script(), Args, Options).

call_script() ->
    filename:join([filename:dirname(harness:ebin()), "priv", "bin", "barrel-quic-call"]).

leaves_no_pins() ->
    ?assertEqual([], harness:pin_files(?NODE)).

a_remote_shell_gets_in(Config) ->
    Tool = start(Config),
    lists:foreach(fun(Name) ->
        Shell = program:in_terminal("erl", flags() ++ Name ++ ["-remsh", "app@localhost"], Tool),
        program:await(Shell, "1> "),
        program:type(Shell, "{node(), [M || #{method := M} <- barrel_quic:peers()]}.\n"),
        program:await(Shell, "{app@localhost,[key]}"),
        program:type(Shell, "\^G"),
        program:await(Shell, "--> "),
        program:type(Shell, "q\n"),
        ?assertMatch({0, _}, program:await_exit(Shell)),
        harness:eventually(fun() -> on(?NODE, barrel_quic, peers, []) =:= [] end)
    end, [[], ["-sname", "shell@localhost", "-hidden"]]),
    leaves_no_pins().

a_dynamic_name_is_given(Config) ->
    {0, Output} = erl(["-sname", "undefined@localhost"],
                      "true = net_kernel:connect_node(app@localhost),"
                      "[Name] = erpc:call(app@localhost, erlang, nodes, [hidden]), Name = node(), io:write(Name)",
                      start(Config)),
    ?assertMatch([Name, _Host] when Name =/= <<"undefined">>, string:split(Output, "@")),
    leaves_no_pins().

a_node_that_does_not_listen_gets_in(Config) ->
    ?assertEqual({0, <<"{[tool@localhost],{ok,[\"app\"]},undefined}">>},
                 erl(["-sname", "tool@localhost", "-dist_listen", "false"],
                     "{ok, Names} = net_adm:names(localhost),"
                     "io:format(\"~0p\", [{erpc:call(app@localhost, erlang, nodes, [hidden]),"
                     "                     {ok, [N || {N, _} <- Names]}, barrel_quic_nif:listen_address()}])",
                     start(Config))),
    leaves_no_pins().

distribution_starts_at_run_time(Config) ->
    ?assertEqual({0, <<"[app@localhost,app@localhost,app@localhost]">>},
                 erl([], "io:write([begin"
                         "    {ok, _} = net_kernel:start(Name, Options#{name_domain => shortnames}),"
                         "    true = net_kernel:connect_node(app@localhost),"
                         "    [#{node := Peer}] = barrel_quic:peers(),"
                         "    ok = net_kernel:stop(),"
                         "    Peer "
                         "end || {Name, Options} <- [{one@localhost, #{hidden => true}},"
                         "                           {two@localhost, #{dist_listen => false}},"
                         "                           {undefined@localhost, #{}}]])", start(Config))),
    leaves_no_pins().

%% `peer' controls its node over distribution unless it is told otherwise.
start_peer(Args, [_, {env, Env}]) ->
    on(?NODE, fun() ->
        {ok, Peer, Node} = peer:start(#{name => helper, host => "localhost", args => flags() ++ Args, env => Env,
                                        wait_boot => 60000}),
        try
            {erpc:call(Node, barrel_quic, trust_mode, []), [Name || #{node := Name} <- barrel_quic:peers()], nodes()}
        after
            peer:stop(Peer)
        end
    end).

a_hidden_peer_gets_in(Config) ->
    ?assertEqual({strict, [helper@localhost], []}, start_peer(["-hidden"], start(Config))),
    leaves_no_pins().

a_visible_peer_needs_pins(Config) ->
    Tool = start(Config),
    ?assertEqual({0, <<"pang">>}, erl(["-sname", "visible@localhost", "-kernel", "logger_level", "none"],
                                      "io:write(net_adm:ping(app@localhost))", Tool)),
    harness:eventually(fun() ->
        #{reason := untrusted_key} = on(?NODE, barrel_quic, last_error, [visible@localhost])
    end),
    [ok = on(?NODE, barrel_quic, pin, [Node, harness:key(?NODE)]) || Node <- [?NODE, helper@localhost]],
    ?assertEqual({strict, [helper@localhost], [helper@localhost]}, start_peer([], Tool)).

a_tool_with_another_key_is_refused(Config) ->
    Tool = with("BARREL_QUIC_AUTH_KEY_DIR", harness:scratch(Config), start(Config)),
    Args = ["-sname", "app@localhost", "-c", "test", "-a", "erlang node"],
    [says(1, Words, call(Args, with("BARREL_QUIC_AUTH_TRUST_MODE", "tofu", Tool)))
     || Words <- ["untrusted_key", "Set BARREL_QUIC_AUTH_KEY_DIR"]],
    harness:logged(?NODE, #{what => refused, reason => untrusted_key, refused_by => local}),
    leaves_no_pins().

a_tool_hears_of_the_rotation_that_shuts_it_out(Config) ->
    Result = call(["-sname", "app@localhost", "-c", "test", "-a", "barrel_quic rotate_identity"], start(Config)),
    says(0, maps:get(fingerprint, on(?NODE, barrel_quic, identity, [])), Result).

apply_there(Call, Tool) ->
    call(["-sname", "app@localhost", "-c", "test", "-a", Call], Tool).

%% One trusted/ for all nodes holds each node's own pin too.
its_own_tool_gets_in_after_a_rotation(Config) ->
    Tool = start(Config),
    ok = on(?NODE, barrel_quic, pin, [?NODE, harness:key(?NODE)]),
    {ok, #{backup := Backup}} = on(?NODE, barrel_quic, rotate_identity, []),
    ?assertEqual({0, <<"app@localhost\n">>}, apply_there("erlang node", Tool)),
    Thief = with("BARREL_QUIC_AUTH_KEY_DIR", binary_to_list(Backup), with("BARREL_QUIC_AUTH_TRUST_MODE", "tofu", Tool)),
    says(1, "untrusted_key", apply_there("erlang node", Thief)).

%% The certificate is in the tool's folder alone, as it is until the node has read it.
its_own_tool_may_bring_the_later_certificate(Config) ->
    {Tool, Ca, Copy} = {start(Config), test_ca:new_ca(Config), filename:join(harness:scratch(Config), "keys")},
    test_ca:trust(Ca, ?NODE),
    test_ca:revoke(Ca, ?NODE, ?NODE),
    says(1, "revoked", apply_there("erlang node", Tool)),
    {0, _} = harness:run("cp", ["-R", harness:key_dir(?NODE), Copy], []),
    test_ca:ca(Ca, ["sign", Copy ++ "/node.pub", "--name", "app@*", "--expires", "99d", "--out", Copy ++ "/node.cert"]),
    ?assertEqual({0, <<"app@localhost\n">>}, apply_there("erlang node", with("BARREL_QUIC_AUTH_KEY_DIR", Copy, Tool))).

the_advised_pin_lets_a_tool_in(Config) ->
    Folder = harness:scratch(Config),
    {0, _} = harness:command(["--dir", Folder, "keygen"]),
    Tool = with("BARREL_QUIC_AUTH_KEY_DIR", Folder, with("BARREL_QUIC_AUTH_TRUST_MODE", "tofu", start(Config))),
    says(1, "untrusted_key", apply_there("erlang node", Tool)),
    ok = harness:paste(?NODE, harness:logged(?NODE, #{reason => untrusted_key})),
    ?assertEqual({0, <<"app@localhost\n">>}, apply_there("erlang node", Tool)).

a_wrong_folder_gets_no_key(Config) ->
    Folder = filename:join(harness:scratch(Config), "typo"),
    Tool = with("BARREL_QUIC_AUTH_KEY_DIR", Folder, with("BARREL_QUIC_AUTH_TRUST_MODE", "tofu", start(Config))),
    says(1, "there is no node.key in " ++ Folder, apply_there("erlang node", Tool)),
    ok = on(?NODE, barrel_quic, set_trust_mode, [tofu]),
    says(0, "app@localhost", apply_there("erlang node", Tool)),
    ?assertNot(filelib:is_file(Folder)).

warnings_reach_the_caller_on_standard_error(Config) ->
    Tool = start(Config),
    Streams = fun(Program, Args) ->
        {0, Out} = harness:run("sh", ["-c", "\"$@\" 2>errors", "sh", Program | Args], Tool),
        {ok, Errors} = file:read_file(filename:join(proplists:get_value(home, Config), "errors")),
        {Out, [Line || Line <- string:lexemes(Errors, "\n"), string:prefix(Line, "=WARNING REPORT") =:= nomatch]}
    end,
    ?assertMatch({<<"ok\n">>, [<<"WARNING: barrel_quic on app@localhost: b@h has no pin", _/binary>>]},
                 Streams(call_script(), ["-sname", "app@localhost", "-c", "test", "-a", "barrel_quic unpin [b@h]"])),
    harness:warned(?NODE, "b@h has no pin"),
    ok = file:change_mode(test_ca:file(?NODE, "node.key"), 8#644),
    Eval = ["-eval", "sys:get_state(barrel_quic_node), logger_std_h:filesync(default), io:write(42), halt()."],
    [begin
         {Out, [Warning]} = Streams("erl", ["-noshell" | flags()] ++ Name ++ Eval),
         ?assertEqual(<<"42">>, Out),
         harness:contains("world-readable", Warning)
     end || Name <- [["-sname", "t@localhost", "-hidden"], ["-sname", "t@localhost", "-dist_listen", "false"],
                     ["-sname", "undefined@localhost"], ["-sname", "script@localhost"]]].

call_applies_and_evaluates(Config) ->
    Tool = start(Config),
    Target = ["-sname", "app@localhost", "-c", "test"],
    ?assertEqual({0, <<"app@localhost\n">>}, call(Target ++ ["-a", "erlang node"], Tool)),
    ?assertEqual({0, <<"[1,2,3]\n">>}, call(["-a", "lists seq [1, 3]", "-timeout", "60" | Target], Tool)),
    ?assertEqual({0, <<"ok\n">>}, call(Target ++ ["-a", "crypto"], Tool)),
    ?assertEqual({0, <<"{ok, {app@localhost,42}}\n">>},
                 harness:run("sh", ["-c", "printf 'X = 6,\\n{node(), X * 7}.\\n' | \"$@\"", "sh", call_script(), "-e"
                                    | Target], Tool)),
    %% The VM would take these for its own flags.
    true = on(?NODE, erlang, set_cookie, ['-name']),
    ?assertEqual({0, <<"1\n">>}, call(["-sname", "app@localhost", "-c", "-name", "-a", "erlang abs [-1]"], Tool)),
    ?assertEqual(["inetrc"], filelib:wildcard("*", proplists:get_value(home, Config))),
    leaves_no_pins().

%% A name without a host is on this one, and the script may be reached through a link.
call_reads_the_cookie_file(Config) ->
    {ok, Host} = inet:gethostname(),
    Tool = start(Config, #{host => Host}),
    Home = proplists:get_value(home, Config),
    ok = file:change_mode(harness:write(filename:join(Home, ".erlang.cookie"), "test"), 8#400),
    Link = filename:join(Home, "call"),
    ok = file:make_symlink(call_script(), Link),
    ?assertEqual({0, <<"true\n">>}, harness:run(Link, ["-sname", "app", "-a", "erlang is_alive"], Tool)).

call_says_why_it_failed(Config) ->
    Tool = start(Config),
    Call = fun(Node, Cookie, Apply, Options) -> call(["-sname", Node, "-c", Cookie, "-a", Apply], Options) end,
    says(1, "bad_cookie", Call("app@localhost", "wrong", "erlang node", Tool)),
    says(1, "not_registered", Call("nobody@localhost", "test", "erlang node", Tool)),
    %% The cure that it names for a node without epmd.
    says(1, "BARREL_QUIC_NODES=NODE=HOST:PORT", Call("nobody@localhost", "test", "erlang node", Tool)),
    Listed = with("BARREL_QUIC_NODES", lists:concat([?NODE, "=127.0.0.1:", harness:port(?NODE)]), Tool),
    says(0, "app@localhost", Call("app@localhost", "test", "erlang node",
                                  with("ERL_EPMD_PORT", integer_to_list(harness:free_port()), Listed))),
    Damaged = harness:write(test_ca:file(?NODE, "node.cert"), "cut sh"),
    says(1, "node.cert", Call("app@localhost", "test", "erlang node", Tool)),
    ok = file:delete(Damaged),
    says(1, "on_purpose", Call("app@localhost", "test", "erlang error [on_purpose]", Tool)),
    says(1, "BARREL_QUIC_AUTH_TRUST_MODE",
         Call("app@localhost", "test", "erlang node", with("BARREL_QUIC_AUTH_TRUST_MODE", "strcit", Tool))).

call_gives_up_after_its_timeout(Config) ->
    says(1, "no result after 1 s",
         call(["-sname", "app@localhost", "-c", "test", "-timeout", "1", "-a", "timer sleep [infinity]"],
              start(Config))).

call_names_bad_usage(Config) ->
    Options = [{cd, proplists:get_value(home, Config)}, {env, proplists:get_value(env, Config)}],
    says(0, "usage:", call(["--help"], Options)),
    [says(2, Words, call(["-c", "test" | Args], Options))
     || {Words, Args} <- [{"are needed", ["-sname", "app"]}, {"-x is unknown", ["-x"]},
                          {"does not belong there", ["bqid1_AQEB"]},
                          {"-timeout takes", ["-timeout", "soon"]}, {"syntax error", ["-n", "a", "-a", "m f [1,"]},
                          {"not a node name", ["-sname", "a@b@c", "-a", "erlang node"]},
                          {"are needed", ["-remsh"]}, {"are needed", ["-address", "4433"]},
                          {"-remsh is unknown, repeated", ["-address", "4433", "-e", "-remsh"]},
                          {"-address is unknown, repeated", ["-address", "1", "-address", "2", "-e"]}]],
    [says(2, "-address takes", call(["-c", "test", "-address", Address, "-e"], Options))
     || Address <- ["", "localhost", "localhost:", ":4433", "localhost:0", "65536", "::1:4433", "a b:4433"]],
    ?assertEqual(["inetrc"], filelib:wildcard("*", proplists:get_value(home, Config))).

call_takes_long_names_without_epmd(Config) ->
    Port = integer_to_list(harness:free_port()),
    Tool = start(Config, #{host => "127.0.0.1",
                           args => ["-epmd_module", "erl_epmd", "-erl_epmd_port", Port, "-setcookie", "test"]}),
    NoEpmd = without_epmd(Tool),
    %% A container may well have the carrier's flag in its environment already.
    [?assertEqual({0, <<"'app@127.0.0.1'\n">>},
                  call(["-name", "app@127.0.0.1", "-c", "test", "-a", "erlang node"], with("ERL_FLAGS", Flags, NoEpmd)))
     || Flags <- ["-erl_epmd_port " ++ Port, "-proto_dist barrel_quic -erl_epmd_port " ++ Port]].

call_refuses_to_dial_in_cleartext(Config) ->
    Tool = start(Config),
    [says(1, "would not use barrel_quic", call(Target ++ ["-a", "erlang node"], with("ERL_AFLAGS", Flags, Tool)))
     || Flags <- ["-proto_dist inet_tcp", "-proto_dist barrel_quic inet_tcp",
                  "-proto_dist inet_tcp -proto_dist barrel_quic",
                  "-proto_dist inet_tcp barrel_quic -barrel_quic accept_only true"],
        Target <- [["-sname", "app@localhost", "-c", "test"], at(?NODE)]].

%% The node has no inet_tcp, so the call succeeds only over barrel_quic.
call_uses_barrel_quic_in_the_first_step_of_a_move(Config) ->
    Tool = with("ERL_AFLAGS", "-proto_dist inet_tcp barrel_quic", start(Config)),
    says(0, "app@localhost", call(at(?NODE) ++ ["-a", "erlang node"], with("BARREL_QUIC_ACCEPT_ONLY", "true", Tool))).

%% The options with which a tool finds no epmd.
without_epmd(Tool) ->
    with("ERL_EPMD_PORT", integer_to_list(harness:free_port()), Tool).

at(Node) ->
    ["-address", lists:concat(["127.0.0.1:", harness:port(Node)]), "-c", "test"].

%% The tool cannot resolve the host in either name.
call_learns_the_name_at_an_address(Config) ->
    lists:foreach(fun({Host, Printed}) ->
        Tool = without_epmd(start(Config, #{host => Host})),
        Port = integer_to_list(harness:port(list_to_atom("app@" ++ Host))),
        [?assertEqual({0, Printed}, call(["-address", Address, "-c", "test", "-a", "erlang node"], Tool))
         || Address <- [Port, "localhost:" ++ Port, "[127.0.0.1]:" ++ Port]]
    end, [{"pod", <<"app@pod\n">>}, {"pod.invalid", <<"'app@pod.invalid'\n">>}]).

call_insists_on_a_name_at_an_address(Config) ->
    Tool = without_epmd(start(Config)),
    ?assertEqual({0, <<"app@localhost\n">>}, call(["-sname", "app@localhost", "-a", "erlang node" | at(?NODE)], Tool)),
    says(1, "name_mismatch", call(["-sname", "other@localhost", "-a", "erlang node" | at(?NODE)], Tool)).

pins_apply_to_a_name_that_call_learns(Config) ->
    Folder = harness:scratch(Config),
    Tool = with("BARREL_QUIC_AUTH_KEY_DIR", Folder, start(Config)),
    Call = fun(More) -> call(["-a", "erlang node" | at(?NODE)] ++ More, Tool) end,
    {0, _} = harness:command(["--dir", Folder, "keygen"]),
    says(1, "untrusted_key", Call([])),
    ok = on(?NODE, barrel_quic, pin, [operator@laptop, {file, filename:join(Folder, "node.pub")}]),
    says(1, "The pins in " ++ Folder ++ " do not admit that node", Call([])),
    ?assertEqual([], filelib:wildcard("trusted/*", Folder)),
    Pin = harness:write(filename:join(Folder, "trusted/app@localhost.pub"), harness:sound_key(1)),
    says(1, "key_mismatch", Call([])),
    harness:write(Pin, harness:key(?NODE)),
    ?assertEqual({0, <<"app@localhost\n">>}, Call([])),
    says(1, "bad_cookie", Call(["-c", "wrong"])).

call_says_that_nobody_is_at_an_address(Config) ->
    Tool = start(Config),
    Port = integer_to_list(harness:free_port()),
    says(1, "no node answered on port " ++ Port ++ " of 127.0.0.1: connection_refused",
         call(["-address", Port, "-c", "test", "-remsh"], Tool)),
    says(1, "unknown_host", call(["-address", "nowhere.invalid:" ++ Port, "-c", "test", "-remsh"], Tool)).

shell_in_terminal(Args, Tool) ->
    Shell = program:in_terminal(call_script(), ["-remsh" | Args], Tool),
    program:await(Shell, "(app@localhost)1> "),
    Shell.

%% Only the node has the module `harness', so Tab must complete the function's name there.
call_opens_a_shell_in_a_terminal(Config) ->
    Args = ["-epmd_module", "erl_epmd", "-setcookie", "test", "-kernel", "net_ticktime", "44"],
    Tool = start(Config, #{args => Args}),
    lists:foreach(fun(Target) ->
        Shell = shell_in_terminal(Target, Tool),
        program:type(Shell, "{node(), erpc:call(hd(nodes(hidden)), net_kernel, get_net_ticktime, [])}.\n"),
        program:await(Shell, "{app@localhost,"),
        program:await(Shell, "44}"),
        program:type(Shell, "harness:free_p\t"),
        program:await(Shell, "ort("),
        program:type(Shell, "\^G"),
        program:await(Shell, "--> "),
        program:type(Shell, "q\n"),
        ?assertMatch({0, _}, program:await_exit(Shell)),
        harness:eventually(fun() -> on(?NODE, barrel_quic, peers, []) =:= [] end)
    end, [at(?NODE), ["-sname", "app@localhost", "-c", "test"]]),
    leaves_no_pins().

%% The end of the input ends the shell, and not the node.
call_opens_a_shell_on_a_pipe(Config) ->
    Tool = start(Config),
    Shell = [call_script(), "-remsh" | at(?NODE)],
    [says(0, Printed, harness:run("sh", ["-c", "printf \"$0\" | \"$@\"", Input | Shell], Tool))
     || {Input, Printed} <- [{"X = 6.\\n{node(), X * 7}.\\n", "{app@localhost,42}"}, {"", "1> "}, {"[cut, ", "1> "},
                             {"\"cut", "1> "}]],
    ?assertEqual({0, <<"app@localhost\n">>}, apply_there("erlang node", Tool)).

ctrl_d_in_an_unknown_terminal_leaves_the_node_running(Config) ->
    Tool = start(Config),
    Shell = program:in_terminal("env", ["TERM=nonsense", call_script(), "-remsh" | at(?NODE)], Tool),
    program:await(Shell, "1> "),
    program:type(Shell, "\^D"),
    ?assertEqual({0, <<"\r\n">>}, program:await_exit(Shell)),
    ?assertEqual({0, <<"app@localhost\n">>}, apply_there("erlang node", Tool)).

a_shell_ends_with_its_link(Config) ->
    Tool = start(Config),
    lists:foreach(fun(Start) ->
        Shell = Start(call_script(), ["-remsh" | at(?NODE)], Tool),
        program:await(Shell, "1> "),
        [true] = on(?NODE, fun() -> [disconnect_node(Node) || Node <- nodes(hidden)] end),
        says(1, "lost the link to app@localhost", program:await_exit(Shell))
    end, [fun program:in_terminal/3, fun program:start/3]),
    ?assertEqual({0, <<"app@localhost\n">>}, apply_there("erlang node", Tool)).

the_timeout_ends_no_open_shell(Config) ->
    Tool = start(Config),
    Shell = shell_in_terminal(["-timeout", "10" | at(?NODE)], Tool),
    program:type(Shell, "timer:sleep(10500), 6 * 7000.\n"),
    program:await(Shell, "42000").

%% Given the flag twice, OTP 25 runs inet_tcp without a word. Later releases take the first.
the_application_refuses_to_start_in_cleartext(Config) ->
    Start = fun(Args) ->
        harness:erl(["-name", "a@127.0.0.1", "-kernel", "inet_dist_use_interface", "{127,0,0,1}" | Args],
                    "io:format(\"~0p\", [{barrel_quic_nif:is_running(), application:start(barrel_quic)}])",
                    [{cd, proplists:get_value(home, Config)}])
    end,
    ?assertEqual({0, <<"{true,ok}">>}, Start([])),
    case erlang:system_info(otp_release) of
        "25" -> says(0, "{false,{error,{{not_running,", Start(["-proto_dist", "barrel_quic"]));
        _ -> says(0, "{true,ok}", Start(["-proto_dist", "barrel_quic"]))
    end.
