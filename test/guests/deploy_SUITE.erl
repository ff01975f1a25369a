%% Hubs that boot, drain and stop, and devices that stop.
-module(deploy_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [on/2, on/4, eventually/1]).
-import(guests, [hub_and_device/1, expose/3, expose/4, call/4, fails/2, fails/3, note/1, notes/1, await_notes/2]).

suite() -> [{timetrap, {minutes, 3}}].

all() ->
    [a_drain_refuses_new_work_and_waits_for_the_rest, a_booting_hub_is_unavailable_and_a_stranger_is_not_admitted,
     a_guest_moves_to_another_address_of_the_name, a_stop_stores_what_it_has_acknowledged_before_applications_stop,
     every_request_around_a_stop_has_run_or_is_safe_to_retry, a_stopping_device_delivers_its_casts_and_streams,
     a_stop_is_bounded_and_says_what_it_has_left].

echo(_Caller, Args) -> Args.

a_drain_refuses_new_work_and_waits_for_the_rest(_) ->
    Names = [echo, wait, feed],
    {Cluster, Hub, Device, Peer} = hub_and_device(Names),
    Late = harness:guest(Cluster, #{grants => Names}),
    Wait = fun(_, Name) when is_atom(Name) -> register(Name, self()), guests:wait();
              (_, _Stream) -> register(stream, self()), guests:wait()
           end,
    expose(Hub, echo, fun echo/2),
    expose(Hub, wait, Wait),
    ok = on(Hub, barrel_quic_stream, expose, [feed, Wait]),
    on(Device, fun() ->
        spawn(fun() -> note(barrel_quic_rpc:call(Peer, wait, call, infinity)) end),
        spawn(fun() -> {ok, Stream} = barrel_quic_stream:open(Peer, feed), note(guests:read_all(Stream)) end),
        ok = barrel_quic_rpc:send(Peer, wait, send)
    end),
    [eventually(fun() -> on(Hub, fun() -> is_pid(whereis(Name)) end) end) || Name <- [call, send, stream]],
    fails(bad_option, on(Hub, barrel_quic_rpc, drain, [soon])),
    ?assertEqual(timeout, on(Hub, barrel_quic_rpc, drain, [0])),
    %% The first refusal is an answer on the link, and the others are refusals of a dial.
    fails(unavailable, "has not taken the request", call(Device, Peer, echo, 1)),
    fails(unavailable, on(Device, barrel_quic_rpc, send, [Peer, echo, 1])),
    fails(unavailable, on(Device, barrel_quic_stream, open, [Peer, feed])),
    fails(unavailable, "takes no guests for now", call(Late, Peer, echo, 1)),
    Drainer = on(Hub, fun() -> pid_to_list(spawn(fun() -> barrel_quic_rpc:drain(infinity) end)) end),
    eventually(fun() -> on(Hub, fun() -> barrel_quic_guest_table:has({drainer, list_to_pid(Drainer)}) end) end),
    expose(Hub, echo, fun echo/2),
    fails(unavailable, call(Late, Peer, echo, 1)),
    [begin
         ?assertEqual(timeout, on(Hub, barrel_quic_rpc, drain, [50])),
         on(Hub, erlang, send, [Name, go])
     end || Name <- [call, stream, send]],
    ?assertEqual(ok, on(Hub, barrel_quic_rpc, drain, [20000])),
    ?assertEqual([{ok, ok}, {<<>>, eof}], lists:sort(await_notes(Device, 2))),
    guests:await_links(Device, 0),
    eventually(fun() -> on(Hub, fun() -> not is_process_alive(list_to_pid(Drainer)) end) end),
    expose(Hub, echo, fun(_, _) -> barrel_quic_rpc:drain(20000) end),
    ?assertEqual({ok, ok}, call(Device, Peer, echo, 1)),
    fails(unavailable, call(Device, Peer, echo, 1)),
    expose(Hub, echo, fun(_, _) -> note(barrel_quic_rpc:drain(infinity)) end),
    ok = on(Device, barrel_quic_rpc, cast, [Peer, echo, 1]),
    ?assertEqual([ok], await_notes(Hub, 1)),
    expose(Hub, echo, fun(_, 1) -> register(first, self()), guests:wait(), note(barrel_quic_rpc:drain(infinity));
                         (_, 2) -> note(second)
                      end),
    on(Device, fun() -> [eventually(fun() -> ok = barrel_quic_rpc:send(Peer, echo, N) end) || N <- [1, 2]] end),
    eventually(fun() -> on(Hub, erlang, send, [first, go]), ok end),
    ?assertEqual([ok, ok, second], await_notes(Hub, 3)).

a_booting_hub_is_unavailable_and_a_stranger_is_not_admitted(_) ->
    {Cluster, Ca, [Hub]} = test_ca:cluster(1),
    [Sensor, Camera, Revoked] = [harness:guest(Cluster, #{metadata => #{<<"role">> => Role}})
                                 || Role <- [<<"sensor">>, <<"camera">>, <<"sensor">>]],
    [Granted, Stranger] = [harness:guest(Cluster, Options) || Options <- [#{grants => [echo, none]}, #{}]],
    test_ca:revoke(Ca, Hub, Revoked),
    Peer = barrel_quic_cluster:peer(Cluster, Hub),
    [fails(unavailable, call(Guest, Peer, echo, 1)) || Guest <- [Sensor, Camera, Granted]],
    [fails(not_admitted, call(Guest, Peer, echo, 1)) || Guest <- [Revoked, Stranger]],
    expose(Hub, echo, fun echo/2, #{roles => [sensor]}),
    [?assertEqual({ok, 1}, call(Guest, Peer, echo, 1)) || Guest <- [Sensor, Granted]],
    fails(no_such_name, call(Granted, Peer, none, 1)),
    ok = on(Hub, barrel_quic_rpc, withdraw, [echo]),
    fails(not_admitted, call(Camera, Peer, echo, 1)).

%% Two hubs share a key and a port, at two addresses of one name.
a_guest_moves_to_another_address_of_the_name(_) ->
    {Cluster, []} = harness:cluster(0),
    [First, Second] = [harness:guest(Cluster, #{options => #{listen_address => Ip}})
                       || Ip <- ["127.0.0.2", "127.0.0.3"]],
    Device = harness:guest(Cluster, #{}),
    [{ok, _} = file:copy(test_ca:file(First, Name), test_ca:file(Second, Name)) || Name <- ["node.key", "node.pub"]],
    Port = harness:free_port(),
    [on(Hub, fun() ->
         ok = barrel_quic:grant(Key, [name]),
         {ok, Port} = barrel_quic_rpc:listen(Port)
     end) || Key <- [harness:key(Device)], Hub <- [First, Second]],
    on(Device, fun() ->
        ok = inet_db:set_lookup([file]),
        [ok = inet_db:add_host({127, 0, 0, N}, ["hubs.test"]) || N <- [2, 3]]
    end),
    Peer = {harness:key(First), {"hubs.test", Port}},
    {ok, _} = on(Device, barrel_quic_rpc, ping, [Peer]),
    [#{address := {{127, 0, 0, Chosen}, _}}] = on(Device, barrel_quic, guests, []),
    {Booting, Ready} = case Chosen of 2 -> {First, Second}; 3 -> {Second, First} end,
    expose(Ready, name, fun(_, _) -> 1 end),
    fails(unavailable, call(Device, Peer, name, [])),
    ?assertEqual({ok, 1}, call(Device, Peer, name, [])),
    expose(Booting, name, fun(_, _) -> 2 end),
    ok = on(Ready, barrel_quic_rpc, drain, [20000]),
    fails(unavailable, call(Device, Peer, name, [])),
    ?assertEqual({ok, 2}, call(Device, Peer, name, [])).

%% The handler stores through a server of an application, and the VM had a `shutdown_func' of its own.
a_stop_stores_what_it_has_acknowledged_before_applications_stop(Config) ->
    {Cluster, Hub, Device, Peer} = hub_and_device([store]),
    File = filename:join(harness:scratch(Config), "stored"),
    on(Hub, fun() ->
        persistent_term:put(file, File),
        ok = application:set_env(kernel, shutdown_func, {?MODULE, own_shutdown_func}),
        ok = application:load({application, store, [{mod, {?MODULE, []}}]}),
        ok = application:start(store)
    end),
    expose(Hub, store, fun(_, N) -> await_stop(), store ! {self(), N}, receive stored -> ok end end),
    on(Device, fun() -> [ok = barrel_quic_rpc:send(Peer, store, N) || N <- lists:seq(1, 17)] end),
    ok = barrel_quic_cluster:stop_node(Cluster, Hub),
    ?assertEqual({ok, list_to_binary(lists:seq(1, 17) ++ "hook")}, file:read_file(File)).

start(_Type, []) ->
    Pid = spawn_link(fun Store() -> receive {From, N} -> append([N]), From ! stored, Store() end end),
    register(store, Pid),
    {ok, Pid}.

stop(_State) -> ok.

own_shutdown_func(_Reason) -> append("hook").

append(Bytes) -> ok = file:write_file(persistent_term:get(file), Bytes, [append, raw]).

await_stop() ->
    barrel_quic_drain:readiness() =:= draining orelse begin timer:sleep(5), await_stop() end.

every_request_around_a_stop_has_run_or_is_safe_to_retry(Config) ->
    {Cluster, Hub, Device, Peer} = hub_and_device([store]),
    File = filename:join(harness:scratch(Config), "stored"),
    on(Hub, persistent_term, put, [file, File]),
    expose(Hub, store, fun(_, Caller) -> append([Caller]) end),
    Run = fun Run(Caller, Function, Count) ->
        case barrel_quic_rpc:Function(Peer, store, Caller) of
            {error, {Kind, _}} -> note({Caller, Count, Kind});
            _ -> Count =:= 0 andalso note(begun), Run(Caller, Function, Count + 1)
        end
    end,
    on(Device, fun() ->
        lists:foreach(fun(N) -> spawn(fun() -> Run(N, element(1 + N rem 2, {call, send}), 0) end) end, [1, 2, 3, 4])
    end),
    await_notes(Device, 4),
    ok = barrel_quic_cluster:stop_node(Cluster, Hub),
    Ends = await_notes(Device, 8) -- lists:duplicate(4, begun),
    {ok, Stored} = file:read_file(File),
    [begin
         ?assert(lists:member(Kind, [unavailable, unreachable]), Kind),
         ?assertEqual(Count, length([Own || <<Own>> <= Stored, Own =:= Caller]))
     end || {Caller, Count, Kind} <- Ends].

%% The hub reads only once the device has begun to stop.
a_stopping_device_delivers_its_casts_and_streams(_) ->
    {Cluster, Hub, Device, Peer} = hub_and_device([note, upload]),
    expose(Hub, note, fun(_, 1) -> timer:sleep(500), note(1); (_, N) -> note(N) end),
    Upload = fun(_, Stream) ->
        eventually(fun() -> ets:info(guests, size) =:= 100 end),
        timer:sleep(500),
        {Bytes, End} = guests:read_all(Stream),
        note({byte_size(Bytes), End})
    end,
    ok = on(Hub, barrel_quic_stream, expose, [upload, Upload]),
    on(Device, fun() ->
        {ok, Stream} = barrel_quic_stream:open(Peer, upload),
        ok = barrel_quic_stream:send(Stream, <<0:100000/unit:8>>),
        ok = barrel_quic_stream:finish(Stream),
        [ok = barrel_quic_rpc:cast(Peer, note, N) || N <- lists:seq(1, 100)]
    end),
    ok = barrel_quic_cluster:stop_node(Cluster, Device),
    ?assertEqual(lists:seq(1, 100) ++ [{100000, eof}], await_notes(Hub, 101)).

a_stop_is_bounded_and_says_what_it_has_left(Config) ->
    {Cluster, Hub, Device, Peer} = hub_and_device([wait]),
    File = filename:join(harness:scratch(Config), "log"),
    ok = on(Hub, logger, add_handler, [file, logger_std_h, #{config => #{file => File}}]),
    expose(Hub, wait, fun(_, _) -> note(begun), guests:wait() end),
    on(Device, fun() ->
        spawn(fun() -> note(barrel_quic_rpc:call(Peer, wait, [], infinity)) end),
        [ok = barrel_quic_rpc:send(Peer, wait, N) || N <- [1, 2, 3]]
    end),
    await_notes(Hub, 2),
    ok = barrel_quic_cluster:stop_node(Cluster, Hub),
    fails(closed, "may have run", hd(await_notes(Device, 1))),
    {ok, Log} = file:read_file(File),
    harness:contains("stopping with 3 sends and casts unfinished", Log).
