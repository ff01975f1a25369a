%% Measures the most memory that one key, and one link, can make a VM hold, against the bounds in docs/handlers.md.
%% The bounds are for resident memory: erlang:memory/0 also counts the untouched part of each handler's heap.
%% The test peer is the link's dialler in one group, and its acceptor in the other. Each case prints its figures.
-module(guest_memory_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [on/4]).
-import(greedy_SUITE, [times/2, buffered/1]).
-import(test_guest, [write/2, fill/2]).

-define(MIB, (1 bsl 20)).
-define(PER_KEY, (110 * ?MIB)).
-define(PER_LINK, (18 * ?MIB)).
-define(NAMES, [size, hang, large, deaf, flood]).

suite() -> [{timetrap, {minutes, 3}}].

all() -> [{group, dialler}, {group, acceptor}].

groups() ->
    Both = [withheld_bodies, bodies_that_grow_when_decoded, unread_results, unread_streams, withheld_results, gaps],
    [{dialler, [], Both ++ [gaps_on_a_long_path, gaps_on_many_links]}, {acceptor, [], Both}].

init_per_group(Role, Config) -> [{role, Role} | Config].
end_per_group(_Role, _Config) -> ok.

%% Returns a VM, and a peer that has a link to it.
start(Config, Latency) ->
    {_, [Node]} = harness:cluster(1),
    greedy_SUITE:furnish(Node),
    test_guest:grant(Node, 1, ?NAMES),
    case {proplists:get_value(role, Config), Latency} of
        {dialler, 0} ->
            {Node, test_guest:link(Node, 1)};
        {dialler, _} ->
            {Node, link_from_afar(Node, 1, Latency)};
        {acceptor, 0} ->
            #{key := Key, port := Port} = Peer = test_guest:listen(#{}),
            on(Node, erlang, spawn, [barrel_quic_rpc, call, [{Key, {{127, 0, 0, 1}, Port}}, echo, 1, 20000]]),
            test_guest:accept(Peer),
            {Stream, call, _, Body} = test_guest:accept_request(Peer),
            test_guest:reply(Stream, Body),
            {Node, Peer}
    end.

link_from_afar(Node, Seed, Latency) ->
    {_, Port} = bad_path:to(Node, #{latency => Latency}),
    test_guest:link(Node, Seed, #{to => Port, burst => 64 * ?MIB}).

stays_within(Bound, Config, Load) ->
    stays_within(Bound, Config, 0, Load).

stays_within(Bound, Config, Latency, Load) ->
    {Node, Peer} = start(Config, Latency),
    ok = test_guest:ping(Peer),
    %% This resets the peak of the resident set; see proc(5).
    ok = file:write_file("/proc/" ++ on(Node, os, getpid, []) ++ "/clear_refs", "5"),
    Before = greedy_SUITE:usage(Node),
    Detail = Load(Node, Peer),
    #{peak_rss := Peak, erlang := Erlang} = greedy_SUITE:growth(Node, Before),
    ct:pal("Peak resident growth ~.1f MiB, Erlang's growth ~.1f MiB: ~w", [Peak / ?MIB, Erlang / ?MIB, Detail]),
    ?assert(Peak =< Bound, {Peak, Bound}).

fills_the_budget(Config, Load) ->
    stays_within(?PER_KEY + ?PER_LINK, Config, fun(Node, Peer) ->
        Load(Node, Peer),
        ok = test_guest:ping(Peer),
        ?assert(buffered(Node) > 20 * ?MIB, buffered(Node)),
        #{budget_mib => buffered(Node) div ?MIB}
    end).

%%% One key

withheld_bodies(Config) ->
    fills_the_budget(Config, fun(_, Peer) -> greedy_SUITE:withhold_last_bytes(Peer, 128) end).

%% Each body is a list of small integers, which takes 8 times as much memory once it is decoded.
bodies_that_grow_when_decoded(Config) ->
    Count = (?MIB - 8) div 2,
    Body = [<<131, 108, Count:32>>, binary:copy(<<97, 1>>, Count), 106],
    fills_the_budget(Config, fun(_, Peer) ->
        times(16, fun() -> write(test_guest:request(Peer, call, hang, iolist_size(Body)), Body) end),
        greedy_SUITE:withhold_last_bytes(Peer, 16)
    end).

unread_results(Config) ->
    fills_the_budget(Config, fun(_, Peer) -> greedy_SUITE:leave_results_unread(Peer, 128) end).

unread_streams(Config) ->
    fills_the_budget(Config, fun(_, Peer) ->
        [begin test_guest:credit(Stream, 16#ffffffff), fill(Stream, 65536) end
         || Stream <- times(64, fun() -> test_guest:open_stream(Peer, flood) end)],
        greedy_SUITE:withhold_last_bytes(Peer, 64)
    end).

%% The VM makes the calls, and each result lacks its last byte.
withheld_results(Config) ->
    fills_the_budget(Config, fun(Node, #{key := Key} = Peer) ->
        times(128, fun() ->
            on(Node, erlang, spawn, [barrel_quic_rpc, call, [Key, echo, 1, 170000]]),
            {Stream, call, _, _} = test_guest:accept_request(Peer),
            ok = write(Stream, <<6:16, 0, 0, ?MIB:32>>),
            test_guest:fill(Stream, ?MIB - 1, 20000)
        end)
    end).

%%% One link

%% The pieces are about as large as they can be, if their number is to reach its limit within the receive window.
gaps(Config) ->
    stays_within(?PER_LINK, Config, fun(Node, Peer) -> leave_gaps(Node, Peer, 40) end).

%% A long round trip earns the largest receive window.
gaps_on_a_long_path(Config) ->
    stays_within(?PER_LINK, Config, 50, fun(Node, Peer) -> leave_gaps(Node, Peer, 80) end).

%% One link can reuse memory that the VM has freed earlier, so several links give a truer figure for each.
gaps_on_many_links(Config) ->
    stays_within(6 * ?PER_LINK, Config, fun(Node, _) ->
        [begin
             test_guest:grant(Node, Seed, ?NAMES),
             Peer = link_from_afar(Node, Seed, 50),
             ?assertEqual(73000, send_pieces(Peer, start_bodies(Peer), 90, 0, 73000)),
             ok = test_guest:ping(Peer)
         end || Seed <- lists:seq(2, 7)],
        #{links => 6}
    end).

start_bodies(Peer) ->
    Ids = [Id || {_, Id} <- times(16, fun() -> test_guest:request(Peer, call, size, ?MIB) end)],
    times(3, fun() -> ok = test_guest:ping(Peer) end),
    Ids.

%% Sends pieces a byte apart, in 16 bodies, until the VM refuses the link for having too many.
leave_gaps(Node, Peer, Size) ->
    Pieces = send_pieces(Peer, start_bodies(Peer), Size, 0, infinity),
    harness:eventually(fun() ->
        [#{reason := unexpected_message, detail := Detail}] = on(Node, barrel_quic_nif, recent_refusals, []),
        harness:contains("more gaps", Detail)
    end),
    #{pieces => Pieces}.

%% Each packet has 8 STREAM frames with an offset and a length (RFC 9000 §19.8).
send_pieces(_Peer, _Ids, _Size, Limit, Limit) ->
    Limit;
send_pieces(Peer, Ids, Size, Sent, Limit) ->
    Frames = [<<16#0e, 1:2, (lists:nth(1 + Piece rem 16, Ids)):14, 2:2, (100 + (Size + 1) * (Piece div 16)):30,
                1:2, Size:14, 0:Size/unit:8>> || Piece <- lists:seq(Sent, Sent + 7)],
    case test_peer:ask(Peer, [frames, test_peer:hex(Frames)]) of
        ok -> send_pieces(Peer, Ids, Size, Sent + 8, Limit);
        _BlockedOrClosed -> Sent
    end.
