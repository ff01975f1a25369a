%% What `barrel_quic_cluster' runs on each of its nodes.
-module(barrel_quic_cluster_node).

-export([describe/0, set_addresses/2, join/2]).

-spec describe() -> #{os_pid := string(), address := barrel_quic_nif:address() | undefined,
                      key := binary() | undefined}.
describe() ->
    Key = case barrel_quic:identity() of
              #{public_key := Raw} -> Raw;
              {error, _} -> undefined
          end,
    #{os_pid => os:getpid(), address => barrel_quic_nif:listen_address(), key => Key}.

%% A node that was given its own way to find others is left to it.
-spec set_addresses([{node(), {string(), inet:port_number()}}], [node()]) -> ok.
set_addresses(Reachable, Members) ->
    _ = net_kernel:epmd_module() =:= barrel_quic_epmd andalso not barrel_quic_discovery:is_on() andalso
        [barrel_quic:remove_address(Node) || Node <- Members, not lists:keymember(Node, 1, Reachable)]
        ++ [barrel_quic:add_address(Node, Address) || {Node, Address} <- Reachable],
    ok.

%% Links to the friends and to none of the others, and says whether that was so already.
-spec join([node()], [node()]) -> steady | {changed | refused, term()}.
join(Friends, Others) ->
    Before = lists:sort(nodes(connected)),
    _ = [erlang:disconnect_node(Node) || Node <- Others],
    Failures = [{not_connected, node(), Node, barrel_quic:last_error(Node)}
                || Node <- Friends, not reaches(Node)],
    await_global(),
    case {[Failure || {_, _, _, #{reason := Reason}} = Failure <- Failures, Reason =/= closed], Failures} of
        {[Failure | _], _} -> {refused, Failure};
        {[], [Failure | _]} -> {changed, Failure};
        {[], []} ->
            case lists:sort(nodes(connected)) of
                Before -> steady;
                After -> {changed, {unsteady, node(), Before, After}}
            end
    end.

%% The first try may only have joined a dial that was still on its way to where the node was before.
reaches(Node) ->
    net_adm:ping(Node) =:= pong orelse
        case barrel_quic:last_error(Node) of
            #{reason := Reason} when Reason =:= connection_refused; Reason =:= unreachable ->
                net_adm:ping(Node) =:= pong;
            _ ->
                false
        end.

%% `global:sync/0' never returns where `connect_all' is false, and may not while links come and go.
await_global() ->
    IsOff = init:get_argument(connect_all) =:= {ok, [["false"]]}
        orelse application:get_env(kernel, connect_all) =:= {ok, false},
    {Pid, Monitor} = spawn_monitor(fun() -> IsOff orelse global:sync() end),
    receive
        {'DOWN', Monitor, process, Pid, _} -> ok
    after 3000 ->
        exit(Pid, kill),
        ok
    end.
