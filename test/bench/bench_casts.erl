%% Small readings from one process on a slow, lossy uplink, by `send/3' and by `cast/3'.
-module(bench_casts).

-export([run/2]).

-define(PATH, #{rtt => 150, loss => 2, rate => 0.256, queue => 200}).
-define(RATE, 200).
-define(SECONDS, 15).

%% `Start' starts a VM in a namespace, and `Bytes' reads the counters of a namespace's filter.
run(Start, Bytes) ->
    bench_report:table(["200 readings a second, by", "offered", "delivered in order", "a second", "p99 delay, ms",
                        "bytes of overhead each"],
                       [[Function | measure(Start, Bytes, Function)] || Function <- [send, cast]]).

measure(Start, Bytes, Function) ->
    {[#{namespace := Near}, #{namespace := Far, host := Host}], Wan} = bench_network:wan(?PATH, bbr),
    [Device, Hub] = [Start(Near, []), Start(Far, [{listen_address, Host}])],
    On = fun(Vm, Fun) -> peer:call(Vm, erlang, apply, [Fun, []], 120000) end,
    [DeviceKey, HubKey] = [maps:get(public_key, On(Vm, fun barrel_quic:identity/0)) || Vm <- [Device, Hub]],
    {ok, Port} = On(Hub, fun() ->
        ets:give_away(ets:new(?MODULE, [named_table, public, ordered_set]), spawn(fun guests:wait/0), readings),
        ok = barrel_quic:grant(DeviceKey, [reading]),
        ok = barrel_quic_rpc:expose(reading, fun(_, {N, At}) ->
            ets:insert(?MODULE, {erlang:unique_integer([monotonic]), N, os:system_time(millisecond) - At})
        end),
        barrel_quic_rpc:listen(0)
    end),
    Peer = {HubKey, {Host, Port}},
    {ok, _} = On(Device, fun() -> barrel_quic_rpc:ping(Peer) end),
    timer:sleep(3000),
    netns:filter(Near, [{Hook, "meta l4proto { tcp, udp } counter"} || Hook <- [input, output]]),
    Offer = fun() -> offer(Function, Peer, 0, os:system_time(millisecond)) end,
    {Time, Sent} = On(Device, fun() -> timer:tc(Offer) end),
    Total = Bytes(Near),
    Readings = On(Hub, fun() -> ets:tab2list(?MODULE) end),
    lists:foreach(fun peer:stop/1, [Device, Hub]),
    bench_network:close(Wan),
    InOrder = length([N || {N, {_, N, _}} <- lists:zip(lists:seq(0, length(Readings) - 1), Readings)]),
    Payload = lists:sum([byte_size(term_to_binary({N, os:system_time(millisecond)})) || N <- lists:seq(0, Sent - 1)]),
    Delays = [Delay || {_, _, Delay} <- Readings],
    [?RATE * ?SECONDS, InOrder, InOrder / (Time / 1.0e6), bench_load:percentile(99, Delays), (Total - Payload) / Sent].

%% A reading carries the time at which it was due. The drain at the end waits for the queued casts.
offer(Function, Peer, N, Start) ->
    {Due, Now} = {Start + N * 1000 div ?RATE, os:system_time(millisecond)},
    case N < ?RATE * ?SECONDS andalso (Function =:= cast orelse Now < Start + 1000 * ?SECONDS) of
        true ->
            timer:sleep(max(0, Due - Now)),
            ok = barrel_quic_rpc:Function(Peer, reading, {N, Due}),
            offer(Function, Peer, N + 1, Start);
        false ->
            ok = barrel_quic_rpc:drain(60000),
            N
    end.
