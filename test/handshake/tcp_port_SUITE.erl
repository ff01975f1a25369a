%% The TCP port gives links to peers that follow docs/protocol.md, and holds strangers to that page's limits.
%% Sources other than 127.0.0.1 need a system that treats all of 127.0.0.0/8 as its own, as Linux does.
-module(tcp_port_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [descriptors/1, eventually/1, linked/2, on/2, on/4, ping/2, rss/1]).
-import(test_peer, [await_ready/1, closed/2, connect/3, recv/1, refused/2, say/2, stall/2, states/1, wire/2,
                    withhold/2]).

-define(LOOPBACK, {127, 0, 0, 1}).
-define(TCP, #{transport => tcp}).
-define(PATIENCE, 20000).
-define(DEADLINE, 1000).
-define(KIB, 1024).
-define(MIB, (1024 * 1024)).

%% The constants of docs/protocol.md.
-define(GREETING, <<5:16, "BQLT", 1>>).
-define(ACCEPTED, 0).
-define(NO_LINKS, 1).
-define(BUSY, 2).
-define(UNKNOWN_VERSION, 3).
-define(MAX_FRAME, 16384).
-define(GREETING_TIME, 5000).
-define(MAX_UNDECIDED, 64).
%% The closed connections that may wait for their peer's close.
-define(MAX_LINGERING, 4).
-define(MAX_HANDSHAKE_BYTES, (128 * ?KIB)).
-define(GRACE, 1000).
-define(LIFELINE, 1).
-define(FALLBACK, 4).
-define(ASK, 1).
-define(HERE, 2).

%% The node under test may open this many files, which gives it these limits on pending handshakes.
-define(MAX_FILES, 512).
-define(IN_ALL, (?MAX_FILES div 4)).
-define(PER_ADDRESS, (?IN_ALL div 2)).

%% With this timeout, a handshake that ends during a test was not ended by the clock.
-define(PATIENT, #{auth_handshake_timeout => 120000}).

suite() -> [{timetrap, {minutes, 2}}].

all() ->
    [the_test_peer_gets_a_dist_link_on_either_side, the_test_peer_gets_a_guest_link, a_wrong_cookie_is_refused,
     a_relay_that_ends_tls_is_refused, an_unknown_version_gets_status_3, transport_udp_gives_status_1,
     an_unfinished_greeting_is_closed_after_five_seconds, the_oldest_connection_without_a_greeting_gives_way,
     a_silent_handshake_ends_at_the_deadline, a_handshake_may_come_one_byte_at_a_time,
     a_trickle_does_not_put_off_the_deadline, an_oversized_frame_ends_the_connection_before_its_body,
     a_frame_that_is_shorter_than_its_length_ends_at_the_deadline, a_first_frame_that_is_not_quic_is_refused,
     junk_frames_on_a_link_harm_nothing,
     a_handshake_has_a_limit_on_bytes_and_a_link_has_none, a_stranger_that_never_reads_is_dropped,
     a_linked_peer_that_never_reads_blocks_only_its_senders, other_protocols_are_named_in_a_refusal,
     refusals_of_other_protocols_are_rate_limited, a_health_check_is_not_logged,
     silent_connections_do_not_lock_out_their_address, at_the_limit_the_busiest_address_loses_its_oldest,
     a_flood_from_one_address_stops_no_link, a_flood_from_many_addresses_stops_no_link,
     bad_frames_on_a_lifeline_harm_nothing, an_oversized_frame_ends_a_lifeline_and_not_its_link].

init_per_testcase(Case, Config) when Case =:= at_the_limit_the_busiest_address_loses_its_oldest;
                                     Case =:= a_flood_from_one_address_stops_no_link;
                                     Case =:= a_flood_from_many_addresses_stops_no_link ->
    case gen_udp:open(0, [{ip, {127, 1, 0, 1}}]) of
        {ok, Socket} -> gen_udp:close(Socket), Config;
        {error, eaddrnotavail} -> {skip, "127.0.0.1 is the only loopback address"}
    end;
init_per_testcase(_Case, Config) ->
    Config.

end_per_testcase(_Case, _Config) ->
    ok.

%%% Links, and who gets none

%% The test peer has no UDP socket here, so a node that dials it has to turn to TCP.
the_test_peer_gets_a_dist_link_on_either_side(_) ->
    Node = start(#{}),
    [begin
         #{name := Text, key := Key} = Peer = test_peer:link(connect(Role, Node, ?TCP)),
         Name = binary_to_atom(Text),
         ?assertMatch(#{key := Key, method := key, direction := Direction}, harness:peer(Node, Name)),
         carries_a_message(Peer, 100 * ?KIB),
         Watcher = harness:watch(Node, Name),
         test_peer:stop(Peer),
         harness:await_down(Node, Watcher)
     end || {Role, Direction} <- [{dialler, incoming}, {acceptor, outgoing}]].

the_test_peer_gets_a_guest_link(_) ->
    Node = start(#{}),
    guests:expose(Node, echo, fun(_Caller, Args) -> Args end),
    test_guest:grant(Node, 1, [echo]),
    Payload = rand:bytes(50 * ?KIB),
    ?assert({ok, Payload} =:= test_guest:call(test_guest:link(Node, 1, ?TCP), echo, Payload)),
    Stranger = test_guest:connect(Node, 2, ?TCP),
    ?assertMatch({error, _}, test_peer:authenticate(Stranger)),
    refused(Stranger, not_admitted).

a_wrong_cookie_is_refused(_) ->
    Node = start(#{}),
    Peer = connect(dialler, Node, #{transport => tcp, cookie => "wrong"}),
    ?assertMatch({error, _}, test_peer:authenticate(Peer)),
    refused(Peer, bad_cookie),
    ?assertEqual([], harness:pin_files(Node)).

%% A dials B and reaches the relay, which passes each message on unchanged. Both RESPONSEs are received
%% before either is passed on, so that each node gets to judge one.
a_relay_that_ends_tls_is_refused(_) ->
    {_, [A, B]} = cluster([node_with(?TCP), node_with(#{})]),
    ToA = connect(acceptor, A, #{transport => tcp, name => B, cookie => "unknown"}),
    ToB = connect(dialler, B, #{transport => tcp, name => A, cookie => "unknown"}),
    [ok = say(To, recv(From)) || {From, To} <- [{ToA, ToB}, {ToB, ToA}], _ <- [hello, challenge]],
    [FromA, FromB] = [recv(ToA), recv(ToB)],
    ok = say(ToB, FromA),
    ok = say(ToA, FromB),
    refused(ToA, bad_signature),
    refused(ToB, bad_signature),
    ?assertEqual({false, false}, {linked(A, B), linked(B, A)}),
    ?assertEqual({[], []}, {harness:pin_files(A), harness:pin_files(B)}).

an_unknown_version_gets_status_3(_) ->
    Node = start(?PATIENT),
    [?assertEqual(<<5:16, "BQLT", ?UNKNOWN_VERSION>>, until_closed(dial(Node, <<5:16, "BQLT", Version>>)))
     || Version <- [0, 2, 255]].

transport_udp_gives_status_1(_) ->
    {_, [Node, Other]} = cluster([node_with(maps:put(transport, udp, ?PATIENT)), node_with(#{})]),
    ?assertEqual(<<5:16, "BQLT", ?NO_LINKS>>, until_closed(dial(Node, ?GREETING))),
    ?assertEqual(pong, ping(Other, Node)),
    harness:lifelines(Other, Node, true).

%%% Silence, and one byte at a time

an_unfinished_greeting_is_closed_after_five_seconds(_) ->
    Node = start(?PATIENT),
    Start = now_ms(),
    Silent = [dial(Node, Bytes)
              || Bytes <- [<<>>, <<"B">>, <<"BQL">>, <<0>>, <<5:16, "BQLT">>, <<"BQLL", 0:51/unit:8>>]],
    %% The rest of this token would take 52 s, with no pause near the limit.
    Slow = dial(Node, <<"BQLL">>),
    Unsent = lists:dropwhile(fun(Byte) ->
        gen_tcp:send(Slow, [Byte]) =:= ok andalso gen_tcp:recv(Slow, 0, 1000) =:= {error, timeout}
    end, lists:duplicate(52, 0)),
    ?assert(length(Unsent) > 1, Unsent),
    ?assert(now_ms() - Start >= ?GREETING_TIME),
    [?assertEqual(<<>>, until_closed(Socket)) || Socket <- Silent].

the_oldest_connection_without_a_greeting_gives_way(_) ->
    Node = start(?PATIENT),
    {Oldest, Newest} = lists:split(10, [dial(Node, <<>>) || _ <- lists:seq(1, ?MAX_UNDECIDED + 10)]),
    [?assertEqual(<<>>, until_closed(Socket)) || Socket <- Oldest],
    [ok = gen_tcp:send(Socket, ?GREETING) || Socket <- Newest],
    [?assertEqual(?ACCEPTED, status(Socket)) || Socket <- Newest].

a_silent_handshake_ends_at_the_deadline(_) ->
    Node = start(#{auth_handshake_timeout => ?DEADLINE}),
    lasts_until_the_deadline(fun() -> dropped(Node, begin_link(Node), handshake_timeout) end),
    [lasts_until_the_deadline(fun() ->
         Peer = connect(dialler, Node, ?TCP),
         withhold(Peer, Message),
         closed(Peer, handshake_timeout)
     end) || Message <- [hello, ok]].

a_handshake_may_come_one_byte_at_a_time(_) ->
    Node = start(?PATIENT),
    Peer = test_peer:start(dialler, Node, ?TCP),
    wire(Peer, [trickle, 100]),
    carries_a_message(test_peer:link(test_peer:connect(Peer)), 100).

%% No pause comes near the deadline, and the dialler's first datagram alone would last for sixty of them.
a_trickle_does_not_put_off_the_deadline(_) ->
    Node = start(#{auth_handshake_timeout => ?DEADLINE}),
    Peer = test_peer:start(dialler, Node, ?TCP),
    wire(Peer, [trickle, 1000 * ?DEADLINE div 20]),
    lasts_until_the_deadline(fun() -> ?assertEqual(tcp_closed, test_peer:ask(Peer, [connect])) end),
    test_peer:recorded(Peer, handshake_timeout, local).

%%% Lengths that lie, and too many bytes

an_oversized_frame_ends_the_connection_before_its_body(_) ->
    Node = start(?PATIENT),
    [begin
         Socket = begin_link(Node),
         ok = gen_tcp:send(Socket, <<Length:16>>),
         dropped(Node, Socket, message_too_large),
         Pending = connect(dialler, Node, ?TCP),
         wire(Pending, [write, test_peer:hex(<<Length:16>>)]),
         closed_for_a_frame_of(Length, Pending),
         #{name := Name} = Linked = test_peer:link(connect(dialler, Node, ?TCP)),
         Watcher = harness:watch(Node, binary_to_atom(Name)),
         wire(Linked, [write, test_peer:hex(<<Length:16>>)]),
         harness:await_down(Node, Watcher),
         closed_for_a_frame_of(Length, Linked)
     end || Length <- [?MAX_FRAME + 1, 65535]].

%% The peer gets the code of `message_too_large', and the node's record has the length.
closed_for_a_frame_of(Length, #{node := Node, port := Port} = Peer) ->
    ?assertEqual(test_peer:code(message_too_large), maps:get(close, test_peer:outcome(Peer))),
    #{detail := Detail} =
        eventually(fun() -> hd([Refusal || #{address := {_, From}} = Refusal <- refusals(Node), From =:= Port]) end),
    harness:contains(lists:concat(["announces ", Length, " bytes"]), Detail).

%% The length takes in the test peer's real frames, so the node never sees its HELLO.
a_frame_that_is_shorter_than_its_length_ends_at_the_deadline(_) ->
    Node = start(#{auth_handshake_timeout => ?DEADLINE}),
    Peer = connect(dialler, Node, ?TCP),
    wire(Peer, [write, test_peer:hex(<<?MAX_FRAME:16>>)]),
    ?assertMatch({error, _}, test_peer:authenticate(Peer)),
    ?assertEqual([test_peer:type(fail)], maps:get(received, closed(Peer, handshake_timeout))).

a_first_frame_that_is_not_quic_is_refused(_) ->
    Node = start(?PATIENT),
    [begin
         ct:log("~P", [Junk, 20]),
         Socket = begin_link(Node),
         ok = gen_tcp:send(Socket, frame(Junk)),
         dropped(Node, Socket, malformed_message)
     end || Junk <- test_peer:junk() ++ [test_peer:unreadable_initial() || _ <- lists:seq(1, 20)], Junk =/= <<>>].

%% The junk includes the first flight of a second connection. If that began a handshake, the node would
%% record a timeout for it before it records one for the later, silent connection.
junk_frames_on_a_link_harm_nothing(_) ->
    Node = start(#{auth_handshake_timeout => 3 * ?DEADLINE}),
    Peer = test_peer:link(connect(dialler, Node, ?TCP)),
    Contents = [<<?ASK>> | test_peer:junk() ++ test_peer:first_flight()],
    wire(Peer, [write, test_peer:hex(lists:map(fun frame/1, Contents))]),
    dropped(Node, begin_link(Node), handshake_timeout),
    ?assertMatch([_], refusals(Node)),
    carries_a_message(Peer, 100).

%% Zeros are empty frames, which count as bytes although they are ignored.
a_handshake_has_a_limit_on_bytes_and_a_link_has_none(_) ->
    Node = start(?PATIENT),
    Socket = begin_link(Node),
    ok = gen_tcp:send(Socket, <<0:(?MAX_HANDSHAKE_BYTES + 2)/unit:8>>),
    dropped(Node, Socket, message_too_large),
    Junk = fun(Bytes) -> [frame(<<16#40, 0:(?MAX_FRAME - 1)/unit:8>>) || _ <- lists:seq(1, Bytes div ?MAX_FRAME)] end,
    Greedy = connect(dialler, Node, ?TCP),
    wire(Greedy, [write, test_peer:hex(Junk(?MAX_HANDSHAKE_BYTES))]),
    closed(Greedy, message_too_large),
    Modest = connect(dialler, Node, ?TCP),
    wire(Modest, [write, test_peer:hex(Junk(?MAX_HANDSHAKE_BYTES - 2 * ?MAX_FRAME))]),
    test_peer:link(Modest),
    wire(Modest, [write, test_peer:hex([Junk(?MAX_HANDSHAKE_BYTES), <<0:?MAX_HANDSHAKE_BYTES/unit:8>>])]),
    ?assertEqual(ok, test_peer:say(Modest, <<0>>)),
    %% The node has read past all the junk if it finds this byte after OK.
    closed(Modest, unexpected_message).

%%% Readers that never read

%% Each PATH_CHALLENGE costs the peer about 50 bytes, and the node must answer it with a datagram of 1,200
%% (RFC 9000 §8.2.2). So the node's output fills TCP's buffers well within the limit on bytes read.
a_stranger_that_never_reads_is_dropped(_) ->
    Node = start(?PATIENT),
    Before = descriptors(Node),
    Peer = connect(dialler, Node, ?TCP),
    wire(Peer, ['stop-reading']),
    lists:any(fun(Round) ->
        [ok = test_peer:ask(Peer, [frames, test_peer:hex(<<16#1a, Round:32, N:32>>)]) || N <- lists:seq(1, 10)],
        refusals(Node) =/= []
    end, lists:seq(1, 150)),
    test_peer:recorded(Peer, overloaded, local),
    eventually(fun() -> ?assert(descriptors(Node) =< Before) end).

a_linked_peer_that_never_reads_blocks_only_its_senders(_) ->
    {_, [Node, Other]} = cluster([node_with(#{}), node_with(?TCP)]),
    #{name := Text} = Peer = test_peer:link(connect(dialler, Node, ?TCP)),
    Name = binary_to_atom(Text),
    wire(Peer, ['stop-reading']),
    Before = rss(Node),
    ok = on(Node, fun() ->
        Send = fun(Number) -> {nobody, Name} ! binary:copy(<<Number>>, ?MIB) end,
        true = register(sender, spawn(lists, foreach, [Send, lists:seq(0, 255)])),
        ok
    end),
    Blocked = fun() -> {status, suspended} =:= on(Node, fun() -> process_info(whereis(sender), status) end) end,
    eventually(Blocked),
    echoes(Other, Node),
    eventually(Blocked),
    ?assert(rss(Node) - Before < 64 * ?MIB, {Before, rss(Node)}).

%%% Other protocols

other_protocols_are_named_in_a_refusal(_) ->
    Node = start(?PATIENT),
    Port = harness:port(Node),
    Named = fun(Protocol) ->
        eventually(fun() ->
            [_ | _] = [Text || {#{what := refused, reason := wrong_protocol, detail := Detail}, Text}
                                   <- harness:logs(Node), string:find(Detail, Protocol) =/= nomatch]
        end)
    end,
    Ping = lists:flatten(io_lib:format("io:write(net_adm:ping(~p)), halt().", [Node])),
    harness:says(0, "pang", harness:run("erl", ["-noshell", "-name", "plain@127.0.0.1", "-setcookie", "x",
                                                "-start_epmd", "false", "-dist_listen", "false",
                                                "-erl_epmd_port", integer_to_list(Port), "-eval", Ping], [])),
    Named("inet_tcp"),
    ?assertEqual(<<>>, until_closed(dial(Node, <<"GET /\e[2Jprivate HTTP/1.1\r\nHost: a\r\n\r\n">>))),
    Named("HTTP"),
    {ok, _} = application:ensure_all_started(ssl),
    ?assertMatch({error, _}, ssl:connect(?LOOPBACK, Port, [{verify, verify_none}], ?PATIENCE)),
    Named("TLS"),
    ?assertEqual([], [Text || {_, Text} <- harness:logs(Node), string:find(Text, "private") =/= nomatch]).

%% The log takes ten refusals of one reason at once, and then one every five seconds.
refusals_of_other_protocols_are_rate_limited(_) ->
    Node = start(#{}),
    Start = now_ms(),
    [<<>> = until_closed(dial(Node, <<"GET / HTTP/1.1\r\n\r\n">>)) || _ <- lists:seq(1, 300)],
    log_is_written(Node),
    Lines = length([Report || {#{reason := wrong_protocol} = Report, _} <- harness:logs(Node)]),
    ?assert(Lines >= 1 andalso Lines =< 11 + (now_ms() - Start) div 5000, Lines).

%% A health check closes in order, or with a reset as HAProxy's does.
a_health_check_is_not_logged(_) ->
    Node = start(#{}),
    log_is_written(Node),
    {Logs, Descriptors} = {length(harness:logs(Node)), descriptors(Node)},
    [begin
         Socket = dial(Node, <<>>),
         ok = inet:setopts(Socket, [{linger, {Resets, 0}}]),
         ok = gen_tcp:close(Socket)
     end || Resets <- [false, true], _ <- lists:seq(1, 20)],
    %% The node accepts in order, so it has had all the health checks once it answers this connection.
    until_closed(dial(Node, <<5:16, "BQLT", 0>>)),
    eventually(fun() -> ?assert(descriptors(Node) =< Descriptors) end),
    log_is_written(Node),
    ?assertEqual([], [Text || {Report, Text} <- lists:nthtail(Logs, harness:logs(Node)),
                              maps:get(reason, Report, none) =/= bad_cookie]).

%%% Many connections

%% Everything here comes from 127.0.0.1, as it would from a proxy.
silent_connections_do_not_lock_out_their_address(_) ->
    {_, [Node | Members]} = cluster([node_with(?PATIENT) | [node_with(?TCP) || _ <- [1, 2, 3]]]),
    Silent = fill_the_share(Node, [], 1000),
    Filled = now_ms(),
    eventually(fun() -> ?assertEqual(?PER_ADDRESS, length(lists:filter(fun is_open/1, Silent))) end),
    ?assertMatch([_ | _], [Refusal || #{reason := overloaded} = Refusal <- refusals(Node)]),
    ?assertEqual([pong, pong, pong], [ping(Member, Node) || Member <- Members]),
    %% A node tries again after status 2. The test peer does not, so it waits until all are old enough to give way.
    timer:sleep(max(0, Filled + ?GRACE + 100 - now_ms())),
    Count = 2 * ?PER_ADDRESS,
    test_peer:hold(Node, harness:port(Node), "x", #{transport => tcp, count => Count}),
    eventually(fun() -> ?assertEqual(Count + 3, length(on(Node, erlang, nodes, [connected]))) end),
    ?assertNot(is_open(hd(Silent))).

%% The busiest address comes last, so that its oldest handshake is not the oldest of all.
at_the_limit_the_busiest_address_loses_its_oldest(_) ->
    Node = start(?PATIENT),
    Others = [begin_link(Node, {127, 2, N rem 10, 1}) || N <- lists:seq(1, ?IN_ALL - 20)],
    [Oldest | Younger] = [begin_link(Node, {127, 1, 0, 1}) || _ <- lists:seq(1, 20)],
    ?assert(lists:all(fun is_open/1, [Oldest | Younger ++ Others])),
    test_peer:link(connect(dialler, Node, ?TCP)),
    dropped(Node, Oldest, overloaded),
    ?assert(lists:all(fun is_open/1, Younger ++ Others)).

a_flood_from_one_address_stops_no_link(_) ->
    flood(1, ?PER_ADDRESS).

a_flood_from_many_addresses_stops_no_link(_) ->
    flood(200, ?IN_ALL).

%% One crowd completes TLS and stalls. Another opens connections as fast as it can, and leaves them at
%% each earlier stage. Together they try many more connections than the node may have files.
flood(Sources, MaxPending) ->
    Source = #{args => ["-kernel", "inet_dist_connect_options", "[{ip,{127,200,0,1}}]"]},
    {_, [Node, Linked, OverUdp, OverTcp]} =
        cluster([node_with(?PATIENT), node_with(#{}), node_with(#{}), maps:merge(node_with(?TCP), Source)]),
    echoes(Linked, Node),
    harness:lifelines(Linked, Node, true),
    {Descriptors, Memory} = {descriptors(Node), rss(Node)},
    harness:stays_up(Linked, Node, fun() ->
        Lifeline = lifeline_socket(Linked),
        Counter = start_counting_descriptors(Node),
        Crowd = stall(Node, #{transport => tcp, from => "127.1.0.1", count => 800, sources => Sources}),
        Churn = start_churn(harness:port(Node), Sources),
        harness:logged(Node, #{reason => overloaded}),
        echoes(Linked, Node),
        echoes(OverUdp, Node),
        harness:lifelines(OverUdp, Node, true),
        echoes(OverTcp, Node),
        await_ready(Crowd),
        Growth = rss(Node) - Memory,
        Connections = stop(Churn),
        Peak = stop(Counter) - Descriptors,
        ct:log("~b more connections; the node grew by ~b descriptors and ~.1f MiB", [Connections, Peak, Growth / ?MIB]),
        %% The two new links take six descriptors, and a count may catch a few that are being replaced.
        ?assert(Peak =< MaxPending + ?MAX_UNDECIDED + ?MAX_LINGERING + 16, Peak),
        ?assert(Growth < 32 * ?MIB, Growth),
        eventually(fun() -> ?assert(length([pending || pending <- states(Crowd)]) =< MaxPending) end),
        ?assertEqual(Lifeline, lifeline_socket(Linked)),
        ?assertMatch(#{lifeline := true}, harness:peer(Node, Linked)),
        test_peer:stop(Crowd),
        eventually(fun() -> ?assert(descriptors(Node) =< Descriptors + 6) end)
    end).

%%% Frames on a lifeline

%% The junk includes the first flight of another connection. None of it is a packet of this link, so the node
%% must go on sending over UDP.
bad_frames_on_a_lifeline_harm_nothing(_) ->
    Node = start(#{}),
    Peer = link_with_fallback(Node),
    Lifeline = lifeline(Peer, 1),
    Probes = [<<16#40, (rand:bytes(12))/binary, "barrel_quic probe", Kind, 0:1169/unit:8>> || Kind <- [1, 2]],
    Contents = [<<Byte>> || Byte <- lists:seq(0, 255), Byte =/= ?ASK] ++ test_peer:junk() ++ Probes
        ++ test_peer:first_flight() ++ [rand:bytes(Size) || Size <- [2, 20, 21, 1200, ?MAX_FRAME]],
    ok = gen_tcp:send(Lifeline, lists:map(fun frame/1, Contents)),
    ?assertEqual([], ask(Lifeline)),
    carries_a_message(Peer, 100 * ?KIB),
    ?assertEqual(0, length(ask(Lifeline)), "datagrams came on the lifeline"),
    ?assertEqual([], refusals(Node)).

an_oversized_frame_ends_a_lifeline_and_not_its_link(_) ->
    Node = start(#{}),
    Peer = link_with_fallback(Node),
    Lifeline = lifeline(Peer, 1),
    ok = gen_tcp:send(Lifeline, <<(?MAX_FRAME + 1):16>>),
    until_closed(Lifeline),
    carries_a_message(Peer, 100),
    ?assertEqual([], ask(lifeline(Peer, 2))).

link_with_fallback(Node) ->
    Peer = test_peer:connect(dialler, Node),
    test_peer:hello(Peer, #{capabilities => ?LIFELINE bor ?FALLBACK}),
    test_peer:link(Peer).

lifeline(#{node := Node} = Peer, Serial) ->
    {Token, Answer} = test_peer:token(Peer, Serial),
    Socket = dial(Node, Token),
    ?assertEqual({ok, Answer}, gen_tcp:recv(Socket, byte_size(Answer), ?PATIENCE)),
    Socket.

%% Sends ASK, and returns the datagrams that come on the lifeline before HERE.
ask(Lifeline) ->
    ok = gen_tcp:send(Lifeline, frame(<<?ASK>>)),
    until_here(Lifeline).

until_here(Lifeline) ->
    case gen_tcp:recv(Lifeline, 2, ?PATIENCE) of
        {ok, <<0:16>>} ->
            until_here(Lifeline);
        {ok, <<Length:16>>} ->
            case gen_tcp:recv(Lifeline, Length, ?PATIENCE) of
                {ok, <<?HERE>>} -> [];
                {ok, <<?ASK>>} -> until_here(Lifeline);
                {ok, Datagram} -> [Datagram | until_here(Lifeline)]
            end
    end.

%%% Nodes

start(Options) ->
    {_, [Node]} = cluster([node_with(Options)]),
    Node.

%% Without `connect_all', the only links are those that a case makes, so it can count descriptors.
cluster(Nodes) ->
    Limited = {os:find_executable("sh"), ["-c", lists:concat(["ulimit -n ", ?MAX_FILES, " && exec erl \"$@\""]), "sh"]},
    harness:cluster(Nodes, #{args => ["-setcookie", "x"], exec => Limited, connect_all => false}).

%% A port that is free for both protocols gives the TCP port the number of the UDP port.
node_with(Options) ->
    #{options => Options#{listen_port => harness:free_port()}}.

refusals(Node) ->
    on(Node, barrel_quic_nif, recent_refusals, []).

%% Identifies the lifeline of a node that has one link, by the inodes of its TCP sockets. Its UDP socket may change.
lifeline_socket(Node) ->
    Files = filelib:wildcard("/proc/" ++ on(Node, os, getpid, []) ++ "/fd/*"),
    Inodes = [lists:droplast(Rest) || File <- Files, {ok, "socket:[" ++ Rest} <- [file:read_link(File)]],
    {ok, Udp} = file:read_file("/proc/net/udp"),
    [_, _ | _] = lists:sort(Inodes -- string:lexemes(binary_to_list(Udp), " \n")).

echoes(From, To) ->
    Payload = rand:bytes(?MIB),
    ?assert(Payload =:= on(From, erpc, call, [To, binary, copy, [Payload], 30000])).

%% Refusals are logged in order, so all earlier ones are in the log when a new one is.
log_is_written(Node) ->
    #{name := Name} = Peer = connect(dialler, Node, #{cookie => "wrong"}),
    ?assertMatch({error, _}, test_peer:authenticate(Peer)),
    test_peer:stop(Peer),
    harness:logged(Node, #{reason => bad_cookie, name => Name}).

%%% The test peer

%% The node sends a message with that many random bytes, and they come out of the test peer's data stream.
carries_a_message(#{node := Node, name := Name} = Peer, Size) ->
    Payload = rand:bytes(Size),
    on(Node, fun() -> {nobody, binary_to_atom(Name)} ! Payload, ok end),
    await_payload(Peer, Payload, <<>>).

%% A large message comes in fragments, so this looks only for its last bytes.
await_payload(Peer, Payload, Received) ->
    case binary:longest_common_suffix([Payload, Received]) >= 100 of
        true ->
            ?assert(byte_size(Received) >= byte_size(Payload));
        false ->
            <<Length:32>> = test_peer:ask(Peer, [take, 4]),
            await_payload(Peer, Payload, <<Received/binary, (test_peer:ask(Peer, [take, Length]))/binary>>)
    end.

lasts_until_the_deadline(Fun) ->
    Start = now_ms(),
    Fun(),
    ?assert(now_ms() - Start >= ?DEADLINE).

now_ms() ->
    erlang:monotonic_time(millisecond).

%%% Bare TCP connections

dial(Node, Bytes) ->
    dial(Node, ?LOOPBACK, Bytes).

dial(Node, From, Bytes) ->
    {ok, Socket} = gen_tcp:connect(?LOOPBACK, harness:port(Node),
                                   [binary, {ip, From}, {active, false}, {nodelay, true}, {exit_on_close, false}]),
    ok = gen_tcp:send(Socket, Bytes),
    Socket.

%% Opens a connection on which frames may follow.
begin_link(Node) ->
    begin_link(Node, ?LOOPBACK).

begin_link(Node, From) ->
    Socket = dial(Node, From, ?GREETING),
    ?assertEqual(?ACCEPTED, status(Socket)),
    Socket.

status(Socket) ->
    {ok, <<5:16, "BQLT", Status>>} = gen_tcp:recv(Socket, 7, ?PATIENCE),
    Status.

frame(Content) ->
    <<(byte_size(Content)):16, Content/binary>>.

%% Waits for the node to close the connection, and returns what it sent before that.
until_closed(Socket) ->
    case gen_tcp:recv(Socket, 0, ?PATIENCE) of
        {ok, Bytes} ->
            <<Bytes/binary, (until_closed(Socket))/binary>>;
        {error, Reason} ->
            ?assertEqual(closed, Reason),
            ok = gen_tcp:close(Socket),
            <<>>
    end.

is_open(Socket) ->
    gen_tcp:recv(Socket, 0, 0) =:= {error, timeout}.

%% The node closes the connection without a frame, and has a record of the reason.
dropped(Node, Socket, Reason) ->
    {ok, Port} = inet:port(Socket),
    ?assertEqual(<<>>, until_closed(Socket)),
    test_peer:recorded(#{node => Node, port => Port}, Reason, local).

%% Begins handshakes until the node is busy, and returns them, oldest first. On a slow machine the first ones
%% may grow old enough to give way, so this can take more tries than the share has room for.
fill_the_share(Node, Sockets, Tries) when Tries > 0 ->
    Socket = dial(Node, ?GREETING),
    case status(Socket) of
        ?ACCEPTED ->
            fill_the_share(Node, [Socket | Sockets], Tries - 1);
        ?BUSY ->
            ?assertEqual(<<>>, until_closed(Socket)),
            lists:reverse(Sockets)
    end.

%%% Work in the background, which goes on until stop/1 and is bounded without it

start_counting_descriptors(Node) ->
    Folder = "/proc/" ++ on(Node, os, getpid, []) ++ "/fd",
    repeat(fun(_, Peak) -> {ok, Open} = file:list_dir(Folder), max(Peak, length(Open)) end, 0, fun(Peak) -> Peak end).

%% Keeps its latest 200 connections open, and resets the older ones, which so leave no TIME_WAIT behind.
start_churn(Port, Sources) ->
    Openings = {<<>>, <<"BQ">>, <<"BQLL", 0:20/unit:8>>, ?GREETING, <<?GREETING/binary, ?MAX_FRAME:16, 0:9000/unit:8>>},
    repeat(fun(Number, {_, Open}) ->
        Options = [{ip, {127, 1, Number div 5 rem Sources, 1}}, {active, false}, {linger, {true, 0}}],
        {ok, Socket} = gen_tcp:connect(?LOOPBACK, Port, Options),
        _ = gen_tcp:send(Socket, element(Number rem 5 + 1, Openings)),
        {Kept, Old} = lists:split(min(length(Open), 199), Open),
        lists:foreach(fun gen_tcp:close/1, Old),
        {Number, [Socket | Kept]}
    end, {0, []}, fun({Count, _}) -> Count end).

repeat(Step, State, Result) ->
    Caller = self(),
    spawn_link(fun() -> Caller ! {self(), Result(repeat_from(1, Step, State))} end).

%% A pause after every tenth step leaves the nodes some processor time on a small machine.
repeat_from(Number, Step, State) when Number =< 20000 ->
    Pause = case Number rem 10 of 0 -> 1; _ -> 0 end,
    receive stop -> State after Pause -> repeat_from(Number + 1, Step, Step(Number, State)) end;
repeat_from(_Number, _Step, State) ->
    State.

stop(Worker) ->
    Worker ! stop,
    receive {Worker, Result} -> Result end.
