%% Strangers in bulk cost a node a bounded amount, and nothing that lasts. Sources other than 127.0.0.1
%% need a system that treats all of 127.0.0.0/8 as its own, as Linux does.
-module(flood_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [eventually/1, eventually/2, on/4, ping/2, rss/1]).
-import(test_peer, [await_ready/1, code/1, connect/2, stall/2, states/1]).

-define(LOOPBACK, {127, 0, 0, 1}).
-define(RETRY_THRESHOLD, 64).
-define(PER_ADDRESS, 128).
-define(IN_ALL, 1024).
-define(CONNECTION_REFUSED, {quic, 2}).
-define(MIB, (1024 * 1024)).

%% Keeps stalled handshakes pending while a test counts them.
-define(PATIENT, #{auth_handshake_timeout => 120000}).

suite() -> [{timetrap, {minutes, 2}}].

all() ->
    [refused_names_leave_nothing_behind, retry_comes_first_past_the_threshold, one_address_has_a_limit,
     at_the_limit_the_busiest_address_loses_its_oldest, a_flood_stops_no_link_and_its_memory_returns].

init_per_testcase(refused_names_leave_nothing_behind, Config) ->
    Config;
init_per_testcase(_Case, Config) ->
    case gen_udp:open(0, [{ip, {127, 1, 0, 1}}]) of
        {ok, Socket} -> gen_udp:close(Socket), Config;
        {error, eaddrnotavail} -> {skip, "127.0.0.1 is the only loopback address"}
    end.

end_per_testcase(_Case, _Config) ->
    ok.

refused_names_leave_nothing_behind(_) ->
    Node = start(#{}),
    Traces = fun() ->
        Files = [{File, file:read_file(filename:join(harness:key_dir(Node), File))}
                 || File <- filelib:wildcard("**", harness:key_dir(Node))],
        {Files, on(Node, erlang, system_info, [atom_count])}
    end,
    Knock = fun(Count) ->
        ?assertEqual(#{code(bad_cookie) => Count}, tally(test_peer:knock(Node, "wrong", Count))),
        harness:logged(Node, #{what => refused, reason => bad_cookie})
    end,
    %% The first refusals load the modules that report them, and those have atoms of their own.
    Knock(100),
    Before = Traces(),
    Knock(10000),
    ?assertEqual(Before, Traces()),
    Lines = length(harness:logs(Node)),
    ct:log("10,100 refusals made ~b log entries", [Lines]),
    ?assert(Lines < 500, Lines).

retry_comes_first_past_the_threshold(_) ->
    Node = start(?PATIENT),
    await_ready(stall(Node, #{from => "127.1.0.1", count => ?RETRY_THRESHOLD - 1})),
    ?assertMatch({initial, _}, first_answer(Node)),
    {Answer, Peer} = first_answer(Node),
    ?assertEqual(retry, Answer),
    test_peer:link(Peer).

one_address_has_a_limit(_) ->
    Node = start(?PATIENT),
    Crowd = await_ready(stall(Node, #{from => "127.1.0.1", count => ?PER_ADDRESS + 2, 'at-once' => 1})),
    ?assertEqual(lists:duplicate(?PER_ADDRESS, pending) ++ [?CONNECTION_REFUSED, ?CONNECTION_REFUSED], states(Crowd)),
    overloaded(Node, {127, 1, 0, 1}),
    test_peer:link(connect(dialler, Node)),
    test_peer:stop(Crowd),
    eventually(fun() -> [pending] = states(await_ready(stall(Node, #{from => "127.1.0.1", count => 1}))) end).

%% The busiest address comes last, so that its oldest handshake is not the oldest of all.
at_the_limit_the_busiest_address_loses_its_oldest(_) ->
    Node = start(?PATIENT),
    Others = await_ready(stall(Node, #{from => "127.2.0.1", count => ?IN_ALL - 100, sources => 14})),
    Busiest = await_ready(stall(Node, #{from => "127.1.0.1", count => 100, 'at-once' => 1})),
    ?assertEqual(#{pending => ?IN_ALL}, tally(states(Others) ++ states(Busiest))),
    test_peer:link(connect(dialler, Node)),
    eventually(fun() -> ?assertEqual([code(overloaded) | lists:duplicate(99, pending)], states(Busiest)) end),
    ?assertEqual(#{pending => ?IN_ALL - 100}, tally(states(Others))),
    overloaded(Node, {127, 1, 0, 1}).

%% The strangers never close, so the node's own deadline is what frees their memory.
a_flood_stops_no_link_and_its_memory_returns(_) ->
    Source = ["-kernel", "inet_dist_connect_options", "[{ip,{127,200,0,1}}]"],
    {_, [Node, Linked, Joiner]} = harness:cluster([#{}, #{}, #{args => Source}]),
    ?assertEqual(pong, ping(Linked, Node)),
    Secret = fun() -> {ok, _} = on(Linked, barrel_quic, shared_secret, [Node, same_link]) end,
    Link = Secret(),
    Before = rss(Node),

    Junk = start_junk(harness:port(Node)),
    Crowd = stall(Node, #{from => "127.1.0.1", count => 5000, sources => 500}),
    harness:logged(Node, #{reason => overloaded}),
    ?assertEqual(pong, ping(Joiner, Node)),
    ?assertMatch([{{127, 200, 0, 1}, _}], [From || #{node := Name, address := From} <- on(Node, barrel_quic, peers, []),
                                                   Name =:= Joiner]),
    Payload = rand:bytes(?MIB),
    ?assert(Payload =:= on(Linked, erpc, call, [Node, binary, copy, [Payload], 30000])),
    await_ready(Crowd),
    Peak = rss(Node),
    ct:log("junk datagrams: ~b", [stop_junk(Junk)]),
    eventually(fun() -> maps:get(pending, tally(states(Crowd)), 0) =< ?IN_ALL end),

    eventually(fun() -> not lists:member(pending, states(Crowd)) end, 40000),
    Endings = tally(states(Crowd)),
    ct:log("endings of the stalled handshakes: ~p", [Endings]),
    ?assertMatch([_, _], [Reason || Reason <- [overloaded, handshake_timeout], is_map_key(code(Reason), Endings)]),
    ?assertEqual(Link, Secret()),
    ?assertEqual([pong, pong], [ping(From, Node) || From <- [Linked, Joiner]]),
    try
        eventually(fun() -> ?assert(rss(Node) - Before < max(16 * ?MIB, (Peak - Before) div 4)) end)
    after
        ct:log("resident MiB: ~.1f before, ~.1f in the flood, ~.1f after",
               [Bytes / ?MIB || Bytes <- [Before, Peak, rss(Node)]])
    end.

start(Options) ->
    {_, [Node]} = harness:cluster(1, #{args => ["-setcookie", "x"], options => Options}),
    Node.

tally(Items) ->
    lists:foldl(fun(Item, Counts) -> maps:update_with(Item, fun(N) -> N + 1 end, 1, Counts) end, #{}, Items).

overloaded(Node, Source) ->
    eventually(fun() ->
        [_ | _] = [Record || #{reason := overloaded, refused_by := local, address := {From, _}} = Record
                                 <- on(Node, barrel_quic_nif, recent_refusals, []), From =:= Source]
    end),
    harness:logged(Node, #{reason => overloaded}).

%% Completes TLS through a tap, which sees the type of the node's first packet. The handshake stays pending.
first_answer(Node) ->
    {Caller, NodePort} = {self(), harness:port(Node)},
    Tap = spawn_link(fun() ->
        {ok, Socket} = gen_udp:open(0, [binary, {ip, ?LOOPBACK}, {recbuf, ?MIB}]),
        Caller ! {self(), inet:port(Socket)},
        receive {peer, PeerPort} -> tap(Socket, NodePort, PeerPort, Caller) end
    end),
    #{port := Port} = Peer = receive {Tap, {ok, TapPort}} -> test_peer:start(dialler, Node, #{to => TapPort}) end,
    Tap ! {peer, Port},
    test_peer:connect(Peer),
    receive {Tap, <<1:1, _:1, Type:2, _/bits>>} -> {element(Type + 1, {initial, early, handshake, retry}), Peer} end.

tap(Socket, NodePort, PeerPort, Caller) ->
    receive
        {udp, Socket, _, NodePort, Datagram} ->
            Caller ! {self(), Datagram},
            gen_udp:send(Socket, ?LOOPBACK, PeerPort, Datagram);
        {udp, Socket, _, PeerPort, Datagram} ->
            gen_udp:send(Socket, ?LOOPBACK, NodePort, Datagram)
    end,
    tap(Socket, NodePort, PeerPort, Caller).

%% Sends junk until it is told to stop, or has sent a million datagrams.
start_junk(Port) ->
    Caller = self(),
    spawn_link(fun() ->
        {ok, Socket} = gen_udp:open(0, [{ip, {127, 100, 0, 1}}, {active, false}]),
        Caller ! {self(), send_junk(Socket, Port, 0)}
    end).

send_junk(Socket, Port, Sent) when Sent < 1000000 ->
    Junk = test_peer:junk(),
    [gen_udp:send(Socket, ?LOOPBACK, Port, Datagram) || Datagram <- Junk],
    receive stop -> Sent + length(Junk) after 0 -> send_junk(Socket, Port, Sent + length(Junk)) end;
send_junk(_Socket, _Port, Sent) ->
    Sent.

stop_junk(Sender) ->
    Sender ! stop,
    receive {Sender, Sent} -> Sent end.
