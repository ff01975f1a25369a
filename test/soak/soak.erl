%% `make soak': five nodes under Mnesia, `global', `pg', numbered traffic and guest links, each on a host of its own,
%% with random kills, containers that vanish, splits, rejects and outages. The first node is never killed, so
%% that a leak has time to show.
-module(soak).

-export([main/1]).

-include_lib("stdlib/include/assert.hrl").

-import(barrel_quic_cluster, [call/5]).

-define(TRANSFERS, 40).

main([Minutes]) ->
    Seed = list_to_integer(os:getenv("SOAK_SEED", "1")),
    rand:seed(exsss, Seed),
    Args = ["-kernel", "logger_level", "none", "-mnesia", "schema_location", "ram", "+sbwt", "none"],
    netns:is_available() orelse error("the soak needs root, iproute2 and nftables"),
    {Switch, Hosts} = netns:lan(5),
    Specs = [#{host => Address, exec => netns:exec(Host, "erl")} || {Host, Address} <- Hosts],
    {ok, Cluster} = barrel_quic_cluster:start(#{nodes => Specs, trust => strict, args => Args}),
    try
        Nodes = barrel_quic_cluster:nodes(Cluster),
        [start_load(Cluster, Node) || Node <- Nodes],
        Until = erlang:monotonic_time(second) + 60 * list_to_integer(Minutes),
        Places = [{Node, {N, Host}} || {N, {Node, {Host, _}}} <- lists:enumerate(lists:zip(Nodes, Hosts))],
        report(Cluster, rounds(Cluster, Nodes, maps:from_list([{switch, Switch} | Places]), Until))
    of
        ok -> barrel_quic_cluster:stop(Cluster), halt(0)
    catch
        Class:Reason:Stack ->
            io:format(standard_error, "With seed ~b: ~ts~n", [Seed, erl_error:format_exception(Class, Reason, Stack)]),
            barrel_quic_cluster:stop(Cluster),
            halt(1)
    end.

start_load(Cluster, Node) ->
    ok = call(Cluster, Node, soak_node, start, [barrel_quic_cluster:nodes(Cluster), damage_file(Cluster)]).

%% On disk, because the node that finds damage may be killed before it is asked.
damage_file(Cluster) ->
    filename:join(barrel_quic_cluster:key_dir(Cluster, hd(barrel_quic_cluster:nodes(Cluster))), "damage").

%% A call to a node whose VM has crashed raises, and so ends the run.
rounds(Cluster, [First | _] = Nodes, Lan, Until) ->
    Everywhere = fun(Function, Args) ->
        Requests = [erpc:send_request(node(), barrel_quic_cluster, call, [Cluster, Node, soak_node, Function, Args])
                    || Node <- Nodes],
        lists:map(fun erpc:receive_response/1, Requests)
    end,
    Everywhere(close_bank, []),
    ok = barrel_quic_cluster:heal(Cluster),
    ok = call(Cluster, First, soak_node, open_bank, [Nodes]),
    Everywhere(transfer, [?TRANSFERS]),
    ?assertEqual([{0, 5 * ?TRANSFERS}], lists:usort(Everywhere(audit, []))),
    Leader = pick(Nodes),
    ok = call(Cluster, Leader, soak_node, lead, []),
    harness:eventually(fun() ->
        ?assertEqual([{[Leader], lists:sort(Nodes)}], lists:usort(Everywhere(view, [])))
    end),
    ?assertEqual({error, enoent}, file:read_file(damage_file(Cluster))),
    Sample = call(Cluster, First, faults_SUITE, footprint, []),
    Everywhere(keep_transferring, []),
    timer:sleep(rand:uniform(1000)),
    Fault = pick([kill, vanish, split, reject, outage]),
    NextLan = disturb(Fault, Cluster, Nodes, Lan),
    [{Fault, Sample} | case erlang:monotonic_time(second) < Until of
                           true -> rounds(Cluster, Nodes, NextLan, Until);
                           false -> []
                       end].

disturb(kill, Cluster, [_ | Mortal], Lan) ->
    Victim = pick(Mortal),
    kill(Cluster, Victim),
    restart(Cluster, Victim, #{}),
    Lan;
disturb(vanish, Cluster, [_ | Mortal] = Nodes, #{switch := Switch} = Lan) ->
    Victim = pick(Mortal),
    #{Victim := {Number, Host}} = Lan,
    netns:remove(Host),
    kill(Cluster, Victim),
    [harness:eventually(fun() -> not lists:member(Victim, call(Cluster, Node, erlang, nodes, [])) end)
     || Node <- Nodes -- [Victim]],
    {NewHost, _} = netns:join(Switch, Number),
    restart(Cluster, Victim, #{exec => netns:exec(NewHost, "erl")}),
    Lan#{Victim := {Number, NewHost}};
disturb(split, Cluster, Nodes, Lan) ->
    ok = barrel_quic_cluster:split(Cluster, [lists:usort([pick(Nodes), pick(Nodes)])]),
    timer:sleep(rand:uniform(3000)),
    Lan;
%% These end no link.
disturb(Fault, Cluster, Nodes, Lan) ->
    Links = fun() -> [call(Cluster, Node, erlang, nodes, [visible, #{connection_id => true}]) || Node <- Nodes] end,
    {Before, {_, Host}} = {Links(), maps:get(pick(Nodes), Lan)},
    {Verdict, Longest} = maps:get(Fault, #{reject => {"reject", 6000}, outage => {"drop", pick([3000, 3000, 40000])}}),
    Hooks = pick([[input], [output], [input, output]]),
    netns:filter(Host, [{Hook, ["meta l4proto != icmp ", Verdict]} || Hook <- Hooks]),
    timer:sleep(rand:uniform(Longest)),
    netns:filter(Host, []),
    [?assertEqual({Nodes, []}, call(Cluster, Node, rpc, multicall, [Nodes, erlang, node, []])) || Node <- Nodes],
    ?assertEqual(Before, Links()),
    Lan.

kill(Cluster, Victim) ->
    ok = barrel_quic_cluster:kill_node(Cluster, Victim),
    timer:sleep(pick([0, rand:uniform(3000)])).

restart(Cluster, Victim, Options) ->
    ok = barrel_quic_cluster:restart_node(Cluster, Victim, Options),
    start_load(Cluster, Victim).

%% Memory is flat if the last quarter's median is within a tenth of the second's.
report(Cluster, Rounds) ->
    {Faults, Samples} = lists:unzip(Rounds),
    Quarter = max(1, length(Samples) div 4),
    [_, Second, _, Last] = Medians =
        [list_to_tuple([bench_load:percentile(50, [element(N, S)
                                                   || S <- lists:sublist(Samples, Q * Quarter + 1, Quarter)])
                        || N <- [1, 2, 3]]) || Q <- [0, 1, 2, 3]],
    {Messages, Bytes} = call(Cluster, hd(barrel_quic_cluster:nodes(Cluster)), soak_node, checked, []),
    Exchanges = call(Cluster, hd(barrel_quic_cluster:nodes(Cluster)), soak_node, guest_exchanges, []),
    Counts = [{Fault, length([F || F <- Faults, F =:= Fault])} || Fault <- lists:usort(Faults)],
    io:format("Faults: ~w. The first node checked ~b messages, ~b MiB, and ~b calls with a stream.~n"
              "Its threads, descriptors and resident bytes, by quarter: ~w~n",
              [Counts, Messages, Bytes bsr 20, Exchanges, Medians]),
    ?assert(Messages > 0 andalso Exchanges > 0),
    faults_SUITE:assert_flat(Second, Last, element(3, Second) div 10).

pick(List) ->
    lists:nth(rand:uniform(length(List)), List).
