%% Keeps a node that was killed and restarted from coming up here while another node still has a link
%% to its former self. No kernel closes a QUIC link, so each survivor finds out in its own time, and
%% `global' forgets the new node for good if the old one's nodedown comes after it was introduced.
-module(barrel_quic_rejoin).

-export([prepare/2, probe/1]).

%% Enough for ICMP, and for the unanswered probes that confirm it.
-define(PROBE_TIME, 1500).
-define(POLL_TIME, 2).

%% Called ahead of the dist handshake. It gives up in time for that: a node that does not answer must
%% not keep another out.
-spec prepare(barrel_quic_nif:member(), non_neg_integer()) -> ok.
prepare(#{hidden := true}, _SetupTime) ->
    ok;
prepare(#{name := Name}, SetupTime) ->
    try binary_to_existing_atom(Name) of
        Node ->
            IsInDoubt = lists:member(Node, nodes()) orelse has_vanished(Node),
            case IsInDoubt andalso nodes() -- [Node] =/= [] of
                true -> within(min(2 * ?PROBE_TIME, SetupTime div 2), fun() -> probe_everywhere(Node) end);
                false -> ok
            end
    catch
        error:badarg -> ok
    end.

%% Returns when this node's link to `Node' has proved alive or has ended. Other nodes call it too.
-spec probe(node()) -> ok.
probe(Node) ->
    probe(Node, fun() -> false end).

probe(Node, IsEnough) ->
    case lists:member(Node, nodes()) andalso barrel_quic_port:find(Node) of
        {ok, Port} ->
            Before = received(Port),
            _ = barrel_quic_port:probe(Port),
            IsOver = fun() -> Before =:= closed orelse received(Port) =/= Before orelse IsEnough() end,
            await(IsOver, erlang:monotonic_time(millisecond) + ?PROBE_TIME);
        _ ->
            ok
    end.

%% The loser of a simultaneous connect finds a link too, but one that answers.
probe_everywhere(Node) ->
    ok = probe(Node, fun() -> has_vanished(Node) end),
    has_vanished(Node) andalso erpc:multicall([node() | nodes() -- [Node]], ?MODULE, probe, [Node]).

has_vanished(Node) ->
    barrel_quic_nif:has_vanished(atom_to_binary(Node)) =:= {ok, true}.

await(IsOver, Deadline) ->
    case IsOver() orelse erlang:monotonic_time(millisecond) > Deadline of
        true ->
            ok;
        false ->
            timer:sleep(?POLL_TIME),
            await(IsOver, Deadline)
    end.

received(Port) ->
    case barrel_quic_port:info(Port) of
        {ok, {_, #{bytes_received := Bytes}}} -> Bytes;
        {error, closed} -> closed
    end.

%% In a process of its own, as a busy link suspends a sender beyond any timeout.
within(Time, Fun) ->
    {Pid, Monitor} = spawn_monitor(Fun),
    receive
        {'DOWN', Monitor, process, Pid, _} -> ok
    after Time ->
        demonitor(Monitor, [flush]),
        exit(Pid, kill),
        ok
    end.
