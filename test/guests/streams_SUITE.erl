%% Streams over guest links, between real VMs.
-module(streams_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [on/2, on/4, eventually/1]).
-import(guests,
        [hub_and_device/1, hub_and_device/2, call/4, fails/2, fails/3, note/1, notes/1, await_notes/2, read_all/1]).
-import(barrel_quic_stream, [open/2, send/2, recv/2, finish/1, close/1, controlling_process/2]).

suite() -> [{timetrap, {minutes, 3}}].

all() ->
    [bytes_go_both_ways_whole_and_in_order, streams_work_with_portable_io, each_side_finishes_by_itself,
     only_a_finish_is_an_orderly_end, a_lost_link_breaks_its_streams, what_is_finished_outlives_its_vm,
     an_unread_stream_holds_up_its_sender_and_nothing_else, a_stream_has_one_owner, a_timeout_loses_nothing,
     streams_have_rights_and_limits_of_their_own, streams_survive_a_path_that_loses,
     small_writes_do_not_fill_a_mailbox].

expose(At, Name, Handler) -> ok = on(At, barrel_quic_stream, expose, [Name, Handler]).

echo(Caller, Stream) ->
    case recv(Stream, infinity) of
        {ok, Bytes} -> ok = send(Stream, Bytes), echo(Caller, Stream);
        eof -> ok
    end.

%% Sends until it fails, and counts the bytes.
flood(Stream, Counter) ->
    case send(Stream, <<0:65536/unit:8>>) of
        ok -> counters:add(Counter, 1, 65536), flood(Stream, Counter);
        Error -> Error
    end.

bytes_go_both_ways_whole_and_in_order(_) ->
    {_, Hub, Device, Peer} = hub_and_device([echo]),
    echoes(Hub, Device, Peer, 400),
    [eventually(fun() -> ?assertMatch(#{guests := #{buffered_bytes := 0}}, on(At, barrel_quic, metrics, [])) end)
     || At <- [Hub, Device]].

streams_work_with_portable_io(_) ->
    {_, Hub, Device, Peer} = hub_and_device([echo], #{options => #{portable_io => true}}),
    echoes(Hub, Device, Peer, 100).

streams_survive_a_path_that_loses(_) ->
    {_, Hub, Device, {Key, {_, Port}}} = hub_and_device([echo]),
    echoes(Hub, Device, {Key, {"127.0.0.1", lossy_relay(Port)}}, 12).

%% Drops one datagram in 29, and delays the rest by 3 ms.
lossy_relay(Port) ->
    Case = self(),
    spawn_link(fun() ->
        {ok, Socket} = gen_udp:open(0, [binary, {ip, loopback}, {recbuf, 1 bsl 20}]),
        Case ! inet:port(Socket),
        relay(Socket, Port, none, 0)
    end),
    receive {ok, Own} -> Own end.

relay(Socket, Hub, Device, Count) ->
    receive
        {udp, _, _, From, Bytes} ->
            To = if From =:= Hub -> Device; true -> Hub end,
            Count rem 29 =:= 28 orelse erlang:send_after(3, self(), {pass, To, Bytes}),
            relay(Socket, Hub, if From =:= Hub -> Device; true -> From end, Count + 1);
        {pass, To, Bytes} ->
            gen_udp:send(Socket, {127, 0, 0, 1}, To, Bytes),
            relay(Socket, Hub, Device, Count)
    end.

%% Four streams at once, each with writes of every size up to a megabyte.
echoes(Hub, Device, Peer, Writes) ->
    expose(Hub, echo, fun echo/2),
    Run = fun(Seed) ->
        rand:seed(exsss, Seed),
        Pool = rand:bytes(1 bsl 20),
        Pieces = [[binary:part(Pool, 0, rand:uniform(1 bsl rand:uniform(20)) - 1), Number rem 256]
                  || Number <- lists:seq(1, Writes)],
        {ok, Stream} = open(Peer, echo),
        spawn_link(fun() -> [ok = send(Stream, Piece) || Piece <- [<<>> | Pieces]], ok = finish(Stream) end),
        {Bytes, End} = read_all(Stream),
        note({Bytes =:= iolist_to_binary(Pieces), End})
    end,
    [on(Device, erlang, spawn, [fun() -> Run(Seed) end]) || Seed <- [1, 2, 3, 4]],
    harness:eventually(fun() -> length(notes(Device)) =:= 4 end, 120000),
    ?assertEqual([{true, eof}], lists:usort(notes(Device))).

each_side_finishes_by_itself(_) ->
    {_, Hub, Device, Peer} = hub_and_device([first]),
    expose(Hub, first, fun(_, Stream) -> ok = send(Stream, "hello"), ok = finish(Stream), note(read_all(Stream)) end),
    on(Device, fun() ->
        {ok, Stream} = open(Peer, first),
        ?assertEqual({<<"hello">>, eof}, read_all(Stream)),
        ?assertEqual(eof, recv(Stream, 0)),
        ok = send(Stream, "after"),
        [ok = finish(Stream) || _ <- [1, 2]],
        fails(closed, "has been finished", send(Stream, "more")),
        [ok = close(Stream) || _ <- [1, 2]],
        fails(closed, "has been closed", recv(Stream, 0))
    end),
    ?assertEqual([{<<"after">>, eof}], await_notes(Hub, 1)).

only_a_finish_is_an_orderly_end(_) ->
    {_, Hub, Device, Peer} = hub_and_device([end_as, read]),
    expose(Hub, end_as, fun(_, Stream) ->
        case recv(Stream, infinity) of
            {ok, <<"r">>} -> returns;
            {ok, <<"c">>} -> close(Stream);
            {ok, <<"f">>} -> {error, enoent};
            {ok, <<"e">>} -> error(crashes)
        end
    end),
    EndOf = fun(How) ->
        on(Device, fun() -> {ok, Stream} = open(Peer, end_as), ok = send(Stream, How), recv(Stream, 20000) end)
    end,
    ?assertEqual(eof, EndOf("r")),
    fails(closed, "without finishing", EndOf("c")),
    fails(failed, EndOf("e")),
    harness:contains("crashes", harness:logged(Hub, #{what => handler_failed, name => <<"end_as">>})),
    fails(failed, EndOf("f")),

    expose(Hub, read, fun(_, Stream) -> note({recv(Stream, 20000), flood(Stream, counters:new(1, []))}) end),
    [on(Device, erlang, spawn, [fun() -> {ok, _} = open(Peer, read), exit(Reason) end]) || Reason <- [normal, crash]],
    ?assertMatch([{{error, {closed, _}}, {error, {closed, _}}}, {{error, {failed, _}}, {error, {failed, _}}}],
                 lists:sort(await_notes(Hub, 2))).

a_lost_link_breaks_its_streams(_) ->
    {Cluster, Hub, Device, Peer} = hub_and_device([half]),
    expose(Hub, half, fun(_, Stream) -> ok = send(Stream, "half"), guests:wait() end),
    on(Device, erlang, spawn, [fun() ->
        {ok, Stream} = open(Peer, half),
        note(recv(Stream, 20000)),
        note(flood(Stream, counters:new(1, []))),
        note(recv(Stream, 20000))
    end]),
    await_notes(Device, 1),
    barrel_quic_cluster:kill_node(Cluster, Hub),
    [{ok, <<"half">>} | Ends] = await_notes(Device, 3),
    [fails(closed, "the link was lost", End) || End <- Ends].

what_is_finished_outlives_its_vm(_) ->
    {_, Hub, Device, Peer} = hub_and_device([upload]),
    expose(Hub, upload, fun(_, Stream) -> {Bytes, End} = read_all(Stream), note({byte_size(Bytes), End}) end),
    on(Device, erlang, spawn, [fun() ->
        {ok, Stream} = open(Peer, upload),
        ok = send(Stream, <<0:(20 bsl 20)/unit:8>>),
        ok = finish(Stream),
        halt()
    end]),
    ?assertEqual([{20 bsl 20, eof}], await_notes(Hub, 1)).

an_unread_stream_holds_up_its_sender_and_nothing_else(_) ->
    {_, Hub, Device, Peer} = hub_and_device([deaf, echo]),
    expose(Hub, deaf, fun(_, Stream) -> note(self()), guests:wait(), {ok, _} = recv(Stream, 0), read_all(Stream) end),
    guests:expose(Hub, echo, fun(_, Args) -> Args end),
    on(Device, fun() ->
        persistent_term:put(sent, counters:new(1, [])),
        [spawn(fun() -> {ok, Stream} = open(Peer, deaf), flood(Stream, persistent_term:get(sent)) end)
         || _ <- lists:seq(1, 60)]
    end),
    Sent = fun() -> on(Device, fun() -> counters:get(persistent_term:get(sent), 1) end) end,
    [Reader | _] = await_notes(Hub, 60),
    %% For each, the first credit and what may wait behind it.
    Stuck = 60 * (128 bsl 10),
    eventually(fun() -> Sent() =:= Stuck end),
    ?assertMatch({ok, <<_:500000/binary>>}, call(Device, Peer, echo, <<0:500000/unit:8>>)),
    echoes(Hub, Device, Peer, 50),
    ?assertEqual(Stuck, Sent()),
    on(Hub, erlang, send, [Reader, go]),
    eventually(fun() -> Sent() > Stuck + (10 bsl 20) end).

a_stream_has_one_owner(_) ->
    {_, Hub, Device, Peer} = hub_and_device([handed_on]),
    expose(Hub, handed_on, fun(Caller, Stream) ->
        Handler = self(),
        Next = spawn(fun() ->
            Monitor = monitor(process, Handler),
            receive {'DOWN', Monitor, _, _, _} -> echo(Caller, Stream), finish(Stream) end
        end),
        ok = controlling_process(Stream, Next),
        note(controlling_process(Stream, self()))
    end),
    on(Device, fun() ->
        {ok, Stream} = open(Peer, handed_on),
        fails(bad_option, controlling_process(Stream, next)),
        fails(bad_stream, send(stream, "x")),
        fails(not_data, send(Stream, [atom])),
        ok = send(Stream, "still open"),
        ok = finish(Stream),
        ?assertEqual({<<"still open">>, eof}, read_all(Stream))
    end),
    fails(not_owner, hd(await_notes(Hub, 1))).

a_timeout_loses_nothing(_) ->
    {_, Hub, Device, Peer} = hub_and_device([count, echo]),
    expose(Hub, count, fun(_, Stream) -> [ok = send(Stream, <<Number:32>>) || Number <- lists:seq(1, 20000)] end),
    expose(Hub, echo, fun echo/2),
    on(Device, fun() ->
        {ok, Stream} = open(Peer, count),
        ?assert(<< <<Number:32>> || Number <- lists:seq(1, 20000) >> =:= poll(Stream, <<>>)),
        {ok, Quiet} = open(Peer, echo),
        fails(timeout, recv(Quiet, 10)),
        Reader = spawn(fun() -> recv(Quiet, infinity) end),
        eventually(fun() -> process_info(Reader, status) =:= {status, waiting} end),
        fails(busy, recv(Quiet, 0)),
        exit(Reader, kill),
        ok = send(Quiet, "x"),
        ?assertEqual({ok, <<"x">>}, recv(Quiet, 20000)),
        ?assertEqual({messages, []}, process_info(self(), messages))
    end).

poll(Stream, Bytes) ->
    case recv(Stream, 0) of
        {ok, More} -> poll(Stream, <<Bytes/binary, More/binary>>);
        {error, {timeout, _}} -> poll(Stream, Bytes);
        eof -> Bytes
    end.

streams_have_rights_and_limits_of_their_own(_) ->
    {_, Hub, Device, Peer} = hub_and_device([echo, one, call]),
    guests:expose(Hub, call, fun(_, Args) -> Args end),
    [expose(Hub, Name, fun echo/2) || Name <- [echo, hidden]],
    fails(bad_option, on(Hub, barrel_quic_stream, expose, [one, fun echo/2, #{max_size => 0}])),
    ok = on(Hub, barrel_quic_stream, expose, [one, {?MODULE, echo, []}, #{max_concurrent => 1}]),
    on(Device, fun() ->
        [fails(no_such_name, open(Peer, Name)) || Name <- [hidden, call]],
        fails(no_such_name, barrel_quic_rpc:call(Peer, echo, 1)),
        {ok, One} = open(Peer, one),
        fails(overloaded, open(Peer, one)),
        [{ok, _} = open(Peer, echo) || _ <- lists:seq(2, 64)],
        fails(overloaded, open(Peer, echo)),
        ?assertEqual({ok, 1}, barrel_quic_rpc:call(Peer, call, 1)),
        ok = finish(One),
        eventually(fun() -> {ok, _} = open(Peer, one) end)
    end),
    ok = on(Hub, barrel_quic_stream, withdraw, [echo]),
    fails(no_such_name, on(Device, barrel_quic_stream, open, [Peer, echo])).

%% The device's VM is gone before the hub has caught up.
small_writes_do_not_fill_a_mailbox(_) ->
    {Cluster, Hub, Device, Peer} = hub_and_device([read]),
    expose(Hub, read, fun(_, Stream) -> note(read_all(Stream)) end),
    Writer = on(Device, erlang, spawn, [fun() ->
        {ok, Stream} = open(Peer, read),
        note(open),
        guests:wait(),
        [begin ok = send(Stream, "a"), timer:sleep(1) end || _ <- lists:seq(1, 3000)],
        note(finish(Stream))
    end]),
    await_notes(Device, 1),
    Process = on(Hub, barrel_quic_guest_table, get, [{process, harness:key(Device)}]),
    ok = on(Hub, sys, suspend, [Process]),
    on(Device, erlang, send, [Writer, go]),
    harness:eventually(fun() -> notes(Device) =:= [open, ok] end, 60000),
    ?assertMatch({_, Length} when Length < 1100, on(Hub, erlang, process_info, [Process, message_queue_len])),
    barrel_quic_cluster:stop_node(Cluster, Device),
    ok = on(Hub, sys, resume, [Process]),
    ?assertEqual([{binary:copy(<<"a">>, 3000), eof}], await_notes(Hub, 1)).
