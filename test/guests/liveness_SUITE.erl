%% The options for a guest link's keep-alives, and the end of a link whose peer has stopped. The simulator has the
%% cases that take longer.
-module(liveness_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [on/4, contains/2, eventually/1]).
-import(guests, [expose/3, expose/4, call/4, fails/2, await_links/2]).

suite() -> [{timetrap, {minutes, 2}}].

all() ->
    [bad_values_are_refused, a_hub_obeys_its_own_limit_and_the_device_says_so_once,
     a_new_link_frees_the_slot_of_a_dead_one].

echo(_Caller, Args) -> Args.

hub_and_device(HubOptions, DeviceOptions) ->
    {Cluster, [Hub]} = harness:cluster(1, #{options => HubOptions}),
    Device = harness:guest(Cluster, DeviceOptions#{grants => [echo, hold]}),
    expose(Hub, echo, fun echo/2),
    {Cluster, Hub, Device, barrel_quic_cluster:peer(Cluster, Hub)}.

while_paused(Vm, Fun) ->
    OsPid = on(Vm, os, getpid, []),
    {0, _} = harness:run("kill", ["-STOP", OsPid], []),
    try Fun() after {0, _} = harness:run("kill", ["-CONT", OsPid], []) end.

warnings(Vm) ->
    [Text || {_, Text} <- harness:logs(Vm), string:find(Text, "guest_keep_alive") =/= nomatch].

bad_values_are_refused(_) ->
    {_, _, Device, Peer} = hub_and_device(#{}, #{}),
    Call = fun(KeepAlive, Timeout) ->
        true = on(Device, os, putenv, ["BARREL_QUIC_GUEST_KEEP_ALIVE", KeepAlive]),
        true = on(Device, os, putenv, ["BARREL_QUIC_GUEST_IDLE_TIMEOUT", Timeout]),
        call(Device, Peer, echo, 1)
    end,
    [contains(Words, barrel_quic_rpc:format_error(Call(KeepAlive, Timeout)))
     || {KeepAlive, Timeout, Words} <- [{"300", "30000", "BARREL_QUIC_GUEST_KEEP_ALIVE"},
                                        {"1000", "120", "BARREL_QUIC_GUEST_IDLE_TIMEOUT"},
                                        {"300000", "120000", "set it to at least 304000"},
                                        {"3000", "5999", "set it to at least 6000"}]],
    ?assertEqual({ok, 1}, Call("300000", "304000")),
    ?assertEqual([], warnings(Device)).

%% Without the hub's limit, the link would outlast this case.
a_hub_obeys_its_own_limit_and_the_device_says_so_once(_) ->
    {_, Hub, Device, Peer} = hub_and_device(#{guest_idle_timeout => 4000}, #{options => #{guest_keep_alive => 300000}}),
    ?assertEqual({ok, 1}, call(Device, Peer, echo, 1)),
    harness:warned(Device, "a guest_keep_alive of 2000 ms and a guest_idle_timeout of 4000 ms"),
    while_paused(Device, fun() -> await_links(Hub, 0) end),
    await_links(Device, 0),
    ?assertEqual({ok, 2}, call(Device, Peer, echo, 2)),
    ?assertMatch({[_], []}, {warnings(Device), warnings(Hub)}).

a_new_link_frees_the_slot_of_a_dead_one(_) ->
    Options = #{guest_idle_timeout => 600000},
    {Cluster, Hub, Device, Peer} = hub_and_device(#{}, #{options => Options}),
    guests:new_log(Hub),
    expose(Hub, hold, fun(_, first) -> guests:note(held), guests:wait(); (_, Args) -> Args end, #{max_concurrent => 1}),
    _ = on(Device, erlang, spawn, [barrel_quic_rpc, call, [Peer, hold, first, 600000]]),
    guests:await_notes(Hub, 1),
    Twin = fun() -> harness:guest(Cluster, #{options => Options#{auth_key_dir => harness:key_dir(Device)}}) end,
    [Sibling, Successor] = [Twin(), Twin()],
    fails(overloaded, call(Sibling, Peer, hold, second)),
    while_paused(Device, fun() ->
        eventually(fun() -> ?assertEqual({ok, third}, call(Successor, Peer, hold, third)) end),
        await_links(Hub, 2)
    end).
