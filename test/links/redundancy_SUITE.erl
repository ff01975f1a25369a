%% Copies of small packets, between real nodes on a long path.
-module(redundancy_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [on/2, on/4, ping/2, peer/2, eventually/1, stays_up/3]).

suite() -> [{timetrap, {minutes, 2}}].

all() -> [{group, at_once}].

groups() ->
    [{at_once, [parallel], [loss_starts_copies_which_are_counted, off_sends_none, always_waits_for_no_loss,
                            a_copy_stands_in_for_its_original]}].

%% Copies rest while the round trip is a quarter over its least, and a loss then is put down to a queue. So
%% the path is long beside a busy machine's delays, and has settled first.
linked(Options) ->
    {_, [A, B]} = harness:cluster(2, #{options => Options}),
    Path = bad_path:between(A, B, #{latency => 150}),
    ?assertEqual(pong, ping(A, B)),
    eventually(fun() -> call(A, B), max(maps:get(rtt_us, peer(A, B)), maps:get(rtt_us, peer(B, A))) < 350000 end),
    {A, B, Path}.

call(A, B) ->
    ?assertEqual(B, on(A, erpc, call, [B, erlang, node, []])).

copies(A, B) ->
    maps:get(copied_packets, peer(A, B)).

call_until_lost(A, B, Path) ->
    bad_path:set(Path, #{lose => 0.1}),
    eventually(fun() -> call(A, B), maps:get(lost_packets, peer(A, B)) > 0 end),
    bad_path:set(Path, #{lose => 0}).

loss_starts_copies_which_are_counted(_) ->
    {A, B, Path} = linked(#{}),
    [call(A, B) || _ <- lists:seq(1, 10)],
    ?assertEqual(0, copies(A, B) + copies(B, A)),
    call_until_lost(A, B, Path),
    eventually(fun() -> call(A, B), copies(A, B) >= 5 end),
    eventually(fun() ->
        #{copied_packets := Packets, copied_bytes := Bytes} = peer(A, B),
        ?assert(Bytes > 31 * Packets),
        #{links := #{B := #{copied_packets := Packets, copied_bytes := Bytes}}} = on(A, barrel_quic, metrics, []),
        Lines = string:split(iolist_to_binary(on(A, barrel_quic, metrics, [prometheus])), "\n", all),
        ?assertEqual([Packets, Bytes], [binary_to_integer(lists:last(string:split(Line, " ", all)))
                                        || <<"barrel_quic_link_copied_", _/binary>> = Line <- Lines])
    end).

off_sends_none(_) ->
    {A, B, Path} = linked(#{redundancy => off}),
    call_until_lost(A, B, Path),
    [call(A, B) || _ <- lists:seq(1, 20)],
    ?assertEqual(0, copies(A, B) + copies(B, A)).

always_waits_for_no_loss(_) ->
    {A, B, _} = linked(#{redundancy => always}),
    stays_up(A, B, fun() -> eventually(fun() -> call(A, B), min(copies(A, B), copies(B, A)) >= 10 end) end),
    ?assertMatch(#{lost_packets := 0}, peer(A, B)).

%% Each packet that comes for the first time is lost, so only copies get through.
a_copy_stands_in_for_its_original(_) ->
    {A, B, Path} = linked(#{redundancy => always}),
    eventually(fun() ->
        {OfA, OfB} = {copies(A, B), copies(B, A)},
        call(A, B),
        copies(A, B) > OfA andalso copies(B, A) > OfB
    end),
    bad_path:set(Path, #{originals => lost}),
    call(A, B),
    ?assertMatch(#{originals := Lost} when Lost >= 2, bad_path:counts(Path)).
