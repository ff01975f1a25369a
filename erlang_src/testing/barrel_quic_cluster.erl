%% The public API for test clusters. `barrel_quic_cluster_server' owns the nodes, and these functions run in the caller.
-module(barrel_quic_cluster).

-include("barrel_quic_doc.hrl").

?MODULEDOC("Clusters of real nodes, for tests in Common Test and ExUnit.\n\n"
           "Each node is started with OTP's `peer` module, and has the caller's code path and its own identity "
           "in a scratch folder. A node is controlled through its standard input, so the caller need not be "
           "distributed, and can still reach every node after a split. No epmd is used.\n\n"
           "Each cluster has its own cookie and knows only its own addresses, so clusters that run in parallel "
           "never link to each other. When the cluster's owner exits, the nodes are stopped and the folder is "
           "removed.").

-export([start/1, stop/1, nodes/1, call/3, call/5, add_node/2, stop_node/2, kill_node/2, restart_node/2,
         restart_node/3, split/2, heal/1, key_dir/2, ca_dir/1, revoke/2, add_guest/2, guests/1, peer/2]).

-export_type([cluster/0, options/0, node_options/0, guest_options/0]).

-compile({no_auto_import, [nodes/1]}).

-import(barrel_quic_cluster_server, [request/2]).

-opaque cluster() :: pid().

%% The options of one node. `options' holds barrel_quic's options, `args' holds more arguments for `erl', and `env'
%% holds environment variables. `name' is the part of the node's name before the `@'. `exec' is passed to
%% `peer:start/1'. `metadata' goes into the node's certificate.
-type node_options() :: #{name => atom() | string(), host => string(), options => #{atom() => term()},
                          args => [string()], env => [{string(), string()}],
                          exec => string() | {string(), [string()]}, metadata => #{binary() => binary()}}.

%% The options of one guest, which does not inherit the node options given to the cluster. `grants' lists the names that
%% every running node grants to the guest. With `metadata', the CA issues a guest certificate that holds it.
-type guest_options() :: #{name => atom() | string(), grants => [atom()], options => #{atom() => term()},
                           args => [string()], env => [{string(), string()}],
                           exec => string() | {string(), [string()]}, metadata => #{binary() => binary()}}.

%% The options of a cluster. Any node option given here applies to every node. The cluster stops when the process
%% `owner' exits, which by default is the caller.
-type options() :: #{nodes => non_neg_integer() | [node_options()], trust => barrel_quic:mode(),
                     connect => boolean(), owner => pid() | none, atom() => term()}.

%% How long `split/2' and `heal/1' keep trying to form a stable mesh, in milliseconds.
-define(MESH_TIMEOUT, 30000).

?DOC("Starts a cluster, and links its nodes in a full mesh unless `connect` is false. The trust mode is `tofu` "
     "unless `trust` says otherwise. In `strict` mode, every node has pinned every other node beforehand. In "
     "`ca` mode, the cluster has its own CA, which has certified every node.").
-spec start(pos_integer() | options()) -> {ok, cluster()} | {error, term()}.
start(Count) when is_integer(Count) ->
    start(#{nodes => Count});
start(Options) ->
    Defaults = #{nodes => 2, trust => tofu, connect => true, owner => self()},
    Full = maps:merge(Defaults, Options),
    case barrel_quic_cluster_server:start(Full) of
        {ok, Cluster} -> start_nodes(Cluster, Full);
        {error, _} = Error -> Error
    end.

start_nodes(Cluster, #{nodes := Count} = Options) when is_integer(Count) ->
    start_nodes(Cluster, Options#{nodes := lists:duplicate(Count, #{})});
start_nodes(Cluster, #{nodes := Specs, connect := Connect}) ->
    try
        _Nodes = request(Cluster, {add, Specs}),
        case Connect of
            true -> heal(Cluster);
            false -> ok
        end,
        {ok, Cluster}
    catch
        error:Reason ->
            stop(Cluster),
            {error, Reason}
    end.

?DOC("Stops every node, and removes the scratch folder. Returns `ok` even if the cluster has stopped already.").
-spec stop(cluster()) -> ok.
stop(Cluster) ->
    try gen_server:stop(Cluster) catch exit:_ -> ok end.

?DOC("Returns the cluster's nodes, running or stopped, in the order in which they were added.").
-spec nodes(cluster()) -> [node()].
nodes(Cluster) ->
    request(Cluster, nodes).

?DOC("Runs a fun on a node, and returns its result. The module that defines the fun must be on the code path.").
-spec call(cluster(), node(), fun(() -> Result)) -> Result.
call(Cluster, Node, Fun) ->
    call(Cluster, Node, erlang, apply, [Fun, []]).

?DOC("Applies a function on a node, with no timeout. An exception on the node is raised again in the caller.").
-spec call(cluster(), node(), module(), atom(), [term()]) -> term().
call(Cluster, Node, Module, Function, Arguments) ->
    peer:call(request(Cluster, {peer, Node}), Module, Function, Arguments, infinity).

?DOC("Starts one more node, which is trusted in the same way as the others. Call `heal/1` to link it to them.").
-spec add_node(cluster(), node_options()) -> node().
add_node(Cluster, Options) ->
    hd(request(Cluster, {add, [Options]})).

?DOC("Starts a guest: a VM that has its own identity, but no node name, no cookie and no distribution. Returns "
     "an atom that you can pass wherever this module takes a node.").
-spec add_guest(cluster(), guest_options()) -> atom().
add_guest(Cluster, Options) ->
    Guest = request(Cluster, {add_guest, Options}),
    Key = {file, filename:join(key_dir(Cluster, Guest), "node.pub")},
    case Options of
        #{grants := Names} ->
            lists:foreach(fun(Node) -> grant(Cluster, Node, Key, Names) end, request(Cluster, running));
        _ ->
            ok
    end,
    Guest.

grant(Cluster, Node, Key, Names) ->
    case call(Cluster, Node, barrel_quic, grant, [Key, Names]) of
        ok -> ok;
        {error, Reason} -> erlang:error({not_granted, Node, Reason})
    end.

?DOC("Returns the cluster's guests, running or stopped, in the order in which they were added.").
-spec guests(cluster()) -> [atom()].
guests(Cluster) ->
    request(Cluster, guests).

?DOC("Returns the `Peer` argument with which `barrel_quic_rpc` reaches a member of the cluster: the key and "
     "address of a node, or the key of a guest. A node's address may change when it restarts.").
-spec peer(cluster(), node()) -> barrel_quic_rpc:peer().
peer(Cluster, Node) ->
    request(Cluster, {address, Node}).

?DOC("Stops a node with `init:stop/0`, and waits until it has exited.").
-spec stop_node(cluster(), node()) -> ok.
stop_node(Cluster, Node) ->
    request(Cluster, {stop, Node, orderly}).

?DOC("Kills a node's operating system process with SIGKILL.").
-spec kill_node(cluster(), node()) -> ok.
kill_node(Cluster, Node) ->
    request(Cluster, {stop, Node, kill}).

?DOC("Restarts a node with the same key.").
-spec restart_node(cluster(), node()) -> ok.
restart_node(Cluster, Node) ->
    restart_node(Cluster, Node, #{}).

?DOC("Starts a node again under the same name, and halts it first if it is running. Call `heal/1` to link it to "
     "the others. Any node options that you give replace the node's earlier ones.\n\n"
     "With `key => new`, the node gets a new identity. Nodes that have pinned its old key then refuse it, "
     "unless `repin` is true.").
-spec restart_node(cluster(), node(), #{key => same | new, repin => boolean(), atom() => term()}) -> ok.
restart_node(Cluster, Node, Options) ->
    request(Cluster, {restart, Node, Options}).

?DOC("Splits the cluster into groups. Each group is a full mesh, and cannot reach any other group. The nodes "
     "that you do not list form one more group.\n\n"
     "A guest that you list goes offline until the next `split/2` or `heal/1`: its packets are lost in both "
     "directions, and no link is closed. Other guests still reach every node. Listing a guest in one group with a "
     "node raises `{not_a_node, Guest}`.\n\n"
     "```erlang\n"
     "ok = barrel_quic_cluster:split(Cluster, [[Device]]),\n"
     "ok = barrel_quic_cluster:heal(Cluster).\n"
     "```").
-spec split(cluster(), [[node()]]) -> ok.
split(Cluster, Groups) ->
    {Listed, Guests} = {lists:append(Groups), guests(Cluster)},
    case [Guest || Group <- Groups, Group -- Guests =/= [], Guest <- Guests, lists:member(Guest, Group)] of
        [] -> ok;
        [Guest | _] -> erlang:error({not_a_node, Guest})
    end,
    All = [nodes(Cluster) -- Listed | Groups],
    Running = request(Cluster, {split, All}),
    Peers = [[Pair || {Node, _} = Pair <- Running, lists:member(Node, Group)] || Group <- All],
    mesh(Peers, nodes(Cluster), erlang:monotonic_time(millisecond) + ?MESH_TIMEOUT, 0).

?DOC("Undoes any split, brings guests back online, and links all running nodes in a full mesh. Raises "
     "`{not_connected, From, To, LastError}` if two nodes fail to link.").
-spec heal(cluster()) -> ok.
heal(Cluster) ->
    split(Cluster, []).

?DOC("Returns the path of a node's key folder.").
-spec key_dir(cluster(), node()) -> file:filename().
key_dir(Cluster, Node) ->
    request(Cluster, {key_dir, Node}).

?DOC("Returns the path of the CA's folder in a `ca` cluster, which you can pass to `barrel-quic ca`.").
-spec ca_dir(cluster()) -> file:filename().
ca_dir(Cluster) ->
    request(Cluster, ca_dir).

?DOC("Has the cluster's CA revoke a node's key, and gives the revocation to the first other node that is "
     "running. That node spreads it to the rest of the cluster.").
-spec revoke(cluster(), node()) -> ok | barrel_quic:error().
revoke(Cluster, Node) ->
    Revocation = barrel_quic_cluster_ca:revocation(ca_dir(Cluster), key_dir(Cluster, Node)),
    call(Cluster, hd((request(Cluster, running) -- [Node]) ++ [Node]), barrel_quic, revoke, [Revocation]).

%% Links the nodes within each group and disconnects them from all others, and repeats that until two rounds in a row
%% have changed nothing. One round is not enough, because `global' reacts to a lost link by closing other links.
%% A refusal is raised at once, and any other failure is raised once the deadline has passed.
mesh(_Groups, _Members, _Deadline, 2) ->
    ok;
mesh(Groups, Members, Deadline, SteadyRounds) ->
    Outcomes = lists:flatmap(fun(Group) -> join_group(Group, Members) end, Groups),
    IsLate = erlang:monotonic_time(millisecond) > Deadline,
    Unsteady = lists:usort(Outcomes) -- [steady],
    case [Failure || {Kind, Failure} <- Unsteady, Kind =:= refused orelse IsLate] of
        [Failure | _] -> erlang:error(Failure);
        [] when Unsteady =:= [] -> mesh(Groups, Members, Deadline, SteadyRounds + 1);
        [] -> mesh(Groups, Members, Deadline, 0)
    end.

join_group(Group, Members) ->
    Names = [Name || {Name, _Peer} <- Group],
    [peer:call(Peer, barrel_quic_cluster_node, join, [Names -- [Node], Members -- Names], infinity)
     || {Node, Peer} <- Group].
