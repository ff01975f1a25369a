%% Nodes of release 0.1.0, built from the history, in one cluster with today's.
-module(old_nodes_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [on/2, on/4, ping/2, eventually/1]).

-define(MODES, [tofu, strict, ca]).

suite() -> [{timetrap, {minutes, 5}}].

all() ->
    [old_and_new_link_both_ways_in_every_mode, a_revocation_spreads_through_both, a_renewal_reaches_both,
     a_cluster_is_upgraded_and_taken_back_one_node_at_a_time, each_finds_that_the_other_was_killed,
     a_granted_key_opens_nothing_at_an_old_node, a_guest_certificate_opens_nothing_at_an_old_node,
     a_guest_certificate_lifts_no_revocation_at_an_old_node, an_old_node_refuses_a_guest_and_goes_on,
     an_old_node_starts_on_a_folder_with_grants].

start(Ages, Options) ->
    {Cluster, Nodes} = harness:cluster(lists:map(fun released:node_options/1, Ages), Options),
    ?assertEqual(Ages, lists:map(fun age/1, Nodes)),
    {Cluster, Nodes}.

%% By the library that is mapped, as a node could mix the code of both.
age(Node) ->
    {ok, Maps} = file:read_file("/proc/" ++ on(Node, os, getpid, []) ++ "/maps"),
    case {released:version(Node), string:find(Maps, "_build/released/")} of
        {"0.1.0", <<_/binary>>} -> old;
        {Later, nomatch} when Later =/= "0.1.0" -> new
    end.

old_and_new_link_both_ways_in_every_mode(_) ->
    [begin
         {Cluster, [Dialler, Acceptor]} = start(Ages, #{trust => Mode}),
         ?assertEqual(pong, ping(Dialler, Acceptor)),
         ?assertMatch(#{method := key, direction := outgoing}, harness:peer(Dialler, Acceptor)),
         harness:stays_up(Dialler, Acceptor, fun() ->
             ?assertEqual(16, on(Dialler, traffic, exchange, [Acceptor, 2, [0, 3000, 1 bsl 20, 32 bsl 20]]))
         end),
         barrel_quic_cluster:stop(Cluster)
     end || Mode <- ?MODES, Ages <- [[old, new], [new, old]]].

%% An old node has no lifeline, so this is by ICMP.
each_finds_that_the_other_was_killed(_) ->
    [begin
         {Cluster, [Dialler, Acceptor] = Nodes} = start(Ages, #{}),
         ?assertEqual(pong, ping(Dialler, Acceptor)),
         {Old, New} = if hd(Ages) =:= old -> {Dialler, Acceptor}; true -> {Acceptor, Dialler} end,
         ?assertMatch(#{lifeline := false}, harness:peer(New, Old)),
         [Survivor, Victim] = if DiallerDies -> lists:reverse(Nodes); true -> Nodes end,
         Watcher = harness:watch(Survivor, Victim),
         ok = barrel_quic_cluster:kill_node(Cluster, Victim),
         ?assertMatch({_, connection_closed}, harness:await_down(Survivor, Watcher)),
         barrel_quic_cluster:stop(Cluster)
     end || Ages <- [[old, new], [new, old]], DiallerDies <- [true, false]].

%% The nodes are hidden, so the chain is the only way that the revocation can take.
a_revocation_spreads_through_both(_) ->
    [begin
         {Cluster, [First, Second, Third, Victim]} = start(Ages, #{trust => ca, args => ["-hidden"]}),
         [pong = ping(From, To) || {From, To} <- [{First, Second}, {Second, Third}, {Victim, Third}]],
         {Key, Watcher} = {harness:key(Victim), harness:watch(Third, Victim)},
         ok = barrel_quic_cluster:revoke(Cluster, Victim),
         harness:await_down(Third, Watcher),
         harness:refused(Victim, Third, revoked, peer),
         [?assertMatch([#{public_key := Key}], on(Node, barrel_quic, revocations, []))
          || Node <- [First, Second, Third]],
         barrel_quic_cluster:stop(Cluster)
     end || Ages <- [[old, new, old, new], [new, old, new, old]]].

a_renewal_reaches_both(_) ->
    {Cluster, [Old, New]} = start([old, new], #{trust => ca, connect => true}),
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
a_cluster_is_upgraded_and_taken_back_one_node_at_a_time(_) ->
    [begin
         {Cluster, Nodes} = start([old, old, old], #{trust => Mode, connect => true}),
         [replace(Cluster, Node, Age, Nodes -- [Node]) || Age <- [new, old], Node <- Nodes],
         barrel_quic_cluster:stop(Cluster)
     end || Mode <- ?MODES].

replace(Cluster, Node, Age, [A, B]) ->
    harness:stays_up(A, B, fun() ->
        traffic:during(A, B, fun() ->
            ok = barrel_quic_cluster:stop_node(Cluster, Node),
            [eventually(fun() -> not harness:linked(Other, Node) end) || Other <- [A, B]],
            ok = barrel_quic_cluster:restart_node(Cluster, Node, released:node_options(Age)),
            ok = barrel_quic_cluster:heal(Cluster)
        end)
    end),
    ?assertEqual({Age, [A, B]}, {age(Node), lists:sort(on(Node, erlang, nodes, []))}).

%%% Guests

a_granted_key_opens_nothing_at_an_old_node(Config) ->
    against_old(Config, [strict, ca], fun stolen_key:grant_opens_nothing/3).

a_guest_certificate_opens_nothing_at_an_old_node(Config) ->
    against_old(Config, [strict, ca], fun stolen_key:guest_certificate_opens_nothing/3).

a_guest_certificate_lifts_no_revocation_at_an_old_node(Config) ->
    against_old(Config, ?MODES, fun stolen_key:guest_certificate_lifts_no_revocation/3).

against_old(Config, Modes, Check) ->
    stolen_key:in_modes(Config, Modes, released:node_options(old), fun(Node, Mode, Ca) ->
        ?assertEqual(old, age(Node)),
        Check(Node, Mode, Ca)
    end).

an_old_node_refuses_a_guest_and_goes_on(_) ->
    {Cluster, [Old, New]} = start([old, new], #{connect => true}),
    Device = harness:guest(Cluster, #{}),
    Peer = {harness:key(Old), {"127.0.0.1", harness:port(Old)}},
    harness:stays_up(Old, New, fun() ->
        [guests:fails(not_admitted, guests:call(From, To, echo, 1))
         || {From, To} <- [{Device, Peer}, {New, Peer}, {New, Old}]],
        harness:logged(Old, #{what => refused, reason => cluster_mismatch})
    end),
    ?assertEqual([New], on(Old, erlang, nodes, [connected])),
    ?assertEqual(pong, ping(harness:add(Cluster, released:node_options(new)), Old)).

an_old_node_starts_on_a_folder_with_grants(_) ->
    {Cluster, [Node, Other]} = start([new, new], #{trust => strict}),
    test_guest:grant(Node, 1, [echo]),
    Grants = on(Node, barrel_quic, grants, []),
    ok = barrel_quic_cluster:restart_node(Cluster, Node, released:node_options(old)),
    ok = barrel_quic_cluster:heal(Cluster),
    ?assertEqual({old, pong}, {age(Node), ping(Other, Node)}),
    ?assertEqual([], [Text || {#{what := warning}, Text} <- harness:logs(Node)]),
    ok = barrel_quic_cluster:restart_node(Cluster, Node, released:node_options(new)),
    ?assertMatch({new, [_] = Grants}, {age(Node), on(Node, barrel_quic, grants, [])}).
