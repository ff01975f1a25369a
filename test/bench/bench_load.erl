%% The workloads. Each runs on one node against another, and gives figures by name.
-module(bench_load).
-behaviour(gen_server).

-export([run/3, cpu_seconds/0, percentile/2, in_parallel/1, round_trips/2, steady_trips/3, echo/0]).
-export([init/1, handle_call/3, handle_cast/2]).

-define(MIB, (1 bsl 20)).
-define(RUN_UP, 100).
-define(LONG_RUN_UP, 2000).

run(round_trip, Node, Time) ->
    #{round_trip => percentile(50, round_trips(Node, Time))};
run(calls, Node, Time) ->
    {ok, Server} = erpc:call(Node, gen_server, start, [?MODULE, [], []]),
    Start = now_us(),
    Counts = in_parallel(64, fun() -> call_until(Server, Start + Time * 1000, 0) end),
    Seconds = (now_us() - Start) / 1.0e6,
    gen_server:stop(Server),
    #{calls => lists:sum(Counts) / Seconds};
run(small, Node, Time) ->
    {Count, Seconds, Cpu} = stream(Node, 100, Time),
    #{small => Count / Seconds, small_cpu => Cpu / Count * 1.0e6};
run(medium, Node, Time) ->
    {Count, Seconds, Cpu} = stream(Node, 8192, Time),
    #{medium => Count / 128 / Seconds, medium_cpu => Cpu / Count * 128 * 1024};
run(large, Node, Time) ->
    {Count, Seconds, Cpu} = stream(Node, ?MIB, Time),
    #{large => Count / Seconds, large_cpu => Cpu / Count * 1024};
run(flooded, Node, Time) ->
    Echo = spawn(Node, fun echo/0),
    Times = beside_flood(Node, Time, fun() -> paced_trips(Echo, Time) end),
    exit(Echo, kill),
    #{flooded => percentile(99, Times) / 1000};
run(connect, Node, _Time) ->
    #{connect => percentile(50, [reconnect(Node) || _ <- lists:seq(1, 21)]) / 1000};
run(fairness, Node, Time) ->
    Request = erpc:send_request(Node, fun() -> timer:sleep(?RUN_UP), timer_delay(Time) end),
    Sender = beside_flood(Node, Time, fun() -> timer_delay(Time) end),
    Receiver = erpc:receive_response(Request),
    #{timer_delay => max(element(1, Sender), element(1, Receiver)) / 1000,
      long_schedules => element(2, Sender) + element(2, Receiver)};
%% A long path takes a while to fill, so the first third does not count, nor what is still in flight.
run(steady_bulk, Node, Time) ->
    Sink = spawn(Node, fun() -> sink(0) end),
    Flood = spawn(fun() -> send_until(Sink, payload(?MIB div 16), now_us() + (Time + 2000) * 1000, 0) end),
    {Count, Seconds} = erpc:call(Node, fun() ->
        timer:sleep(Time div 3),
        {Before, Start} = {received(Sink), now_us()},
        timer:sleep(Time * 2 div 3),
        {received(Sink) - Before, (now_us() - Start) / 1.0e6}
    end),
    exit(Flood, kill),
    maps:from_list([{bulk, Count / 16 / Seconds} | [{lost, 100 * Loss} || #{loss := Loss} <- barrel_quic:peers()]]);
run(call_latency, Node, Time) ->
    %% The callers are spread over the round trip, or they would share each packet and each loss.
    Times = lists:append(in_parallel([fun() -> timer:sleep(3 * N), round_trips(Node, Time) end
                                      || N <- lists:seq(1, 16)])),
    #{call_p50 => percentile(50, Times) / 1000, call_mean => lists:sum(Times) / length(Times) / 1000};
run(steady, Node, Time) ->
    Times = steady_trips(spawn(Node, fun echo/0), 2, Time),
    maps:merge(#{steady => percentile(99, Times), steady_tail => Times}, copies(Times));
run(single, Node, Time) ->
    Times = [Took / 1000 || Took <- round_trips(Node, Time)],
    #{single => percentile(99, Times), single_tail => Times};
run(steady_flooded, Node, Time) ->
    {Echo, Sink} = {spawn(Node, fun echo/0), spawn(Node, fun() -> arrivals([]) end)},
    spawn(fun() -> send_until(Sink, payload(?MIB), now_us() + (?LONG_RUN_UP + Time) * 1000, 0) end),
    timer:sleep(?LONG_RUN_UP),
    Times = steady_trips(Echo, 5, Time),
    Arrivals = received(Sink),
    [Last | Earlier] = [At || At <- Arrivals, At > lists:last(Arrivals) + ?LONG_RUN_UP * 1000],
    #{steady_flooded => percentile(99, Times), flooded_tail => Times,
      flood => length(Earlier) * 1.0e6 / (Last - lists:last(Earlier))};
run({beside_tcp, Control}, Node, Time) ->
    Flow = tcp_flow(Node, Control, Time),
    Times = steady_trips(spawn(Node, fun echo/0), 2, ?LONG_RUN_UP + Time),
    maps:merge(#{tcp_rate => erpc:receive_response(Flow)}, copies(Times)).

percentile(Percent, Values) ->
    lists:nth(max(1, ceil(length(Values) * Percent / 100)), lists:sort(Values)).

%% Of all this VM's threads, in user and kernel mode.
cpu_seconds() ->
    Threads = filelib:wildcard("/proc/self/task/*/schedstat"),
    lists:sum([binary_to_integer(hd(binary:split(Text, <<" ">>)))
               || File <- Threads, {ok, Text} <- [file:read_file(File)]]) / 1.0e9.

round_trips(Node, Time) ->
    Echo = spawn(Node, fun echo/0),
    Times = round_trips(Echo, now_us() + Time * 1000, []),
    exit(Echo, kill),
    Times.

round_trips(Echo, Until, Times) ->
    Start = erlang:monotonic_time(nanosecond),
    Echo ! {self(), ping},
    receive pong -> ok end,
    All = [(erlang:monotonic_time(nanosecond) - Start) / 1000 | Times],
    case now_us() < Until of
        true -> round_trips(Echo, Until, All);
        false -> All
    end.

%% A trip starts every few milliseconds, whether or not the last is back. Otherwise a carrier that
%% stalls would have its stall counted once, among many quick trips.
paced_trips(Echo, Time) ->
    Pace = fun Loop(Until) -> [start_trip(Echo) | [P || ok =:= timer:sleep(2), now_us() < Until, P <- Loop(Until)]] end,
    [await_trip(Pid) || Pid <- Pace(now_us() + Time * 1000)].

%% The same on a fixed beat, of so many milliseconds. The times are milliseconds too.
steady_trips(Echo, Every, Time) ->
    Start = erlang:monotonic_time(millisecond),
    Pids = [begin
                Timer = erlang:start_timer(Due, self(), trip, [{abs, true}]),
                receive {timeout, Timer, trip} -> start_trip(Echo) end
            end || Due <- lists:seq(Start, Start + Time, Every)],
    [await_trip(Pid) / 1000 || Pid <- Pids].

start_trip(Echo) ->
    Parent = self(),
    spawn_link(fun() -> Parent ! {self(), round_trips(Echo, now_us(), [])} end).

await_trip(Pid) ->
    receive {Pid, [Took]} -> Took end.

copies(Calls) ->
    maps:from_list([{copies, Copies / length(Calls)} || #{copied_packets := Copies} <- barrel_quic:peers()]).

%% Fills the path from here to the node over plain TCP. The response is its rate after the run-up, in MiB/s.
tcp_flow(Node, Control, Time) ->
    [#{address := {Ip, _}}] = barrel_quic:peers(),
    Parent = self(),
    Request = erpc:send_request(Node, fun() ->
        {ok, Listener} = gen_tcp:listen(0, [binary, {ip, Ip}, {active, false}, {buffer, ?MIB}]),
        Parent ! {listening, inet:port(Listener)},
        {ok, Socket} = gen_tcp:accept(Listener),
        read_until(Socket, now_us() + ?LONG_RUN_UP * 1000),
        Start = now_us(),
        read_until(Socket, Start + Time * 1000) / ?MIB * 1.0e6 / (now_us() - Start)
    end),
    Port = receive {listening, {ok, Number}} -> Number end,
    spawn(fun() ->
        {ok, Socket} = gen_tcp:connect(Ip, Port, [{raw, 6, 13, atom_to_binary(Control)}]),
        Payload = payload(?MIB),
        (fun Send() -> gen_tcp:send(Socket, Payload) =:= ok andalso Send() end)()
    end),
    Request.

read_until(Socket, Until) ->
    {ok, Bytes} = gen_tcp:recv(Socket, 0),
    byte_size(Bytes) + case now_us() < Until of true -> read_until(Socket, Until); false -> 0 end.

echo() ->
    receive {From, ping} -> From ! pong end,
    echo().

call_until(Server, Until, Count) ->
    pong = gen_server:call(Server, ping, infinity),
    case now_us() < Until of
        true -> call_until(Server, Until, Count + 1);
        false -> Count + 1
    end.

%% Timed until the receiver has counted the last message.
stream(Node, Size, Time) ->
    {Sink, Payload} = {spawn(Node, fun() -> sink(0) end), payload(Size)},
    Cpu = fun() -> cpu_seconds() + erpc:call(Node, ?MODULE, cpu_seconds, []) end,
    CpuBefore = Cpu(),
    Start = now_us(),
    Count = send_until(Sink, Payload, Start + Time * 1000, 0),
    Count = received(Sink),
    Seconds = (now_us() - Start) / 1.0e6,
    exit(Sink, kill),
    {Count, Seconds, Cpu() - CpuBefore}.

send_until(Sink, Payload, Until, Count) ->
    Sink ! Payload,
    case Count rem 16 =/= 0 orelse now_us() < Until of
        true -> send_until(Sink, Payload, Until, Count + 1);
        false -> Count + 1
    end.

sink(Count) ->
    receive
        {From, count} -> From ! {count, Count}, sink(Count);
        _ -> sink(Count + 1)
    end.

%% A sink that tells when each message has come, the latest first.
arrivals(Times) ->
    receive
        {From, count} -> From ! {count, Times};
        _ -> arrivals([now_us() | Times])
    end.

received(Sink) ->
    Sink ! {self(), count},
    receive {count, Count} -> Count end.

%% The flood ends by itself, since it can starve a measurement for minutes over inet_tls. What
%% the measurement needs on the other node must be there before, or it would start after the flood.
beside_flood(Node, Time, Measure) ->
    {Sink, Payload} = {spawn(Node, fun() -> sink(0) end), payload(?MIB)},
    Flood = spawn(fun() -> send_until(Sink, Payload, now_us() + (Time + ?RUN_UP) * 1000, 0) end),
    timer:sleep(?RUN_UP),
    Result = Measure(),
    exit(Flood, kill),
    received(Sink),
    exit(Sink, kill),
    Result.

%% How much longer than asked a 1 ms timer takes at p99, and how many runs of a process or port
%% took over 10 ms.
timer_delay(Time) ->
    Counter = spawn(fun() -> sink(0) end),
    erlang:system_monitor(Counter, [{long_schedule, 10}]),
    Delays = [element(1, timer:tc(timer, sleep, [1])) - 1000 || _ <- lists:seq(1, Time div 2)],
    erlang:system_monitor(undefined),
    Long = received(Counter),
    exit(Counter, kill),
    {percentile(99, Delays), Long}.

reconnect(Node) ->
    erlang:disconnect_node(Node),
    timer:sleep(20),
    {Time, true} = timer:tc(net_kernel, connect_node, [Node]),
    timer:sleep(10),
    Time.

in_parallel(Count, Fun) ->
    in_parallel(lists:duplicate(Count, Fun)).

in_parallel(Funs) ->
    Parent = self(),
    Pids = [spawn_link(fun() -> Parent ! {self(), Fun()} end) || Fun <- Funs],
    [receive {Pid, Result} -> Result end || Pid <- Pids].

payload(Size) -> rand:bytes(Size).

now_us() -> erlang:monotonic_time(microsecond).

init([]) -> {ok, no_state}.
handle_call(ping, _From, State) -> {reply, pong, State}.
handle_cast(_, State) -> {noreply, State}.
