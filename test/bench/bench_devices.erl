%% What a guest link costs a device on a metered uplink. Bytes are counted at the IP layer, in both directions.
-module(bench_devices).

-export([run/1]).

%% The time for which an idle link is watched, in ms. Exactly five default keep-alives fall into it, or one of 130 s.
-define(WATCH, 130500).
%% The time after a link's first call in which the link finishes setting itself up.
-define(SETTLE, 5000).

run(Folder) ->
    Parts = bench:setting("LOADS", [idle, readings]),
    lists:member(idle, Parts) andalso idle(Folder),
    lists:member(readings, Parts)
        andalso bench_casts:run(fun(Namespace, Options) -> start(Folder, Namespace, Options) end, fun bytes/1).

%% Each link has its own two hosts, so that all links can be watched at the same time.
idle(Folder) ->
    Rows = [{Transport, Family, undefined} || Transport <- [udp, tcp], Family <- [ipv4, ipv6]] ++ [{udp, ipv4, 130000}],
    Pairs = [pair(Folder, Row) || Row <- Rows],
    Costs = bench_load:in_parallel([fun() -> watch_idle(Pair) end || Pair <- Pairs]),
    lists:foreach(fun stop/1, Pairs),
    bench_report:table(["an idle link over", "IP", "guest_keep_alive", "bytes of the first call", "MB a day"],
                       [tuple_to_list(Row) ++ Cost || {Row, Cost} <- lists:zip(Rows, Costs)]).

watch_idle(#{device := Device, peer := Peer, namespace := Namespace, transport := Transport}) ->
    netns:filter(Namespace, [{Hook, "meta l4proto { tcp, udp } counter"} || Hook <- [input, output]]),
    {ok, 1} = peer:call(Device, barrel_quic_rpc, call, [Peer, echo, 1], 60000),
    [#{transport := Transport}] = peer:call(Device, barrel_quic, guests, []),
    timer:sleep(?SETTLE),
    First = bytes(Namespace),
    timer:sleep(?WATCH),
    Idle = bytes(Namespace) - First,
    [#{transport := Transport}] = peer:call(Device, barrel_quic, guests, []),
    [First, Idle * (86400000 / ?WATCH) / 1.0e6].

bytes(Namespace) ->
    {match, Counts} = re:run(netns:sh(Namespace, "nft list ruleset"), "bytes ([0-9]+)", [global, {capture, [1], list}]),
    lists:sum([list_to_integer(Count) || [Count] <- Counts]).

%% Starts a hub and a device, which are VMs without distribution at the two ends of a cable.
pair(Folder, {Transport, Family, KeepAlive}) ->
    [#{namespace := Near}, #{namespace := Far} = Place] = bench_network:lan(),
    Host = case Family of
               ipv4 ->
                   maps:get(host, Place);
               ipv6 ->
                   netns:sh(Near, "ip address add fd77::1/64 dev near nodad"),
                   netns:sh(Far, "ip address add fd77::2/64 dev far nodad"),
                   "fd77::2"
           end,
    Dials = case Transport of udp -> auto; tcp -> tcp end,
    Device = start(Folder, Near, [{transport, Dials}, {guest_keep_alive, KeepAlive}]),
    Hub = start(Folder, Far, [{listen_address, Host}]),
    [DeviceKey, HubKey] = [maps:get(public_key, peer:call(Vm, barrel_quic, identity, [])) || Vm <- [Device, Hub]],
    ok = peer:call(Hub, barrel_quic, grant, [DeviceKey, [echo]]),
    ok = peer:call(Hub, barrel_quic_rpc, expose, [echo, fun(_, Args) -> Args end]),
    {ok, Port} = peer:call(Hub, barrel_quic_rpc, listen, [0]),
    {ok, Ip} = inet:parse_address(Host),
    #{device => Device, hub => Hub, peer => {HubKey, {Ip, Port}}, namespace => Near, transport => Transport}.

start(Folder, Namespace, Options) ->
    Args = ["-kernel", "logger_level", "error", "-pa", harness:ebin(), filename:dirname(code:which(?MODULE))],
    {ok, Vm, _} = peer:start_link(#{exec => netns:exec(Namespace, "erl"), connection => standard_io,
                                    wait_boot => 60000, args => Args}),
    Keys = filename:join(Folder, lists:concat([device, erlang:unique_integer([positive])])),
    ok = peer:call(Vm, application, set_env, [[{barrel_quic, [{auth_key_dir, Keys} | Options]}], [{persistent, true}]]),
    Vm.

stop(#{device := Device, hub := Hub}) ->
    lists:foreach(fun peer:stop/1, [Device, Hub]).
