%% Nodes of each release, built from the history, in one cluster with today's.
-module(old_nodes_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [on/2, on/4, ping/2, eventually/1]).

-define(MODES, [tofu, strict, ca]).

suite() -> [{timetrap, {minutes, 5}}].

all() -> [{group, '0.1.0'}, {group, '0.2.0'}].

groups() ->
    Shared = [old_and_new_link_both_ways_in_every_mode, a_revocation_spreads_through_both, a_renewal_reaches_both,
              a_cluster_is_upgraded_and_taken_back_one_node_at_a_time, each_finds_that_the_other_was_killed,
              a_granted_key_opens_nothing_at_an_old_node, a_guest_certificate_opens_nothing_at_an_old_node,
              a_guest_certificate_lifts_no_revocation_at_an_old_node, an_old_node_starts_on_a_folder_with_grants,
              an_old_node_is_too_old_for_links_over_tcp],
    [{'0.1.0', [], Shared ++ [an_old_node_refuses_a_guest_and_goes_on]},
     {'0.2.0', [], Shared ++ [each_shuts_a_node_out_at_the_other, a_guest_and_a_hub_serve_each_other,
                              members_serve_each_other, a_guest_that_loses_its_right_is_told_so,
                              a_lifeline_carries_no_frames, an_old_hub_gets_casts_as_sends_and_takes_no_args,
                              an_old_guest_may_retry_at_a_draining_hub, the_command_calls_an_old_hub,
                              an_idle_guest_link_stays_up]}].

init_per_group(Group, Config) -> released:init_group(Group, Config).
end_per_group(_Group, _Config) -> ok.

init_per_testcase(Case, Config) when Case =:= an_old_node_is_too_old_for_links_over_tcp;
                                     Case =:= a_lifeline_carries_no_frames ->
    netns:or_skip(Config);
init_per_testcase(_Case, Config) ->
    Config.

end_per_testcase(_Case, _Config) -> ok.

%% An age is `old', for the release that the group checks, or `new'.
start(Config, Ages, Options) ->
    {Cluster, Nodes} = harness:cluster([node_options(Config, Age) || Age <- Ages], Options),
    ?assertEqual(Ages, [age(Config, Node) || Node <- Nodes]),
    {Cluster, Nodes}.

node_options(Config, old) -> released:node_options(released:of_group(Config));
node_options(_Config, new) -> released:node_options(new).

age(Config, Node) ->
    Release = released:of_group(Config),
    case released:running(Node) of
        Release -> old;
        new -> new
    end.

the_command_calls_an_old_hub(Config) ->
    {_, [Hub]} = start(Config, [old], #{}),
    guests:expose(Hub, echo, fun(_, Args) -> {ok, Args} end),
    Target = command_SUITE:granted(Config, Hub),
    ?assertEqual({0, <<"{\"a\":[-1,null]}">>}, command_SUITE:call(Target, ["echo", "{\"a\": [-1, null]}"])),
    harness:says(6, "no_such_name", command_SUITE:call(Target, ["missing"])),
    guests:await_links(Hub, 0).

old_and_new_link_both_ways_in_every_mode(Config) ->
    [begin
         {Cluster, [Dialler, Acceptor]} = start(Config, Ages, #{trust => Mode}),
         ?assertEqual(pong, ping(Dialler, Acceptor)),
         ?assertMatch(#{method := key, direction := outgoing}, harness:peer(Dialler, Acceptor)),
         harness:stays_up(Dialler, Acceptor, fun() ->
             ?assertEqual(16, on(Dialler, traffic, exchange, [Acceptor, 2, [0, 3000, 1 bsl 20, 32 bsl 20]]))
         end),
         barrel_quic_cluster:stop(Cluster)
     end || Mode <- ?MODES, Ages <- [[old, new], [new, old]]].

%% A node of 0.1.0 has no lifeline, so there the survivor learns of the death by ICMP.
each_finds_that_the_other_was_killed(Config) ->
    [begin
         {Cluster, [Dialler, Acceptor] = Nodes} = start(Config, Ages, #{}),
         ?assertEqual(pong, ping(Dialler, Acceptor)),
         {Old, New} = if hd(Ages) =:= old -> {Dialler, Acceptor}; true -> {Acceptor, Dialler} end,
         case released:of_group(Config) of
             "0.1.0" -> ?assertMatch(#{lifeline := false}, harness:peer(New, Old));
             _ -> harness:lifelines(New, Old, true)
         end,
         [Survivor, Victim] = if DiallerDies -> lists:reverse(Nodes); true -> Nodes end,
         Watcher = harness:watch(Survivor, Victim),
         ok = barrel_quic_cluster:kill_node(Cluster, Victim),
         ?assertMatch({_, connection_closed}, harness:await_down(Survivor, Watcher)),
         barrel_quic_cluster:stop(Cluster)
     end || Ages <- [[old, new], [new, old]], DiallerDies <- [true, false]].

%% The firewall drops UDP. A node of 0.1.0 has no TCP port, and one of 0.2.0 takes only lifelines there.
an_old_node_is_too_old_for_links_over_tcp(Config) ->
    with_hosts(Config, [new, old], fun(Cluster, [{New, NewHost}, {Old, OldHost}]) ->
        netns:filter(OldHost, [{input, "meta l4proto udp drop"}]),
        Device = harness:guest(Cluster, #{exec => netns:exec(NewHost, "erl"),
                                          options => #{auth_handshake_timeout => 3000}}),
        ?assertEqual(pang, ping(New, Old)),
        harness:contains("too old", maps:get(detail, harness:refused(New, Old, unreachable, local))),
        Peer = barrel_quic_cluster:peer(Cluster, Old),
        guests:fails(unreachable, "too old", guests:call(Device, Peer, echo, 1, 20000)),
        netns:filter(OldHost, []),
        ?assertEqual(pong, ping(New, Old))
    end).

%% Release 0.2.0 takes any byte on a lifeline for a fault. Traffic would draw keep-alives, and a stall would draw ASK.
a_lifeline_carries_no_frames(Config) ->
    [with_hosts(Config, Ages, fun(_Cluster, [{Dialler, _}, {Acceptor, Host}]) ->
         ?assertEqual(pong, ping(Dialler, Acceptor)),
         harness:lifelines(Dialler, Acceptor, true),
         Connections = fun() -> netns:sh(Host, "ss -Htn state established") end,
         Before = Connections(),
         harness:contains("10.77.0.1", Before),
         harness:stays_up(Dialler, Acceptor, fun() ->
             traffic:during(Dialler, Acceptor, fun() ->
                 netns:filter(Host, [{input, "meta l4proto udp drop"}]),
                 timer:sleep(3000),
                 netns:filter(Host, [])
             end)
         end),
         harness:lifelines(Dialler, Acceptor, true),
         ?assertEqual(Before, Connections())
     end) || Ages <- [[old, new], [new, old]]].

%% Gives each node a network namespace, and runs a test on the cluster and a list of {Node, Namespace}.
with_hosts(Config, Ages, Test) ->
    {_, Hosts} = netns:lan(length(Ages)),
    Specs = [(node_options(Config, Age))#{host => Address, exec => netns:exec(Host, "erl"),
                                          args => ["-kernel", "net_setuptime", "4"]}
             || {Age, {Host, Address}} <- lists:zip(Ages, Hosts)],
    {Cluster, Nodes} = harness:cluster(Specs),
    ?assertEqual(Ages, [age(Config, Node) || Node <- Nodes]),
    Test(Cluster, lists:zip(Nodes, [Host || {Host, _} <- Hosts])),
    barrel_quic_cluster:stop(Cluster).

%% The nodes are hidden, so the chain is the only way that the revocation can take.
a_revocation_spreads_through_both(Config) ->
    [begin
         {Cluster, [First, Second, Third, Victim]} = start(Config, Ages, #{trust => ca, args => ["-hidden"]}),
         [pong = ping(From, To) || {From, To} <- [{First, Second}, {Second, Third}, {Victim, Third}]],
         {Key, Watcher} = {harness:key(Victim), harness:watch(Third, Victim)},
         ok = barrel_quic_cluster:revoke(Cluster, Victim),
         harness:await_down(Third, Watcher),
         harness:refused(Victim, Third, revoked, peer),
         [?assertMatch([#{public_key := Key}], on(Node, barrel_quic, revocations, []))
          || Node <- [First, Second, Third]],
         barrel_quic_cluster:stop(Cluster)
     end || Ages <- [[old, new, old, new], [new, old, new, old]]].

a_renewal_reaches_both(Config) ->
    {Cluster, [Old, New]} = start(Config, [old, new], #{trust => ca, connect => true}),
    harness:stays_up(Old, New, fun() ->
        [begin
             {ok, #{public_key := Key}} = on(Node, barrel_quic, rotate_identity, []),
             ok = file:delete(filename:join(harness:key_dir(Node), "node.cert")),
             ok = barrel_quic_cluster_ca:enrol(barrel_quic_cluster:ca_dir(Cluster), harness:key_dir(Node), Node,
                                               #{role => renewed}),
             ok = on(Node, barrel_quic, reload, []),
             eventually(fun() ->
                 ?assertMatch(#{keys := [Key], metadata := #{<<"role">> := <<"renewed">>}}, harness:peer(Other, Node))
             end)
         end || {Node, Other} <- [{Old, New}, {New, Old}]]
    end).

%% Each node keeps its key folder, so the old release also opens what the new one has had.
a_cluster_is_upgraded_and_taken_back_one_node_at_a_time(Config) ->
    [begin
         {Cluster, Nodes} = start(Config, [old, old, old], #{trust => Mode, connect => true}),
         [replace(Config, Cluster, Node, Age, Nodes -- [Node]) || Age <- [new, old], Node <- Nodes],
         barrel_quic_cluster:stop(Cluster)
     end || Mode <- ?MODES].

replace(Config, Cluster, Node, Age, [A, B]) ->
    harness:stays_up(A, B, fun() ->
        traffic:during(A, B, fun() ->
            ok = barrel_quic_cluster:stop_node(Cluster, Node),
            [eventually(fun() -> not harness:linked(Other, Node) end) || Other <- [A, B]],
            ok = barrel_quic_cluster:restart_node(Cluster, Node, node_options(Config, Age)),
            ok = barrel_quic_cluster:heal(Cluster)
        end)
    end),
    ?assertEqual({Age, [A, B]}, {age(Config, Node), lists:sort(on(Node, erlang, nodes, []))}).

%% shut_out/1 calls functions of ours on the other nodes, so their names and results are part of the protocol.
each_shuts_a_node_out_at_the_other(Config) ->
    [begin
         {Cluster, [Operator, Other, Victim]} = start(Config, Ages, #{trust => strict, connect => true}),
         ?assertMatch({ok, #{Operator := #{can_get_in := false, reason := untrusted_key},
                             Other := #{can_get_in := false, reason := untrusted_key}}},
                      on(Operator, barrel_quic, shut_out, [Victim])),
         barrel_quic_cluster:stop(Cluster)
     end || Ages <- [[old, new, new], [new, old, new]]].

%%% Guests

guest(Config, Cluster, Age, Options) ->
    Guest = harness:guest(Cluster, maps:merge(node_options(Config, Age), Options)),
    ?assertEqual(Age, age(Config, Guest)),
    Guest.

%% The hub calls back over the link that the guest has dialled.
a_guest_and_a_hub_serve_each_other(Config) ->
    [begin
         {Cluster, [Hub]} = start(Config, [HubAge], #{}),
         Guest = guest(Config, Cluster, GuestAge, #{grants => guest_traffic:names()}),
         ok = on(Guest, barrel_quic, grant, [harness:key(Hub), guest_traffic:names()]),
         serve_each_other([{Guest, barrel_quic_cluster:peer(Cluster, Hub)}, {Hub, harness:key(Guest)}]),
         barrel_quic_cluster:stop(Cluster)
     end || {HubAge, GuestAge} <- [{old, new}, {new, old}]].

%% Release 0.2.0 gives a link up after 30 s of silence, whatever the other end's options say.
an_idle_guest_link_stays_up(Config) ->
    Slow = #{options => #{guest_keep_alive => 300000}},
    {Cluster, [OldHub, NewHub]} = harness:cluster([node_options(Config, old), Slow]),
    [NewGuest, OldGuest] = [guest(Config, Cluster, new, Slow), guest(Config, Cluster, old, #{})],
    [begin
         ok = on(Hub, barrel_quic, grant, [harness:key(Guest), [echo]]),
         {ok, _} = on(Guest, barrel_quic_rpc, ping, [barrel_quic_cluster:peer(Cluster, Hub)])
     end || {Guest, Hub} <- [{NewGuest, OldHub}, {OldGuest, NewHub}]],
    harness:warned(NewGuest, "upgrade the host"),
    timer:sleep(35000),
    [?assertMatch([_], on(Vm, barrel_quic, guests, [])) || Vm <- [OldHub, NewHub, OldGuest, NewGuest]].

members_serve_each_other(Config) ->
    [begin
         {Cluster, [A, B]} = start(Config, Ages, #{trust => ca, connect => true}),
         harness:stays_up(A, B, fun() -> serve_each_other([{A, B}, {B, A}]) end),
         barrel_quic_cluster:stop(Cluster)
     end || Ages <- [[old, new], [new, old]]].

%% Takes each VM with the `Peer' by which it reaches the other. No link may be lost on the way.
serve_each_other(Sides) ->
    [begin
         ok = on(Node, guest_traffic, expose, []),
         guests:new_log(Node)
     end || {Node, _} <- Sides],
    [{First, Peer} | _] = Sides,
    {ok, _} = on(First, barrel_quic_rpc, ping, [Peer]),
    guests:subscribe(First),
    [?assertEqual(ok, on(Node, guest_traffic, check, [Other])) || {Node, Other} <- Sides],
    ?assertEqual([], [Info || {guest_down, Info} <- guests:notes(First)]).

a_guest_that_loses_its_right_is_told_so(Config) ->
    [begin
         {Cluster, [Hub]} = start(Config, [HubAge], #{trust => ca}),
         Guest = guest(Config, Cluster, GuestAge, #{metadata => #{<<"role">> => <<"sensor">>}}),
         {_, Address} = Peer = barrel_quic_cluster:peer(Cluster, Hub),
         guests:expose(Hub, other, fun(_, _) -> ok end),
         guests:fails(not_admitted, guests:call(Guest, Peer, role, [])),
         guests:expose(Hub, role, fun(#{metadata := #{<<"role">> := Role}}, _) -> Role end, #{roles => [sensor]}),
         ?assertEqual({ok, <<"sensor">>}, guests:call(Guest, Peer, role, [])),
         guests:fails(key_mismatch, guests:call(Guest, {harness:sound_key(1), Address}, role, [])),
         test_ca:revoke(barrel_quic_cluster:ca_dir(Cluster), Hub, Guest),
         guests:await_links(Guest, 0),
         guests:fails(not_admitted, "revoked", guests:call(Guest, Peer, role, [])),
         barrel_quic_cluster:stop(Cluster)
     end || {HubAge, GuestAge} <- [{old, new}, {new, old}]].

an_old_hub_gets_casts_as_sends_and_takes_no_args(Config) ->
    {Cluster, [Hub]} = start(Config, [old], #{}),
    Guest = guest(Config, Cluster, new, #{grants => guest_traffic:names()}),
    Peer = barrel_quic_cluster:peer(Cluster, Hub),
    ok = on(Hub, guest_traffic, expose, []),
    on(Guest, fun() ->
        [ok = barrel_quic_rpc:cast(Peer, note, N) || N <- lists:seq(1, 300)],
        ?assertEqual({ok, lists:seq(1, 300)}, barrel_quic_rpc:call(Peer, take_notes, 300, 60000)),
        guests:fails(bad_option, "0.2.0", barrel_quic_stream:open(Peer, mirror, #{args => 1}))
    end).

an_old_guest_may_retry_at_a_draining_hub(Config) ->
    {Cluster, [Hub]} = start(Config, [new], #{}),
    [Linked, Late] = [guest(Config, Cluster, old, #{grants => [echo]}) || _ <- [1, 2]],
    Peer = barrel_quic_cluster:peer(Cluster, Hub),
    ok = on(Hub, guest_traffic, expose, []),
    ?assertEqual({ok, 1}, guests:call(Linked, Peer, echo, 1)),
    guests:new_log(Linked),
    guests:subscribe(Linked),
    ok = on(Hub, barrel_quic_rpc, drain, [20000]),
    guests:fails(overloaded, guests:call(Linked, Peer, echo, 1)),
    guests:fails(unreachable, guests:call(Late, Peer, echo, 1)),
    ok = barrel_quic_cluster:stop_node(Cluster, Hub),
    ?assertMatch(#{reason := closed}, guests:event(Linked, guest_down)).

a_granted_key_opens_nothing_at_an_old_node(Config) ->
    against_old(Config, [strict, ca], fun stolen_key:grant_opens_nothing/3).

a_guest_certificate_opens_nothing_at_an_old_node(Config) ->
    against_old(Config, [strict, ca], fun stolen_key:guest_certificate_opens_nothing/3).

a_guest_certificate_lifts_no_revocation_at_an_old_node(Config) ->
    against_old(Config, ?MODES, fun stolen_key:guest_certificate_lifts_no_revocation/3).

against_old(Config, Modes, Check) ->
    stolen_key:in_modes(Config, Modes, node_options(Config, old), fun(Node, Mode, Ca) ->
        ?assertEqual(old, age(Config, Node)),
        Check(Node, Mode, Ca)
    end).

an_old_node_refuses_a_guest_and_goes_on(Config) ->
    {Cluster, [Old, New]} = start(Config, [old, new], #{connect => true}),
    Device = harness:guest(Cluster, #{}),
    Peer = {harness:key(Old), {"127.0.0.1", harness:port(Old)}},
    harness:stays_up(Old, New, fun() ->
        [guests:fails(not_admitted, guests:call(From, To, echo, 1))
         || {From, To} <- [{Device, Peer}, {New, Peer}, {New, Old}]],
        harness:logged(Old, #{what => refused, reason => cluster_mismatch})
    end),
    ?assertEqual([New], on(Old, erlang, nodes, [connected])),
    ?assertEqual(pong, ping(harness:add(Cluster, node_options(Config, new)), Old)).

an_old_node_starts_on_a_folder_with_grants(Config) ->
    {Cluster, [Node, Other]} = start(Config, [new, new], #{trust => strict}),
    test_guest:grant(Node, 1, [echo]),
    Grants = on(Node, barrel_quic, grants, []),
    ok = barrel_quic_cluster:restart_node(Cluster, Node, node_options(Config, old)),
    ok = barrel_quic_cluster:heal(Cluster),
    ?assertEqual({old, pong}, {age(Config, Node), ping(Other, Node)}),
    ?assertEqual([], [Text || {#{what := warning}, Text} <- harness:logs(Node)]),
    ok = barrel_quic_cluster:restart_node(Cluster, Node, node_options(Config, new)),
    ?assertMatch({new, [_] = Grants}, {age(Config, Node), on(Node, barrel_quic, grants, [])}).
