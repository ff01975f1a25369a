%% A guest link behind a balancer, on a long path, and on a device with two uplinks.
-module(paths_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [on/4, key/1, eventually/1]).
-import(guests, [expose/3, call/4, call/5]).

-define(LOOPBACK, {127, 0, 0, 1}).

suite() -> [{timetrap, {minutes, 2}}].

all() ->
    [a_guest_moves_on_to_the_replica_that_gets_its_flow, a_denial_is_shorter_than_its_query,
     a_long_path_gets_more_time_than_the_handshake_timeout, a_guest_that_stalls_its_handshake_is_dropped,
     a_link_follows_the_default_route].

answers_with(Hub, Answer) ->
    expose(Hub, echo, fun(_Caller, _Args) -> Answer end).

through_path(Hub, Habits) ->
    {Path, Port} = bad_path:to(Hub, Habits),
    {Path, {key(Hub), {?LOOPBACK, Port}}}.

%% The first hub can still reach the device, and keeps sending to it. The reason shows that the link has not merely
%% waited for its idle timeout.
a_guest_moves_on_to_the_replica_that_gets_its_flow(_) ->
    {Cluster, Hub, Device, _} = guests:hub_and_device([echo]),
    Replica = harness:guest(Cluster, #{options => #{auth_key_dir => harness:key_dir(Hub),
                                                    listen_address => "127.0.0.1"}}),
    answers_with(Hub, first),
    answers_with(Replica, second),
    {ok, Port} = on(Replica, barrel_quic_rpc, listen, [0]),
    {Path, Peer} = through_path(Hub, #{}),
    {ok, first} = call(Device, Peer, echo, 1),
    guests:subscribe(Device),
    bad_path:retarget(Path, Port),
    on(Hub, erlang, spawn, [barrel_quic_rpc, call, [key(Device), echo, 1]]),
    eventually(fun() -> ?assertEqual({ok, second}, call(Device, Peer, echo, 1)) end),
    ?assertMatch(#{reason := connection_refused}, guests:event(Device, guest_down)).

%% The node handles datagrams in order, so an answer to any of the first three would arrive before the denial.
a_denial_is_shorter_than_its_query(_) ->
    {_, [Hub]} = harness:cluster(1),
    {ok, Socket} = gen_udp:open(0, [binary, {ip, ?LOOPBACK}, {active, false}]),
    [ok = gen_udp:send(Socket, ?LOOPBACK, harness:port(Hub), <<64, Id:96, Text/binary>>)
     || {Id, Text} <- [{1, <<"barrel_quic no">>}, {2, <<"barrel_quic quer">>}, {3, <<"barrel_quic query!">>},
                       {4, <<"barrel_quic query">>}]],
    ?assertMatch({ok, {_, _, <<64, 4:96, "barrel_quic no">>}}, gen_udp:recv(Socket, 0, 20000)).

%% The dialler's handshake takes three round trips, and the acceptor's takes two. A round trip is 1 s here.
a_long_path_gets_more_time_than_the_handshake_timeout(_) ->
    Options = #{options => #{auth_handshake_timeout => 1900}},
    {Cluster, [Hub]} = harness:cluster(1, Options),
    Device = harness:guest(Cluster, Options#{grants => [echo]}),
    answers_with(Hub, answer),
    {_, Peer} = through_path(Hub, #{latency => 500}),
    ?assertEqual({ok, answer}, call(Device, Peer, echo, 1, 15000)).

a_guest_that_stalls_its_handshake_is_dropped(_) ->
    {_, Hub, Device, Peer} = guests:hub_and_device([echo], #{options => #{auth_handshake_timeout => 1000}}),
    answers_with(Hub, answer),
    Guest = test_guest:connect(Hub, 1, #{}),
    test_peer:withhold(Guest, response),
    test_peer:closed(Guest, handshake_timeout),
    eventually(fun() -> ?assertEqual({ok, answer}, call(Device, Peer, echo, 1)) end).

a_link_follows_the_default_route(_) ->
    case netns:is_available() of
        true -> follows_the_default_route();
        false -> netns:or_skip([])
    end.

%% Both uplinks work all the time, so no stall tells the link of the change.
follows_the_default_route() ->
    [Home, Cloud] = [netns:new(), netns:new()],
    [begin
         netns:cable({Home, Uplink}, {Cloud, Uplink}),
         netns:sh(Home, ["ip address add ", Net, ".1/24 dev ", Uplink, "; ip rule add from ", Net, ".1 table ", Table,
                         "; ip route add default via ", Net, ".2 table ", Table]),
         netns:sh(Cloud, ["ip address add ", Net, ".2/24 dev ", Uplink])
     end || {Uplink, Net, Table} <- [{"modem", "10.8.0", "8"}, {"wifi", "10.9.0", "9"}]],
    netns:sh(Cloud, "ip address add 10.7.0.1/32 dev lo"),
    netns:sh(Home, "ip route add default via 10.8.0.2"),
    {Cluster, []} = harness:cluster(0),
    [Hub, Device] = [harness:guest(Cluster, #{exec => netns:exec(Host, "erl")}) || Host <- [Cloud, Home]],
    ok = on(Hub, barrel_quic, grant, [key(Device), [echo]]),
    answers_with(Hub, answer),
    {ok, Port} = on(Hub, barrel_quic_rpc, listen, [0]),
    Peer = {key(Hub), {"10.7.0.1", Port}},
    {ok, answer} = call(Device, Peer, echo, 1),
    [#{link := Link, address := {{10, 8, 0, 1}, _}}] = on(Hub, barrel_quic, guests, []),
    guests:new_log(Device),
    guests:subscribe(Device),
    netns:sh(Home, "ip route replace default via 10.9.0.2"),
    case over_tcp:is_on() of
        true ->
            harness:contains("has changed its uplink", maps:get(detail, guests:event(Device, guest_down)));
        false ->
            eventually(fun() ->
                ?assertMatch([#{link := Link, address := {{10, 9, 0, 1}, _}}], on(Hub, barrel_quic, guests, []))
            end)
    end,
    ?assertEqual({ok, answer}, call(Device, Peer, echo, 1)),
    ?assertMatch([#{address := {{10, 9, 0, 1}, _}}], guests:await_links(Hub, 1)).
