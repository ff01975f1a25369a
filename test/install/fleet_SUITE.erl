%% What takes too long for test/guests/paths_SUITE: a thousand guests, and a round trip of four seconds.
-module(fleet_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [on/2, on/4]).

-define(GUESTS, 1000).

suite() -> [{timetrap, {minutes, 3}}].

all() -> [a_thousand_guests_come_back_after_a_restart, a_call_is_answered_at_a_round_trip_of_four_seconds].

%% The test peer ignores ICMP and has no idle timeout, so each guest needs a stateless reset.
a_thousand_guests_come_back_after_a_restart(_) ->
    Port = harness:free_port(),
    {Cluster, [Hub]} = harness:cluster([#{options => #{listen_port => Port}}]),
    Keys = test_guest:held_keys(?GUESTS),
    on(Hub, fun() -> [ok = barrel_quic:grant(Key, [echo]) || Key <- Keys] end),
    Program = test_peer:open('hold-guests', #{to => test_peer:address(Port), count => ?GUESTS, redial => true}),
    Crowd = test_peer:await_ready(#{program => Program}),
    barrel_quic_cluster:kill_node(Cluster, Hub),
    barrel_quic_cluster:restart_node(Cluster, Hub),
    {Micros, _} = timer:tc(test_peer, await_ready, [Crowd]),
    ct:pal("~b guests were back ~b ms after the hub had started", [?GUESTS, Micros div 1000]),
    guests:await_links(Hub, ?GUESTS),
    test_peer:stop(Crowd).

a_call_is_answered_at_a_round_trip_of_four_seconds(_) ->
    {_, Hub, Device, {Key, _}} = guests:hub_and_device([echo]),
    guests:expose(Hub, echo, fun(_Caller, Args) -> Args end),
    {_, Port} = bad_path:to(Hub, #{latency => 2000}),
    Call = fun() -> guests:note(barrel_quic_rpc:call({Key, {"127.0.0.1", Port}}, echo, 1, 60000)) end,
    on(Device, erlang, spawn, [Call]),
    ?assertEqual({ok, 1}, harness:eventually(fun() -> hd(guests:notes(Device)) end, 60000)).
