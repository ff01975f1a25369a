%% The flags with which a node that has barrel_quic_epmd still uses epmd, and gives `listen_port' to inet_tcp.
%% move_SUITE covers the moves that rely on this.
-module(keep_epmd_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-define(MOVING, "-proto_dist inet_tcp barrel_quic").

suite() -> [{timetrap, {minutes, 2}}].

all() ->
    [only_the_flag_of_a_move_gives_inet_tcp_the_port, the_last_start_epmd_flag_counts, no_epmd_overrides_a_move,
     a_silent_epmd_leaves_time_for_the_common_port].

%% Starts a node, and returns the value of an expression there. `Port' is the node's `listen_port'.
evaluate(Config, Flags, Env, Expression) ->
    Port = integer_to_list(harness:free_port()),
    Code = ["Port = ", Port, ", io:format(\"<~w>\", [begin ", Expression, " end]), halt()."],
    Args = ["-noshell", "-pa", harness:ebin(), "-setcookie", "test", "-name", "app@127.0.0.1",
            "-kernel", "inet_dist_use_interface", "{127,0,0,1}", "-epmd_module", "barrel_quic_epmd",
            "-eval", lists:flatten(Code) | string:lexemes(Flags, " ")],
    {Status, Output} = harness:run("erl", Args, [{cd, harness:scratch(Config)},
                                                 {env, [{"BARREL_QUIC_LISTEN_PORT", Port} | Env]}]),
    ?assertEqual(0, Status, Output),
    {match, [Value]} = re:run(Output, "<(\\w+)>", [{capture, all_but_first, binary}]),
    binary_to_atom(Value).

inet_tcp_has_the_port(Config, Flags) ->
    evaluate(Config, Flags, private_epmd:start(),
             "lists:any(fun(Socket) -> erlang:port_info(Socket, name) =:= {name, \"tcp_inet\"} "
             "                         andalso inet:port(Socket) =:= {ok, Port} end, erlang:ports())").

is_registered(Config, Flags) ->
    evaluate(Config, Flags, private_epmd:start(), "erl_epmd:names({127, 0, 0, 1}) =:= {ok, [{\"app\", Port}]}").

only_the_flag_of_a_move_gives_inet_tcp_the_port(Config) ->
    ?assert(inet_tcp_has_the_port(Config, ?MOVING)),
    [?assertNot(inet_tcp_has_the_port(Config, Flags), Flags)
     || Flags <- ["-proto_dist inet_tcp -proto_dist barrel_quic", "-proto_dist barrel_quic inet_tcp",
                  "-proto_dist barrel_quic inet_tcp -start_epmd true"]].

the_last_start_epmd_flag_counts(Config) ->
    ?assert(is_registered(Config, "-proto_dist barrel_quic -start_epmd false -start_epmd true")),
    ?assertNot(is_registered(Config, "-proto_dist barrel_quic -start_epmd true -start_epmd false")).

no_epmd_overrides_a_move(Config) ->
    ?assert(is_registered(Config, ?MOVING)),
    ?assertNot(is_registered(Config, ?MOVING ++ " -no_epmd")).

%% The peer's host accepts connections to epmd's port and never answers, as a service mesh's proxy may.
a_silent_epmd_leaves_time_for_the_common_port(Config) ->
    Env = private_epmd:start(),
    EpmdPort = list_to_integer(proplists:get_value("ERL_EPMD_PORT", Env)),
    {ok, _Silent} = gen_tcp:listen(EpmdPort, [{ip, {127, 0, 0, 2}}]),
    ?assert(evaluate(Config, ?MOVING, Env,
                     "Caller = self(), "
                     "spawn(fun() -> Caller ! barrel_quic_epmd:port_please(\"db\", {127, 0, 0, 2}) end), "
                     "receive {port, Port, _} -> true after 7000 -> false end")).
