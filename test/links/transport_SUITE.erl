%% Which transport a link takes when a firewall or a tunnel is in the way, and how a link moves between UDP and TCP.
%% The dialler and the acceptor each have a network namespace. Most cases run once for a dist link and once for a
%% guest link. With net_ticktime at a minute, no nodedown that the harness waits for can come from a missed tick.
-module(transport_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [on/2, on/4, eventually/1, eventually/2, contains/2]).

-record(pair, {kind :: dist | guest,
               cluster :: barrel_quic_cluster:cluster(),
               dialler :: atom(),
               acceptor :: node(),
               %% The namespaces of the dialler and of the acceptor.
               near :: port(),
               far :: port(),
               has_fallen_back = false :: boolean()}).

-define(DROP_UDP, "meta l4proto udp drop").
-define(REFUSE_UDP, "meta l4proto udp reject").
%% Matches the TCP segment with which a dialler asks for a link.
-define(GREETING, "meta l4proto tcp @ih,0,48 0x000542514c54").
-define(COUNT_GREETINGS, ?GREETING " counter").
%% This is more than twice the time that a link takes to fall back, in milliseconds.
-define(LONG_STALL, 4000).
%% Many VMs share the cores, so none may spin while it waits.
-define(SMALL_VM, ["+S", "2", "+sbwt", "none", "+sbwtdcpu", "none", "+sbwtdio", "none"]).

suite() -> [{timetrap, {minutes, 3}}].

all() -> [{group, dist}, {group, guest}].

groups() ->
    Alone = [where_udp_works_tcp_is_not_tried, a_new_source_port_cures_a_black_holed_flow],
    Dials = [tcp_is_used_where_udp_is_dropped, tcp_is_used_where_udp_is_refused,
             tcp_is_used_where_the_diallers_mtu_is_too_small, tcp_is_used_where_the_acceptors_mtu_is_too_small,
             tcp_is_used_where_large_datagrams_vanish, one_forwarded_port_is_enough,
             a_confined_listener_is_closed_to_other_hosts, a_confined_dial_takes_no_other_way],
    Live = [a_link_falls_back_and_returns, a_link_falls_back_when_udp_is_refused,
            a_link_falls_back_when_the_mtu_shrinks, a_link_that_has_fallen_back_outlives_a_reset,
            a_paused_peer_causes_no_fallback, a_dialler_can_insist_on_udp, an_acceptor_can_insist_on_udp,
            a_stop_is_told_over_tcp, a_stop_is_told_after_a_fallback, a_kill_is_found_over_tcp,
            a_kill_is_found_after_a_fallback, a_revocation_is_told_over_tcp, a_revocation_is_told_after_a_fallback],
    [{dist, [], Alone ++ [{dist_dials, [parallel], [check_ip_applies_over_tcp | Dials]},
                          {dist_links, [parallel], [a_lifeline_is_as_busy_as_the_ticks | Live]}]},
     {guest, [], Alone ++ [{guest_dials, [parallel], [check_ip_applies_to_guests | Dials]},
                           {guest_links, [parallel], Live}]}].

init_per_suite(Config) -> netns:or_skip(Config).
end_per_suite(_Config) -> ok.

init_per_group(Kind, Config) when Kind =:= dist; Kind =:= guest -> [{kind, Kind} | Config];
init_per_group(_Group, Config) -> Config.

end_per_group(_Group, _Config) -> ok.

%%% Dialling

where_udp_works_tcp_is_not_tried(Config) ->
    on_a_prompt_pair(Config, fun(#pair{far = Far} = Pair) ->
        netns:filter(Far, [{input, ?COUNT_GREETINGS}]),
        ?assertEqual(ok, dial(Pair)),
        await_lifeline(Pair),
        ?assertEqual({[udp, udp], 0, []}, {transports(Pair), counted(Far), warnings(Pair)})
    end).

tcp_is_used_where_udp_is_dropped(Config) ->
    #pair{far = Far} = Pair = pair(Config),
    netns:filter(Far, [{input, ?DROP_UDP}, {input, ?COUNT_GREETINGS}]),
    links_over_tcp(Pair),
    ?assertNotEqual(0, counted(Far)).

tcp_is_used_where_udp_is_refused(Config) ->
    #pair{far = Far} = Pair = pair(Config),
    netns:filter(Far, [{input, ?REFUSE_UDP}]),
    links_over_tcp(Pair).

tcp_is_used_where_the_diallers_mtu_is_too_small(Config) ->
    #pair{near = Near} = Pair = pair(Config),
    netns:sh(Near, "ip link set eth0 mtu 1100"),
    links_over_tcp(Pair).

%% The dialler's first flight crosses the veth pair as one GSO batch, so only the answer is too large.
tcp_is_used_where_the_acceptors_mtu_is_too_small(Config) ->
    #pair{far = Far} = Pair = pair(Config),
    netns:sh(Far, "ip link set eth0 mtu 1100"),
    links_over_tcp(Pair).

tcp_is_used_where_large_datagrams_vanish(Config) ->
    #pair{near = Near} = Pair = pair(Config),
    netns:filter(Near, [{input, "udp length > 1100 drop"}]),
    links_over_tcp(Pair).

links_over_tcp(Pair) ->
    timed("the dial", fun() -> ?assertEqual(ok, dial(Pair), harness:logs(Pair#pair.acceptor)) end),
    ?assertEqual([tcp, tcp], transports(Pair)),
    with_traffic(Pair, fun() -> echo(Pair, 1 bsl 20) end),
    warned_once(Pair, "runs over TCP").

%% As with `ssh -L', the dialler knows only a TCP port on its own loopback address.
one_forwarded_port_is_enough(Config) ->
    #pair{dialler = Dialler, acceptor = Acceptor, far = Far} = Pair = pair(Config),
    netns:filter(Far, [{input, ?DROP_UDP}]),
    Port = on(Dialler, ?MODULE, forward, [{10, 77, 0, 2}, harness:port(Acceptor)]),
    dial_at(Pair, {{127, 0, 0, 1}, Port}),
    ?assertEqual(ok, dial(Pair)),
    ?assertMatch(#{transport := tcp, address := {{127, 0, 0, 1}, Port}}, link_at(Pair, Dialler)),
    with_traffic(Pair, fun() -> echo(Pair, 8 bsl 20) end).

check_ip_applies_over_tcp(Config) ->
    #pair{dialler = Dialler, acceptor = Acceptor, near = Near, far = Far} = Pair =
        pair(Config, #{options => #{transport => tcp}}, #{args => kernel(check_ip, true)}),
    netns:sh(Far, "ip route add default dev eth0"),
    netns:sh(Near, "ip address add 10.78.0.1/32 dev eth0; ip route add 10.77.0.2 dev eth0 src 10.78.0.1"),
    contains("check_ip is set", maps:get(detail, harness:refused_both(Dialler, Acceptor, Acceptor, not_allowed))),
    netns:sh(Near, "ip route delete 10.77.0.2"),
    ?assertEqual(ok, dial(Pair)),
    ?assertEqual([tcp, tcp], transports(Pair)).

check_ip_applies_to_guests(Config) ->
    lists:foreach(fun(Transport) ->
        #pair{dialler = Device, acceptor = Hub, near = Near, far = Far} = Pair =
            pair(Config, #{options => #{transport => Transport}}, #{args => kernel(check_ip, true)}),
        guests:new_log(Hub),
        guests:expose(Hub, echo, fun(_Caller, Bytes) -> guests:note(served), Bytes end),
        netns:sh(Far, "ip route add default dev eth0"),
        netns:sh(Near, "ip address add 10.78.0.1/32 dev eth0; ip route add 10.77.0.2 dev eth0 src 10.78.0.1"),
        {ok, GuestPort} = on(Hub, barrel_quic_rpc, listen, [0]),
        [begin
             dial_at(Pair, {{10, 77, 0, 2}, Port}),
             guests:fails(not_admitted, "not_allowed", on(Device, fun() -> call(<<>>) end))
         end || Port <- [harness:port(Hub), GuestPort]],
        contains("check_ip is set", harness:logged(Hub, #{what => refused, reason => not_allowed, guest => true})),
        ?assertEqual([], guests:notes(Hub)),
        netns:sh(Near, "ip route delete 10.77.0.2"),
        ?assertEqual({ok, <<>>}, on(Device, fun() -> call(<<>>) end)),
        ?assertMatch([#{transport := Transport}], guests:await_links(Hub, 1))
    end, [udp, tcp]).

%% A forwarded port on the acceptor's own host still leads to the listener.
a_confined_listener_is_closed_to_other_hosts(Config) ->
    lists:foreach(fun(Option) ->
        #pair{acceptor = Acceptor} = Pair =
            pair(Config, #{options => #{transport => tcp}}, #{args => kernel(inet_dist_listen_options, [Option])}),
        dial_at(Pair, {{10, 77, 0, 2}, harness:port(Acceptor)}),
        dial_fails(Pair, "over TCP, the port is closed"),
        dial_at(Pair, {{10, 77, 0, 2}, on(Acceptor, ?MODULE, forward, [{127, 0, 0, 1}, harness:port(Acceptor)])}),
        eventually(fun() -> ?assertEqual(ok, dial(Pair)) end),
        stop(Pair)
    end, [{ip, {127, 0, 0, 1}}, {bind_to_device, <<"lo">>}]).

%% The dialler's host has two addresses, and a second device that leads nowhere.
a_confined_dial_takes_no_other_way(Config) ->
    Confined = fun(Option) ->
        Pair = pair(Config, #{options => #{transport => tcp}, args => kernel(inet_dist_connect_options, [Option])}, #{},
                    "ip address add 10.77.0.7/24 dev eth0; ip link add other type veth peer name nowhere"),
        netns:filter(Pair#pair.far, [{input, "ip saddr 10.77.0.1 counter"}]),
        Pair
    end,
    ByAddress = Confined({ifaddr, {10, 77, 0, 7}}),
    ?assertEqual(ok, dial(ByAddress)),
    ?assertMatch(#{transport := tcp, address := {{10, 77, 0, 7}, _}}, link_at(ByAddress, ByAddress#pair.acceptor)),
    ByDevice = Confined({bind_to_device, <<"other">>}),
    dial_fails(ByDevice, "over TCP, the connection failed"),
    ?assertEqual([0, 0], [counted(Far) || #pair{far = Far} <- [ByAddress, ByDevice]]).

%%% Live links

a_link_falls_back_and_returns(Config) ->
    #pair{near = Near, far = Far} = Pair = link_over_udp(pair(Config)),
    Outage = fun({Title, Hosts, Rule}) ->
        [netns:filter(Host, [{input, Rule}]) || Host <- Hosts],
        timed(["a call while UDP is ", Title], fun() -> echo(Pair, 10) end),
        await_transport(Pair, tcp),
        echo(Pair, 1 bsl 20),
        [netns:filter(Host, []) || Host <- Hosts],
        timed("the return to UDP", fun() -> await_transport(Pair, udp) end),
        echo(Pair, 1 bsl 20)
    end,
    with_traffic(Pair, fun() ->
        lists:foreach(Outage, [{"dropped on its way to the acceptor", [Far], ?DROP_UDP},
                               {"dropped on its way to the dialler", [Near], ?DROP_UDP},
                               {"dropped both ways", [Near, Far], ?DROP_UDP}])
    end),
    warned_once(Pair, "has fallen back to TCP").

%% The ICMP errors are the same as those for a peer that has died.
a_link_falls_back_when_udp_is_refused(Config) ->
    #pair{near = Near, far = Far} = Pair = link_over_udp(pair(Config)),
    with_traffic(Pair, fun() ->
        [netns:filter(Host, [{input, ?REFUSE_UDP}]) || Host <- [Near, Far]],
        timed("a call", fun() -> echo(Pair, 10) end),
        await_transport(Pair, tcp)
    end).

%% Small datagrams, such as probes and acknowledgements, still pass.
a_link_falls_back_when_the_mtu_shrinks(Config) ->
    #pair{near = Near, far = Far} = Pair = link_over_udp(pair(Config)),
    with_traffic(Pair, fun() ->
        [netns:filter(Host, [{input, "udp length > 1100 drop"}]) || Host <- [Near, Far]],
        timed("a call", fun() -> echo(Pair, 10000) end),
        await_transport(Pair, tcp)
    end).

a_new_source_port_cures_a_black_holed_flow(Config) ->
    on_a_prompt_pair(Config, fun(#pair{acceptor = Acceptor, far = Far} = Pair) ->
        #{address := {_, Old}} = link_at(link_over_udp(Pair), Acceptor),
        with_traffic(Pair, fun() ->
            netns:filter(Far, [{input, ["udp sport ", integer_to_list(Old), " drop"]},
                               {output, ["udp dport ", integer_to_list(Old), " drop"]}]),
            timed("a call", fun() -> echo(Pair, 10) end)
        end),
        ?assertEqual({[udp, udp], []}, {transports(Pair), warnings(Pair)})
    end).

%% The firewall goes on resetting the old connection, so a call can succeed only over a new one.
a_link_that_has_fallen_back_outlives_a_reset(Config) ->
    #pair{dialler = Dialler, acceptor = Acceptor, near = Near, far = Far} = Pair = fall_back(pair(Config)),
    with_traffic(Pair, fun() ->
        {match, [Port]} = re:run(netns:sh(Near, "ss -Htn state established"), "10.77.0.1:(\\d+)",
                                 [{capture, [1], list}]),
        %% Each host must let the other's resets in. Otherwise the two rules together drop the connection in silence.
        Reset = fun(Field) -> {input, ["tcp ", Field, " ", Port, " tcp flags & rst == 0 reject with tcp reset"]} end,
        while_paused(Dialler, fun() -> while_paused(Acceptor, fun() ->
            netns:filter(Far, [{input, ?DROP_UDP}, Reset("sport")]),
            netns:filter(Near, [Reset("dport")])
        end) end),
        timed("a call", fun() -> echo(Pair, 1 bsl 20) end),
        await_transport(Pair, tcp)
    end).

a_paused_peer_causes_no_fallback(Config) ->
    Pair = link_over_udp(pair(Config)),
    with_traffic(Pair, fun() ->
        lists:foreach(fun(End) ->
            while_paused(End, fun() -> timer:sleep(?LONG_STALL) end),
            echo(Pair, 10),
            ?assertEqual([udp, udp], transports(Pair))
        end, ends(Pair))
    end),
    ?assertEqual([], warnings(Pair)).

%% A middlebox resets a connection that carries no data. Each end of this idle link ticks every 2 s, and TCP's own
%% keep-alives are not counted, because they do not have the flag PSH.
a_lifeline_is_as_busy_as_the_ticks(Config) ->
    Ticks = #{args => kernel(net_tickintensity, 30)},
    #pair{dialler = Dialler, acceptor = Acceptor, near = Near, far = Far} = link_over_udp(pair(Config, Ticks, Ticks)),
    KeepsUp = fun(From, Host, To) ->
        Sent = fun() -> {ok, Packets} = on(From, net_kernel, node_info, [To, out]), Packets end,
        Before = Sent(),
        netns:filter(Host, [{output, "tcp flags & psh == psh counter"}]),
        eventually(fun() -> timer:sleep(200), counted(Host) >= 3 end),
        ?assertMatch(Count when Count >= 1 andalso Count =< 5, Sent() - Before)
    end,
    while_paused(Acceptor, fun() -> KeepsUp(Dialler, Near, Acceptor) end),
    while_paused(Dialler, fun() -> KeepsUp(Acceptor, Far, Dialler) end).

a_dialler_can_insist_on_udp(Config) ->
    #pair{far = Far} = Pair = pair(Config, #{options => #{transport => udp}}, #{}),
    netns:filter(Far, [{input, ?REFUSE_UDP}, {input, "meta l4proto tcp counter"}]),
    dial_fails(Pair, case Pair#pair.kind of dist -> "connection_refused"; guest -> "nothing listens" end),
    ?assertEqual(0, counted(Far)),
    never_falls_back(Pair).

an_acceptor_can_insist_on_udp(Config) ->
    #pair{far = Far} = Pair = pair(Config, #{}, #{options => #{transport => udp}}),
    netns:filter(Far, [{input, ?REFUSE_UDP}]),
    dial_fails(Pair, "the peer takes no links over TCP"),
    never_falls_back(Pair).

never_falls_back(#pair{far = Far} = Pair) ->
    with_traffic(link_over_udp(Pair), fun() ->
        netns:filter(Far, [{input, ?DROP_UDP}]),
        timer:sleep(?LONG_STALL),
        ?assertEqual([udp, udp], transports(Pair)),
        netns:filter(Far, [])
    end),
    ?assertEqual([], warnings(Pair)).

%%% Endings

a_stop_is_told_over_tcp(Config) -> at_each_end(Config, fun link_over_tcp/1, fun stop_is_told/3).
a_stop_is_told_after_a_fallback(Config) -> at_each_end(Config, fun fall_back/1, fun stop_is_told/3).
a_kill_is_found_over_tcp(Config) -> at_each_end(Config, fun link_over_tcp/1, fun kill_is_found/3).
a_kill_is_found_after_a_fallback(Config) -> at_each_end(Config, fun fall_back/1, fun kill_is_found/3).
a_revocation_is_told_over_tcp(Config) -> revocation_is_told(link_over_tcp(pair(Config))).
a_revocation_is_told_after_a_fallback(Config) -> revocation_is_told(fall_back(pair(Config))).

%% Ends the dialler of one pair and the acceptor of another.
at_each_end(Config, Link, Check) ->
    lists:foreach(fun({Victim, Survivor}) ->
        Pair = Link(pair(Config)),
        Check(Pair, element(Victim, Pair), element(Survivor, Pair)),
        stop(Pair)
    end, [{#pair.dialler, #pair.acceptor}, {#pair.acceptor, #pair.dialler}]).

%% The victim halts as soon as ERTS has given the last message to the link. As over inet_tcp, no more is promised.
stop_is_told(#pair{kind = dist} = Pair, Victim, Survivor) ->
    on(Survivor, fun() -> register(sink, spawn(traffic, receiver, [])) end),
    on(Victim, erlang, spawn, [fun() ->
        Sent = fun() -> {ok, Packets} = net_kernel:node_info(Survivor, out), Packets end,
        Before = Sent(),
        [traffic:send({sink, Survivor}, Number, 20000) || Number <- lists:seq(1, 200)],
        eventually(fun() -> Sent() >= Before + 200 end),
        halt()
    end]),
    ?assertMatch(#{cause := peer_closed}, await_end(Pair, Survivor)),
    ?assertEqual(200, on(Survivor, traffic, count, [sink]));
stop_is_told(#pair{kind = guest, cluster = Cluster} = Pair, Victim, Survivor) ->
    ok = barrel_quic_cluster:stop_node(Cluster, Victim),
    ?assertMatch(#{reason := closed}, await_end(Pair, Survivor)).

kill_is_found(#pair{kind = Kind, cluster = Cluster, has_fallen_back = HasFallenBack} = Pair, Victim, Survivor) ->
    ok = barrel_quic_cluster:kill_node(Cluster, Victim),
    End = timed("finding the kill", fun() -> await_end(Pair, Survivor) end),
    case {Kind, HasFallenBack} of
        {dist, _} -> ?assertMatch(#{reason := connection_closed, cause := peer_gone}, End);
        {guest, false} -> ?assertMatch(#{reason := closed}, End);
        {guest, true} -> ?assertMatch(#{reason := connection_refused}, End)
    end.

revocation_is_told(#pair{kind = Kind, cluster = Cluster, dialler = Dialler, acceptor = Acceptor} = Pair) ->
    test_ca:revoke(barrel_quic_cluster:ca_dir(Cluster), Acceptor, Dialler),
    Key = case Kind of dist -> cause; guest -> reason end,
    [?assertMatch(#{Key := revoked}, await_end(Pair, End)) || End <- ends(Pair)].

await_end(#pair{kind = dist}, At) -> guests:event(At, link_down);
await_end(#pair{kind = guest}, At) -> guests:event(At, guest_down).

%%% Pairs

pair(Config) ->
    pair(Config, #{}, #{}).

pair(Config, DiallerSpec, AcceptorSpec) ->
    pair(Config, DiallerSpec, AcceptorSpec, "true").

%% Starts two VMs that are not linked yet. `Prepare' runs on the dialler's host first.
pair(Config, DiallerSpec, AcceptorSpec, Prepare) ->
    {_, [{Near, _} = NearHost, {Far, _} = FarHost]} = netns:lan(2),
    netns:sh(Near, Prepare),
    {Cluster, [Acceptor]} = harness:cluster([spec(FarHost, AcceptorSpec)], #{trust => ca}),
    Kind = proplists:get_value(kind, Config),
    Dialler = add_dialler(Kind, Cluster, Acceptor, spec(NearHost, DiallerSpec)),
    #pair{kind = Kind, cluster = Cluster, dialler = Dialler, acceptor = Acceptor, near = Near, far = Far}.

spec({Namespace, Address}, Spec) ->
    #{host => Address, exec => netns:exec(Namespace, "erl"), args => ?SMALL_VM ++ maps:get(args, Spec, []),
      options => maps:put(listen_address, undefined, maps:get(options, Spec, #{}))}.

add_dialler(dist, Cluster, Acceptor, Spec) ->
    Node = harness:add(Cluster, Spec),
    [on(At, persistent_term, put, [?MODULE, {dist, Other}]) || {At, Other} <- [{Node, Acceptor}, {Acceptor, Node}]],
    Node;
add_dialler(guest, Cluster, Hub, Spec) ->
    Device = harness:guest(Cluster, maps:remove(host, Spec#{grants => [echo, numbered]})),
    ok = on(Device, barrel_quic, grant, [harness:key(Hub), [numbered]]),
    guests:expose(Hub, echo, fun(_Caller, Bytes) -> Bytes end, #{max_size => 16 bsl 20}),
    [begin
         ok = on(At, barrel_quic_stream, expose, [numbered, fun(_Caller, Stream) -> unpack(Stream, <<>>) end]),
         on(At, persistent_term, put, [?MODULE, {guest, Other}])
     end || {At, Other} <- [{Device, barrel_quic_cluster:peer(Cluster, Hub)}, {Hub, harness:key(Device)}]],
    Device.

kernel(Key, Value) -> ["-kernel", atom_to_list(Key), lists:flatten(io_lib:write(Value))].

ends(#pair{dialler = Dialler, acceptor = Acceptor}) -> [Dialler, Acceptor].

stop(#pair{cluster = Cluster}) -> barrel_quic_cluster:stop(Cluster).

%% A VM that the machine holds up for 350 ms looks like a path that loses UDP, and its peer rightly turns to
%% TCP. So a check that TCP is not used gets a new pair if it fails, for as long as the harness has patience.
on_a_prompt_pair(Config, Check) ->
    eventually(fun() ->
        Pair = pair(Config),
        try Check(Pair) after stop(Pair) end
    end).

while_paused(Node, Fun) ->
    OsPid = on(Node, os, getpid, []),
    harness:signal("STOP", OsPid),
    try Fun() after harness:signal("CONT", OsPid) end.

%%% Links

%% Returns the text that says why there is no link, or `ok'. After `ok', both ends note their events.
dial(Pair) ->
    case connect(Pair) of
        ok -> lists:foreach(fun(End) -> guests:new_log(End), guests:subscribe(End) end, ends(Pair));
        Why -> Why
    end.

connect(#pair{kind = dist, dialler = Dialler, acceptor = Acceptor}) ->
    case harness:ping(Dialler, Acceptor) of
        pong -> ok;
        pang ->
            #{reason := Reason, detail := Detail} = on(Dialler, barrel_quic, last_error, [Acceptor]),
            [atom_to_list(Reason), ": ", Detail]
    end;
connect(#pair{kind = guest, dialler = Dialler, acceptor = Acceptor}) ->
    case on(Dialler, fun() -> call(<<>>) end) of
        {ok, <<>>} -> guests:await_links(Acceptor, 1), ok;
        Error -> barrel_quic_rpc:format_error(Error)
    end.

dial_fails(Pair, Words) ->
    Outcome = dial(Pair),
    ?assertNotEqual(ok, Outcome),
    contains(Words, Outcome).

dial_at(#pair{kind = dist, dialler = Dialler, acceptor = Acceptor}, Address) ->
    ok = on(Dialler, barrel_quic, add_address, [Acceptor, Address]);
dial_at(#pair{kind = guest, dialler = Dialler, acceptor = Acceptor}, Address) ->
    on(Dialler, persistent_term, put, [?MODULE, {guest, {harness:key(Acceptor), Address}}]).

%% A link over TCP is refused during the dial, so that it cannot win the race on a busy machine.
link_over_udp(#pair{far = Far} = Pair) ->
    netns:filter(Far, [{input, ?GREETING " reject with tcp reset"}]),
    eventually(fun() -> ?assertEqual(ok, dial(Pair)) end),
    netns:filter(Far, []),
    await_lifeline(Pair),
    Pair.

link_over_tcp(#pair{far = Far} = Pair) ->
    netns:filter(Far, [{input, ?DROP_UDP}]),
    ?assertEqual(ok, dial(Pair)),
    ?assertEqual([tcp, tcp], transports(Pair)),
    Pair.

fall_back(#pair{far = Far} = Pair) ->
    link_over_udp(Pair),
    netns:filter(Far, [{input, ?DROP_UDP}]),
    echo(Pair, 10),
    await_transport(Pair, tcp),
    Pair#pair{has_fallen_back = true}.

await_lifeline(#pair{kind = dist, dialler = Dialler, acceptor = Acceptor}) ->
    harness:lifelines(Dialler, Acceptor, true);
await_lifeline(#pair{kind = guest}) ->
    ok.

link_at(#pair{kind = Kind}, End) ->
    [Link] = on(End, barrel_quic, case Kind of dist -> peers; guest -> guests end, []),
    Link.

transports(Pair) ->
    [maps:get(transport, link_at(Pair, End)) || End <- ends(Pair)].

await_transport(Pair, Transport) ->
    eventually(fun() -> timer:sleep(50), ?assertEqual([Transport, Transport], transports(Pair)) end, 60000).

warnings(Pair) ->
    [Text || End <- ends(Pair), {#{what := warning}, Text} <- harness:logs(End)].

warned_once(#pair{dialler = Dialler, acceptor = Acceptor} = Pair, Words) ->
    Text = harness:warned(Dialler, Words),
    contains(lists:concat(["udp dport ", harness:port(Acceptor), " accept"]), Text),
    ?assertEqual([Text], warnings(Pair)).

%% The number of packets that the host's one counting rule has matched.
counted(Host) ->
    {match, [Count]} = re:run(netns:sh(Host, "nft list ruleset"), "packets (\\d+)", [{capture, [1], binary}]),
    binary_to_integer(Count).

timed(What, Fun) ->
    {Time, Result} = timer:tc(Fun),
    ct:log("~s took ~b ms", [What, Time div 1000]),
    Result.

%%% Traffic

echo(#pair{dialler = Dialler} = Pair, Size) ->
    Outcome = on(Dialler, fun() ->
        Bytes = rand:bytes(Size),
        case call(Bytes) of {ok, Bytes} -> same; Other -> Other end
    end),
    ?assertEqual({same, []}, {Outcome, endings(Pair)}).

%% Numbered messages flow both ways while the fun runs. All of them must arrive in order, and no link may end.
with_traffic(#pair{dialler = Dialler, acceptor = Acceptor} = Pair, Fun) ->
    [on(End, fun() -> register(sink, spawn(traffic, receiver, [])) end) || End <- ends(Pair)],
    [on(End, fun() -> register(source, spawn(fun() -> source(outlet(), 1) end)) end) || End <- ends(Pair)],
    [eventually(fun() -> on(End, traffic, count, [sink]) > 0 end) || End <- ends(Pair)],
    Fun(),
    [begin
         Sent = on(From, fun() -> source ! {stop, self()}, receive {sent, Count} -> Count end end),
         eventually(fun() -> ?assertEqual(Sent, on(To, traffic, count, [sink])) end)
     end || {From, To} <- [{Dialler, Acceptor}, {Acceptor, Dialler}]],
    ?assertEqual([], endings(Pair)).

endings(Pair) ->
    [{End, maps:with([reason, cause, detail], Info)}
     || End <- ends(Pair), {Event, Info} <- guests:notes(End), Event =:= link_down orelse Event =:= guest_down].

%% The remaining functions run on the VMs. Each VM keeps the kind of its link and its peer in a persistent term.

call(Bytes) ->
    case persistent_term:get(?MODULE) of
        {dist, Node} -> {ok, erpc:call(Node, erlang, hd, [[Bytes]], 20000)};
        {guest, Peer} -> barrel_quic_rpc:call(Peer, echo, Bytes, #{timeout => 20000, max_size => 16 bsl 20})
    end.

source(Outlet, Number) ->
    traffic:send(Outlet, Number, element(Number rem 4 + 1, {0, 100, 1500, 9000})),
    receive {stop, From} -> From ! {sent, Number} after 25 -> source(Outlet, Number + 1) end.

%% Returns a destination whose messages reach the peer's sink. On a guest link, they travel in one stream.
outlet() ->
    case persistent_term:get(?MODULE) of
        {dist, Node} ->
            {sink, Node};
        {guest, Peer} ->
            spawn(fun() -> {ok, Stream} = barrel_quic_stream:open(Peer, numbered, 20000), pack(Stream) end)
    end.

pack(Stream) ->
    Bytes = receive {_Number, _Checksum, _Payload} = Message -> term_to_binary(Message) end,
    ok = barrel_quic_stream:send(Stream, [<<(byte_size(Bytes)):32>>, Bytes]),
    pack(Stream).

unpack(Stream, <<Size:32, Bytes:Size/binary, Rest/binary>>) ->
    sink ! binary_to_term(Bytes),
    unpack(Stream, Rest);
unpack(Stream, Start) ->
    case barrel_quic_stream:recv(Stream, infinity) of
        {ok, More} -> unpack(Stream, <<Start/binary, More/binary>>);
        _End -> ok
    end.

%% Opens a TCP port that forwards one connection to this address. Returns the port's number.
forward(Ip, Port) ->
    Caller = self(),
    Relay = spawn(fun() ->
        {ok, Listener} = gen_tcp:listen(0, [binary, {nodelay, true}]),
        Caller ! {self(), inet:port(Listener)},
        {ok, Front} = gen_tcp:accept(Listener),
        {ok, Back} = gen_tcp:connect(Ip, Port, [binary, {nodelay, true}]),
        relay(#{Front => Back, Back => Front})
    end),
    receive {Relay, {ok, Number}} -> Number end.

relay(Ways) ->
    receive
        {tcp, From, Bytes} -> ok = gen_tcp:send(maps:get(From, Ways), Bytes), relay(Ways);
        {tcp_closed, _} -> ok
    end.
