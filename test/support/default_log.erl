%% Runs a node and its tools with the default logger of Erlang or Elixir, and checks what each of them prints.
-module(default_log).

-export([check/2, serve/1, visit/1]).

-include_lib("stdlib/include/assert.hrl").

-define(NODE, 'app@127.0.0.1').

%% `Run' takes arguments for `erl', a function of this module and its argument, and `harness:run/3''s options.
%% The release's own tool calls the node four times, and then a colleague's first call halts it. Returns the lines
%% that the node has logged about its own tool.
check(Config, Run) ->
    {Ca, Folder, Port} = {test_ca:new_ca(Config), harness:scratch(Config), integer_to_list(harness:free_port())},
    Line = fun(Args) -> string:trim(binary_to_list(test_ca:ca(Ca, ["issue", "--expires", "99d" | Args]))) end,
    {App, Ops} = {Line(["--name", "app@*"]), Line(["--name", "ops@*", "--meta", "user=oncall7"])},
    Start = fun(Identity, Args, Function, Argument) ->
        Flags = ["-pa", harness:ebin(), "-pa", filename:dirname(code:which(?MODULE)), "-proto_dist", "barrel_quic",
                 "-setcookie", "test", "-start_epmd", "false", "-epmd_module", "barrel_quic_epmd"],
        Run(Flags ++ Args, Function, Argument, [{cd, Folder}, {env, [{"BARREL_QUIC_AUTH_IDENTITY", Identity}]}])
    end,
    Case = self(),
    NodeArgs = ["-name", atom_to_list(?NODE), "-barrel_quic", "listen_port", Port],
    spawn_link(fun() -> Case ! {node_ended, Start(App, NodeArgs, serve, "ready")} end),
    harness:eventually(fun() -> filelib:is_file(filename:join(Folder, "ready")) end, 60000),
    Tool = fun(Identity, Name, Call) ->
        Start(Identity, ["-name", Name, "-hidden", "-dist_listen", "false"], visit, Call ++ ":" ++ Port)
    end,
    [?assertEqual({0, <<"'app@127.0.0.1'\n">>}, Tool(App, lists:concat([rpc, N, "@127.0.0.1"]), "node"))
     || N <- lists:seq(1, 4)],
    ?assertEqual({0, <<"{badrpc,nodedown}\n">>}, Tool(Ops, "shell@127.0.0.1", "halt")),
    {0, Log} = receive {node_ended, Outcome} -> Outcome end,
    ?assertMatch({match, _}, re:run(Log, "admitted hidden node shell@127.0.0.1 from 127.0.0.1:\\d+, node ID \\w{32}, "
                                         "rule certified_tool, metadata user=\"oncall7\""), Log),
    [Text || Text <- string:lexemes(Log, "\n"), string:find(Text, "rpc") =/= nomatch].

%% The node stops by itself if the test fails.
serve(ReadyFile) ->
    ok = file:write_file(ReadyFile, ""),
    timer:sleep(120000),
    halt(1).

visit(CallAndPort) ->
    [Function, Port] = string:split(unicode:characters_to_list(CallAndPort), ":"),
    ok = barrel_quic:add_address(?NODE, {{127, 0, 0, 1}, list_to_integer(Port)}),
    io:format("~0p~n", [rpc:call(?NODE, erlang, list_to_atom(Function), [])]),
    %% The record of the link's end must stay out of the output too.
    ok = net_kernel:monitor_nodes(true, [{node_type, all}]),
    disconnect_node(?NODE) =:= true andalso receive {nodedown, ?NODE, _} -> true end,
    sys:get_state(barrel_quic_events),
    case erlang:module_loaded('Elixir.Logger') of
        true -> apply('Elixir.Logger', flush, []);
        false -> ok
    end,
    halt().
