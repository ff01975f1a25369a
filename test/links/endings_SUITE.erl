%% How links end, and what keeps them up. With net_ticktime at a minute, a nodedown that the
%% harness waits out cannot have come from a missed tick.
-module(endings_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [on/2, on/4, ping/2, watch/2, await_down/2, eventually/1, signal/2, stays_up/3]).

suite() -> [{timetrap, {minutes, 3}}].

all() -> [{group, native}, {group, portable}].

groups() ->
    Both = [disconnect_delivers_what_was_sent, init_stop_delivers_what_was_sent, halt_delivers_what_was_sent,
            net_kernel_stop_delivers_what_was_sent, a_stop_after_a_disconnect_delivers_what_was_sent],
    [{native, [],
      Both ++ [a_frozen_peer_goes_down_by_ticktime, an_idle_link_stays_up, a_killed_peer_goes_down_and_rejoins,
                           a_killed_peer_without_a_lifeline_goes_down_and_rejoins,
                           a_peer_that_is_back_on_its_port_resets_the_old_link,
                           a_killed_peer_is_down_everywhere_before_it_is_up_anywhere,
                           a_killed_peer_without_lifelines_is_down_everywhere_first,
                           a_frozen_node_does_not_keep_another_from_rejoining,
                           a_pause_or_busy_schedulers_leave_the_link,
                           halt_and_sigterm_under_load_end_cleanly, halt_does_not_wait_for_ever_for_a_frozen_peer,
                           halt_delivers_to_a_peer_that_is_paused_for_long, a_crash_dump_is_not_waited_for,
                           init_stop_delivers_to_a_peer_that_is_paused_for_long,
                           disconnect_delivers_to_a_peer_that_is_paused_for_long,
                           a_stop_does_not_wait_for_a_paused_peer_that_has_had_its_nodedown]},
     {portable, [], Both}].

init_per_group(Group, Config) -> [{portable, Group =:= portable} | Config].
end_per_group(_, _) -> ok.

disconnect_delivers_what_was_sent(Config) -> delivers(Config, fun erlang:disconnect_node/1).
init_stop_delivers_what_was_sent(Config) -> delivers(Config, fun(_) -> init:stop() end).
halt_delivers_what_was_sent(Config) -> delivers(Config, fun(_) -> halt() end).
net_kernel_stop_delivers_what_was_sent(Config) -> delivers(Config, fun(_) -> ok = net_kernel:stop() end).
a_stop_after_a_disconnect_delivers_what_was_sent(Config) ->
    delivers(Config, fun(Node) -> disconnect_node(Node), halt() end).

%% Longer than a link without a lifeline would wait.
halt_delivers_to_a_peer_that_is_paused_for_long(Config) -> delivers(Config, fun(_) -> halt() end, 6000).
init_stop_delivers_to_a_peer_that_is_paused_for_long(Config) -> delivers(Config, fun(_) -> init:stop() end, 6000).
disconnect_delivers_to_a_peer_that_is_paused_for_long(Config) -> delivers(Config, fun erlang:disconnect_node/1, 6000).

delivers(Config, End) ->
    delivers(Config, End, 200).

%% The receiver is frozen until the link has begun to close, so all is still on the sender's side. The long
%% pause comes with more than the first window, which would wait in the receiver's socket.
delivers(Config, End, Pause) ->
    Portable = proplists:get_value(portable, Config),
    [begin
         {_, [Receiver]} = harness:cluster(1, #{args => ["-setcookie", "test"], options => #{portable_io => Portable}}),
         {Peer, Run} = harness:unnamed(Config, ["-barrel_quic", "portable_io", atom_to_list(Portable)]),
         Sender = 'sender@127.0.0.1',
         {_, Port} = Run(fun() -> {ok, _} = net_kernel:start(Sender, #{}), barrel_quic_nif:listen_address() end),
         harness:point(Receiver, Sender, Port),
         ok = peer:call(Peer, barrel_quic, add_address, [Receiver, {{127, 0, 0, 1}, harness:port(Receiver)}]),
         pong = if SenderDials -> Run(fun() -> harness:ping(Receiver) end); true -> ping(Receiver, Sender) end,
         eventually(fun() -> [#{lifeline := true}] = Run(fun barrel_quic:peers/0) end),
         on(Receiver, fun() -> register(sink, spawn(traffic, receiver, [])) end),
         {Watcher, OsPid} = {watch(Receiver, Sender), on(Receiver, os, getpid, [])},
         signal("STOP", OsPid),
         Run(fun() ->
             [{_, Controller}] = erlang:system_info(dist_ctrl),
             {ok, _, Before, _} = barrel_quic_port:getstat(Controller),
             [traffic:send({sink, Receiver}, N, if Pause > 200 -> 900; true -> 200 end) || N <- lists:seq(1, 500)],
             %% As over TCP, what ERTS has not yet given to the port is lost.
             eventually(fun() -> element(3, barrel_quic_port:getstat(Controller)) >= Before + 500 end)
         end),
         peer:cast(Peer, erlang, apply, [End, [Receiver]]),
         timer:sleep(Pause),
         signal("CONT", OsPid),
         ?assertMatch({_, connection_closed}, await_down(Receiver, Watcher)),
         ?assertEqual(500, on(Receiver, traffic, count, [sink])),
         exit(Peer, kill)
     end || SenderDials <- [true, false]].

ticking_pair(Seconds) ->
    element(2, harness:cluster(2, #{connect => true, args => ["-kernel", "net_ticktime", integer_to_list(Seconds)]})).

a_frozen_peer_goes_down_by_ticktime(_) ->
    [A, B] = ticking_pair(2),
    Watcher = watch(A, B),
    signal("STOP", on(B, os, getpid, [])),
    ?assertMatch({_, net_tick_timeout}, await_down(A, Watcher)).

an_idle_link_stays_up(_) ->
    [A, B] = ticking_pair(2),
    stays_up(A, B, fun() -> timer:sleep(5000) end).

a_pause_or_busy_schedulers_leave_the_link(_) ->
    [A, B] = ticking_pair(10),
    OsPid = on(B, os, getpid, []),
    stays_up(A, B, fun() ->
        signal("STOP", OsPid),
        on(A, fun() -> spawn(fun() -> traffic:stream(B, [1 bsl 20]) end) end),
        timer:sleep(4000),
        signal("CONT", OsPid)
    end),
    stays_up(A, B, fun() ->
        Until = os:system_time(microsecond) + 3000000,
        [on(Node, fun() -> [spawn(dist_SUITE, spin_until, [Until]) || _ <- lists:seq(1, 20)] end) || Node <- [A, B]],
        ?assertEqual(200, on(A, traffic, exchange, [B, 1, lists:duplicate(100, 50000)]))
    end).

a_killed_peer_goes_down_and_rejoins(_) ->
    goes_down_and_rejoins(#{lifeline => true}).

a_killed_peer_without_a_lifeline_goes_down_and_rejoins(_) ->
    goes_down_and_rejoins(#{lifeline => false}).

goes_down_and_rejoins(Options) ->
    {Cluster, [Survivor, Victim]} = harness:cluster(2, #{options => Options}),
    [begin
         ?assertEqual(pong, ping(From, To)),
         Watcher = watch(Survivor, Victim),
         barrel_quic_cluster:kill_node(Cluster, Victim),
         {Time, connection_closed} = await_down(Survivor, Watcher),
         ct:log("nodedown after ~b ms", [Time]),
         barrel_quic_cluster:restart_node(Cluster, Victim)
     end || {From, To} <- [{Survivor, Victim}, {Victim, Survivor}]],
    %% Back before the survivor has noticed.
    ?assertEqual(pong, ping(Victim, Survivor)),
    barrel_quic_cluster:kill_node(Cluster, Victim),
    barrel_quic_cluster:restart_node(Cluster, Victim),
    ?assertEqual(pong, ping(Victim, Survivor)).

%% With no lifeline, and the port open again, nothing else tells of the kill.
a_peer_that_is_back_on_its_port_resets_the_old_link(_) ->
    {Cluster, [Survivor, Victim]} = harness:cluster([#{}, #{options => #{listen_port => harness:free_port()}}],
                                                    #{options => #{lifeline => false}}),
    ?assertEqual(pong, ping(Survivor, Victim)),
    {Watcher, OsPid} = {watch(Survivor, Victim), on(Survivor, os, getpid, [])},
    barrel_quic_cluster:kill_node(Cluster, Victim),
    Thaw = spawn_link(fun() -> signal("STOP", OsPid), timer:sleep(1500), signal("CONT", OsPid) end),
    barrel_quic_cluster:restart_node(Cluster, Victim),
    ?assertMatch({_, connection_closed}, await_down(Survivor, Watcher), Thaw),
    ?assertEqual(pong, ping(Survivor, Victim)).

a_killed_peer_is_down_everywhere_before_it_is_up_anywhere(_) ->
    is_down_everywhere_first([{true, false, victim}]).

%% Without lifelines, the node that dialled the victim notices first, and those that it dialled up to two
%% seconds later.
a_killed_peer_without_lifelines_is_down_everywhere_first(_) ->
    is_down_everywhere_first([{false, false, victim}, {false, true, victim}, {false, true, survivor}]).

is_down_everywhere_first(Situations) ->
    [begin
         {Cluster, [First, Second, Third, Victim] = Nodes} = harness:cluster(4, #{options => #{lifeline => Has}}),
         Survivors = Nodes -- [Victim],
         [?assertEqual(pong, ping(From, To)) || {From, To} <- [{Victim, Second}, {Victim, Third}, {First, Victim}]],
         ok = barrel_quic_cluster:heal(Cluster),
         Watchers = [{Node, watch(Node, Victim)} || Node <- Survivors],
         [?assertEqual(pong, ping(Node, Victim)) || Node <- Survivors],
         barrel_quic_cluster:kill_node(Cluster, Victim),
         Noticed andalso ?assertEqual(pang, ping(First, Victim)),
         barrel_quic_cluster:restart_node(Cluster, Victim),
         ?assertEqual(pong, if Dials =:= victim -> ping(Victim, First); true -> ping(First, Victim) end),
         ok = barrel_quic_cluster:heal(Cluster),
         %% A link that lasted until the new node dialled would have ended with `wait_pending'.
         [?assertMatch({_, connection_closed}, await_down(Node, Watcher)) || {Node, Watcher} <- Watchers],
         ?assertEqual(yes, on(Second, fun() -> global:register_name(leader, whereis(init)) end)),
         ?assertEqual(Second, node(on(Victim, global, whereis_name, [leader]))),
         barrel_quic_cluster:stop(Cluster)
     end || {Has, Noticed, Dials} <- Situations].

a_frozen_node_does_not_keep_another_from_rejoining(_) ->
    {Cluster, [Survivor, Frozen, Victim]} = harness:cluster(3),
    ok = barrel_quic_cluster:heal(Cluster),
    OsPid = on(Frozen, os, getpid, []),
    barrel_quic_cluster:kill_node(Cluster, Victim),
    barrel_quic_cluster:restart_node(Cluster, Victim),
    signal("STOP", OsPid),
    try
        ?assert(on(Victim, net_kernel, connect_node, [Survivor]))
    after
        signal("CONT", OsPid)
    end.

halt_and_sigterm_under_load_end_cleanly(Config) ->
    {_, [Node]} = harness:cluster(1, #{args => ["-setcookie", "test"]}),
    Load = "[spawn(traffic, exchange, [N, 2, lists:duplicate(100000, S)]) || S <- [100, 300000]], timer:sleep(300), ",
    [?assertMatch({Status, _}, visit(Config, Node, Load ++ End))
     || {End, Status} <- [{"halt(7)", 7}, {"erlang:halt(8, [{flush, false}])", 8},
                          {"os:cmd(\"kill -TERM \" ++ os:getpid()), timer:sleep(infinity)", 0}]],
    eventually(fun() -> on(Node, erlang, nodes, [connected]) =:= [] end).

halt_does_not_wait_for_ever_for_a_frozen_peer(Config) ->
    {_, [Node]} = harness:cluster(1, #{args => ["-setcookie", "test"]}),
    Freeze = "os:cmd(\"kill -STOP " ++ on(Node, os, getpid, []) ++ "\"), {x, N} ! unread, halt(7)",
    ?assertMatch({7, _}, visit(Config, Node, Freeze)).

%% A link that waited for the paused peer would keep the VM for 30 s, which is longer than the harness waits.
a_stop_does_not_wait_for_a_paused_peer_that_has_had_its_nodedown(Config) ->
    MissTicks = fun(_Node) -> ok end,
    [begin
         Args = ["-kernel", "net_ticktime", Ticktime],
         {_, [Paused]} = harness:cluster(1, #{args => ["-setcookie", "test" | Args]}),
         {Peer, Run} = harness:unnamed(Config, Args),
         {Port, PausedPid, OsPid} = {harness:port(Paused), on(Paused, os, getpid, []), Run(fun os:getpid/0)},
         pong = Run(fun() ->
             {ok, _} = net_kernel:start('stopper@127.0.0.1', #{}),
             ok = barrel_quic:add_address(Paused, {{127, 0, 0, 1}, Port}),
             harness:ping(Paused)
         end),
         eventually(fun() -> [#{lifeline := true}] = Run(fun barrel_quic:peers/0) end),
         signal("STOP", PausedPid),
         unlink(Peer),
         Leave = fun() ->
             monitor_node(Paused, true),
             {x, Paused} ! unread,
             timer:sleep(100),
             Part(Paused),
             receive {nodedown, Paused} -> ok end,
             %% The server learns of the close by a signal, which a halt could overtake.
             _ = sys:get_state(barrel_quic_stop_watch),
             Stop()
         end,
         peer:cast(Peer, erlang, apply, [Leave, []]),
         eventually(fun() -> not program:is_running(OsPid) end),
         signal("CONT", PausedPid)
     end || {Ticktime, Part, Stop} <- [{"60", fun erlang:disconnect_node/1, fun init:stop/0},
                                       {"60", fun erlang:disconnect_node/1, fun erlang:halt/0},
                                       {"60", fun(_) -> net_kernel:stop() end, fun erlang:halt/0},
                                       {"2", MissTicks, fun init:stop/0}]].

%% The dump goes to a pipe that nobody reads, so the VM never gets to its end.
a_crash_dump_is_not_waited_for(Config) ->
    Pipe = filename:join(harness:scratch(Config), "dump"),
    {0, _} = harness:run("mkfifo", [Pipe], []),
    {_, [Survivor, Victim]} = harness:cluster([#{}, #{env => [{"ERL_CRASH_DUMP", Pipe}]}], #{connect => true}),
    harness:lifelines(Survivor, Victim, true),
    {Watcher, OsPid} = {watch(Survivor, Victim), on(Victim, os, getpid, [])},
    on(Survivor, erlang, spawn, [Victim, erlang, halt, ["on purpose"]]),
    ?assertMatch({_, connection_closed}, await_down(Survivor, Watcher)),
    ?assert(program:is_running(OsPid)).

visit(Config, Node, Expression) ->
    Name = lists:concat([visitor, erlang:unique_integer([positive]), "@127.0.0.1"]),
    harness:erl(["-name", Name, "-pa", filename:dirname(code:which(?MODULE)), "-barrel_quic", "listen_port", "0"],
                lists:flatten(io_lib:format("N = ~w, barrel_quic:add_address(N, {{127,0,0,1}, ~b}), "
                                            "pong = harness:ping(N), ~s",
                                            [Node, harness:port(Node), Expression])),
                [{cd, harness:scratch(Config)}]).
