%% Distribution behaves as it does over inet_tcp, on the Linux path and on the portable one.
-module(dist_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [on/2, on/4, ping/2, eventually/1]).

suite() -> [{timetrap, {minutes, 4}}].

all() -> [{group, native}, {group, portable}].

groups() ->
    Both = [a_port_is_the_controller, links_monitors_and_calls_work, messages_of_every_size_arrive_in_order,
            a_stopped_receiver_suspends_senders, a_sender_killed_mid_message_leaves_the_link,
            simultaneous_connects_give_one_link, options_are_honoured_or_named],
    [{native, [], Both ++ [global_and_pg_span_the_cluster, hidden_nodes_stay_hidden, huge_messages_cross_both_ways,
                           short_names_work, long_and_short_names_do_not_mix, an_abandoned_dial_blames_nobody]},
     {portable, [], Both}].

init_per_group(Group, Config) -> [{portable, Group =:= portable} | Config].
end_per_group(_, _) -> ok.

cluster(Nodes, Config) ->
    element(2, harness:cluster(Nodes, #{connect => true,
                                        options => #{portable_io => proplists:get_value(portable, Config)}})).

a_port_is_the_controller(Config) ->
    [A, B] = cluster(2, Config),
    on(A, fun() ->
        [{B, Port}] = erlang:system_info(dist_ctrl),
        ?assertEqual({name, "barrel_quic"}, erlang:port_info(Port, name)),
        {ok, Before} = net_kernel:node_info(B),
        Owner = proplists:get_value(owner, Before),
        erlang:trace(Owner, true, ['receive']),
        ?assertEqual(100, traffic:stream(B, lists:duplicate(100, 10))),
        erlang:trace(Owner, false, ['receive']),
        Delivered = erlang:trace_delivered(Owner),
        receive {trace_delivered, Owner, Delivered} -> ok end,
        {messages, Traces} = process_info(self(), messages),
        ?assertEqual([], [Message || {trace, _, 'receive', Message} <- Traces, element(2, Message) =/= tick]),
        {ok, Out} = net_kernel:node_info(B, out),
        ?assert(Out >= proplists:get_value(out, Before) + 100)
    end).

links_monitors_and_calls_work(Config) ->
    [A, B] = cluster(2, Config),
    on(A, fun() ->
        process_flag(trap_exit, true),
        ?assertEqual(B, erpc:call(B, erlang, node, [])),
        Linked = spawn_link(B, erlang, exit, [farewell]),
        ?assertEqual(farewell, receive {'EXIT', Linked, Why} -> Why end),
        {_, Monitor} = spawn_monitor(B, timer, sleep, [infinity]),
        true = erlang:disconnect_node(B),
        ?assertEqual(noconnection, receive {'DOWN', Monitor, _, _, Reason} -> Reason end)
    end).

global_and_pg_span_the_cluster(Config) ->
    [A, B, C] = Nodes = cluster(3, Config),
    [{ok, _} = on(Node, pg, start, [scope]) || Node <- Nodes],
    on(A, fun() ->
        Pid = spawn(timer, sleep, [infinity]),
        yes = global:register_name(leader, Pid),
        ok = pg:join(scope, workers, Pid)
    end),
    ?assertEqual(A, on(C, fun() -> node(global:whereis_name(leader)) end)),
    eventually(fun() -> [A] = on(B, fun() -> [node(Pid) || Pid <- pg:get_members(scope, workers)] end) end).

hidden_nodes_stay_hidden(_) ->
    {_, [A, B, Hidden]} = harness:cluster([#{}, #{}, #{args => ["-hidden"]}]),
    ?assertEqual({pong, pong}, {ping(A, B), ping(A, Hidden)}),
    ok = on(A, global, sync, []),
    ?assertEqual({[B], [Hidden]}, on(A, fun() -> {nodes(), nodes(hidden)} end)),
    ?assertEqual([A], on(B, erlang, nodes, [connected])).

short_names_work(_) ->
    {_, [A, B]} = harness:cluster(2, #{host => "localhost"}),
    ?assertEqual(pong, ping(A, B)).

long_and_short_names_do_not_mix(_) ->
    {_, [Long, Short]} = harness:cluster([#{}, #{host => "localhost"}]),
    [begin
         ?assertEqual(pang, ping(From, To)),
         harness:refused(From, To, bad_name, local)
     end || {From, To} <- [{Long, Short}, {Short, Long}]].

messages_of_every_size_arrive_in_order(Config) ->
    [A, B] = cluster(2, Config),
    Sizes = lists:seq(0, 200) ++ [(1 bsl Bits) + Off || Bits <- lists:seq(8, 21), Off <- [-60, -1, 0, 1]],
    ?assertEqual(2 * 8 * length(Sizes), on(A, traffic, exchange, [B, 8, Sizes])).

huge_messages_cross_both_ways(Config) ->
    [A, B] = cluster(2, Config),
    ?assertEqual(6, on(A, traffic, exchange, [B, 1, [1, 256 bsl 20, 1]])).

a_stopped_receiver_suspends_senders(Config) ->
    [A, B] = cluster(2, Config),
    OsPid = on(B, os, getpid, []),
    Before = harness:rss(A),
    on(A, fun() ->
        Caller = self(),
        Senders = [begin
                       Receiver = spawn(B, traffic, receiver, []),
                       spawn(fun() ->
                           receive go -> [traffic:send(Receiver, N, 100000) || N <- lists:seq(1, 500)] end,
                           Caller ! {self(), traffic:count(Receiver)}
                       end)
                   end || _ <- lists:seq(1, 8)],
        harness:signal("STOP", OsPid),
        [Sender ! go || Sender <- Senders],
        eventually(fun() -> [{status, suspended}] = lists:usort([process_info(Pid, status) || Pid <- Senders]) end),
        %% Of 400 MB that they want to send.
        Grown = 1024 * list_to_integer(string:trim(os:cmd("ps -o rss= -p " ++ os:getpid()))) - Before,
        harness:signal("CONT", OsPid),
        ?assert(Grown < 40 bsl 20, Grown),
        [?assertEqual(500, receive {Sender, Count} -> Count end) || Sender <- Senders]
    end).

a_sender_killed_mid_message_leaves_the_link(Config) ->
    [A, B] = cluster(2, Config),
    OsPid = on(B, os, getpid, []),
    on(A, fun() ->
        Controllers = erlang:system_info(dist_ctrl),
        Receiver = spawn(B, traffic, receiver, []),
        harness:signal("STOP", OsPid),
        Sender = spawn(traffic, send, [Receiver, 1, 32 bsl 20]),
        eventually(fun() -> process_info(Sender, status) =:= {status, suspended} end),
        exit(Sender, kill),
        harness:signal("CONT", OsPid),
        ?assertEqual(4, traffic:exchange(B, 1, [10, 1 bsl 20])),
        ?assertEqual(Controllers, erlang:system_info(dist_ctrl))
    end).

simultaneous_connects_give_one_link(Config) ->
    [A, B] = cluster(2, Config),
    Parent = self(),
    [begin
         harness:part(A, B),
         At = os:system_time(microsecond) + 20000,
         Connect = fun(To) -> spin_until(At), {net_kernel:connect_node(To), net_adm:ping(To)} end,
         [spawn_link(fun() -> Parent ! {linked, on(From, fun() -> Connect(To) end)} end)
          || {From, To} <- [{A, B}, {B, A}]],
         [?assertEqual({true, pong}, receive {linked, Result} -> Result end) || _ <- [A, B]]
     end || _ <- lists:seq(1, 25)],
    [eventually(fun() -> [_] = on(Node, fun ports/0) end) || Node <- [A, B]],
    [?assertEqual([], [Text || {#{level := warning}, Text} <- harness:logs(Node)]) || Node <- [A, B]].

%% As when net_kernel kills the loser of a simultaneous connect, just as it is asked for the cookie.
an_abandoned_dial_blames_nobody(_) ->
    {_, [A, B]} = harness:cluster(2),
    {Address, From} = {{{127, 0, 0, 1}, harness:port(B)}, #{ip => nil, device => nil, ipv6_only => false}},
    ?assertMatch(#{reason := closed}, on(A, fun() ->
        ok = barrel_quic_nif:start_dial(barrel_quic_node:own(A, normal), atom_to_binary(B), Address, From, 2000),
        receive {barrel_quic_nif, {refused, Refusal}} -> Refusal end
    end)),
    ?assertEqual(pong, ping(A, B)),
    ?assertEqual([], on(B, barrel_quic_nif, recent_refusals, [])).

spin_until(Time) ->
    os:system_time(microsecond) >= Time orelse spin_until(Time).

ports() ->
    [Port || Port <- erlang:ports(), erlang:port_info(Port, name) =:= {name, "barrel_quic"}].

options_are_honoured_or_named(Config) ->
    [A, B] = cluster(2, Config),
    on(A, fun() ->
        ok = net_kernel:setopts(B, [{nodelay, false}, {recbuf, 65536}, {high_watermark, 5000}]),
        {ok, [{nodelay, false}, {recbuf, Size}, {high_watermark, 5000}]} = net_kernel:getopts(B, [nodelay, recbuf,
                                                                                                  high_watermark]),
        ?assert(Size >= 65536 andalso Size =< 2 * 65536),
        ?assertEqual(4, traffic:exchange(B, 1, [10, 1 bsl 20])),
        ?assertEqual({error, {badopts, [{packet, 2}, {sndbuf, -1}]}},
                     net_kernel:setopts(B, [{nodelay, true}, {packet, 2}, {sndbuf, -1}])),
        ?assertEqual({ok, [{nodelay, false}]}, net_kernel:getopts(B, [nodelay])),
        ?assertEqual({error, {badopts, [keepalive]}}, net_kernel:getopts(B, [sndbuf, keepalive])),
        ?assertEqual({error, {badopts, [{linger, {true, 0}}]}}, net_kernel:setopts(new, [{linger, {true, 0}}])),
        ok = net_kernel:setopts(new, [{high_watermark, 7000}]),
        true = erlang:disconnect_node(B),
        eventually(fun() -> net_kernel:connect_node(B) end),
        ?assertEqual({ok, [{high_watermark, 7000}]}, net_kernel:getopts(B, [high_watermark]))
    end).
