%% A client lives through an outage that is longer than its link's idle timeout.
-module(offline_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [on/4, eventually/2]).

suite() -> [{timetrap, {minutes, 10}}].

all() -> [{group, transports}].

groups() -> [{transports, [parallel], [over_udp, over_tcp]}].

over_udp(_) -> a_long_outage_ends_the_link_and_is_logged_once(udp).
over_tcp(_) -> a_long_outage_ends_the_link_and_is_logged_once(tcp).

a_long_outage_ends_the_link_and_is_logged_once(Transport) ->
    {Cluster, [Hub]} = harness:cluster(1),
    Device = harness:guest(Cluster, #{grants => [echo], options => #{transport => Transport}}),
    guests:new_log(Device),
    client_SUITE:supervise(Device, [#{peer => barrel_quic_cluster:peer(Cluster, Hub), owner => owner}]),
    client_SUITE:await_up(Device, 1),
    ok = barrel_quic_cluster:split(Cluster, [[Device]]),
    eventually(fun() -> ?assertEqual([], on(Hub, barrel_quic, guests, [])) end, 240000),
    %% The link had been stable, so its loss begins a new outage, and only the failed dial is worth a warning.
    [Warning] = eventually(fun() -> [_ | _] = client_SUITE:client_warnings(Device) end, 240000),
    ?assertMatch([up, {down, {closed, _}}, {down, {unreachable, _}}], guests:notes(Device)),
    {down, {unreachable, Sentence}} = lists:last(guests:notes(Device)),
    harness:contains(Sentence, Warning),
    ok = barrel_quic_cluster:heal(Cluster),
    eventually(fun() -> ?assertMatch([_, _, _, up], guests:notes(Device)) end, 60000),
    ?assertEqual([Warning], client_SUITE:client_warnings(Device)).
