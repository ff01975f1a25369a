%% A supervised client keeps a link up, a subscriber needs no link, and a test cluster can take a guest offline.
-module(client_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [on/2, on/4, key/1, eventually/1]).
-import(guests, [hub_and_device/1, expose/3, call/4, call/5, fails/2, fails/3, note/1, notes/1, await_links/2]).

suite() -> [{timetrap, {minutes, 2}}].

all() -> [{group, clients}].

%% The cases spend most of their time waiting for a back-off.
groups() ->
    [{clients, [parallel],
      [a_mistake_fails_the_start, clients_share_a_supervisor_and_never_block_it, a_client_outlives_crashes,
       a_client_follows_a_hub_through_a_restart, a_refusal_is_told_and_logged_once, delays_grow_and_are_random,
       a_client_dials_again_after_a_disconnect, a_subscriber_needs_no_link,
       an_offline_guest_loses_packets_and_not_its_link]}].

init(Children) -> {ok, {#{}, Children}}.

%% Starts the supervisor `clients' on a VM, and a process named `owner' that notes what it is told.
supervise(At, AllOptions) ->
    on(At, fun() ->
        register(owner, spawn(fun Note() -> receive {barrel_quic_client, _, What} -> note(What), Note() end end)),
        Children = lists:map(fun barrel_quic_client:child_spec/1, AllOptions),
        {ok, Supervisor} = supervisor:start_link({local, clients}, ?MODULE, Children),
        unlink(Supervisor)
    end).

%% Waits until the owner has been told of this many links, and returns all that it has been told.
await_up(At, Count) ->
    eventually(fun() -> Notes = notes(At), ?assertEqual(Count, length([up || up <- Notes]), Notes), Notes end).

kill(At, Name) ->
    on(At, fun() ->
        Pid = if is_pid(Name) -> Name; true -> whereis(Name) end,
        Monitor = monitor(process, Pid),
        exit(Pid, kill),
        receive {'DOWN', Monitor, process, Pid, killed} -> ok end
    end).

client_warnings(At) ->
    [Text || {#{what := warning}, Text} <- harness:logs(At), string:find(Text, "the client of") =/= nomatch].

a_mistake_fails_the_start(_) ->
    {_, _, Device, {Key, Address} = Peer} = hub_and_device([]),
    [fails(Kind, Words, on(Device, barrel_quic_client, start_link, [Options]))
     || {Kind, Words, Options} <- [{bad_option, "peer is missing", #{}}, {bad_option, "a map or a", Peer},
                                   {bad_option, "a map or a", [peer]},
                                   {bad_option, "twice", [{peer, Peer}, {peer, Peer}]},
                                   {bad_option, "onwer", #{peer => Peer, onwer => self()}},
                                   {bad_option, "owner must be", #{peer => Peer, owner => "me"}},
                                   {bad_key, "", #{peer => {"abc", Address}}}, {bad_key, "", #{peer => <<"abc">>}},
                                   {bad_address, "", #{peer => {Key, {"127.0.0.1", 0}}}},
                                   {bad_address, "", #{peer => {{role, hub}, {"127.0.0.1", "4433"}}}},
                                   {bad_peer, "a role is", #{peer => {{role, 7}, Address}}},
                                   {bad_name, "", #{peer => hub}}, {bad_peer, "this node", #{peer => nonode@nohost}},
                                   {bad_peer, "a client's peer", #{peer => #{key => Key, link => 1}}}]].

%% The third client's dial gets no answer, and is still in progress when the supervisor stops.
clients_share_a_supervisor_and_never_block_it(_) ->
    {Cluster, [First, Second]} = harness:cluster(2, #{trust => ca, metadata => #{<<"role">> => <<"hub">>}}),
    Device = harness:guest(Cluster, #{grants => [echo], metadata => #{}}),
    guests:new_log(Device),
    {Key, _} = ByKey = barrel_quic_cluster:peer(Cluster, First),
    {_, Address} = barrel_quic_cluster:peer(Cluster, Second),
    {ok, Silent} = gen_udp:open(0, [{ip, {127, 0, 0, 1}}]),
    {ok, SilentPort} = inet:port(Silent),
    supervise(Device, [#{peer => ByKey, owner => owner}, [{peer, {{role, hub}, Address}}, {owner, owner}],
                       #{peer => {Key, {"127.0.0.1", SilentPort}}}, #{peer => ByKey, owner => nobody}]),
    ?assertEqual([up, up], await_up(Device, 2)),
    [await_links(Hub, 1) || Hub <- [First, Second]],
    ?assertEqual(lists:duplicate(4, shutdown), on(Device, fun() ->
        Monitors = [monitor(process, Pid) || {_, Pid, _, _} <- supervisor:which_children(clients)],
        ok = gen_server:stop(clients),
        [receive {'DOWN', Monitor, process, _, Reason} -> Reason end || Monitor <- Monitors]
    end)).

a_client_outlives_crashes(_) ->
    {_, Hub, Device, Peer} = hub_and_device([echo]),
    supervise(Device, [#{peer => Peer, owner => owner}]),
    Children = on(Device, supervisor, which_children, [clients]),
    await_up(Device, 1),
    kill(Device, barrel_quic_guests),
    await_up(Device, 2),
    kill(Device, barrel_quic_events),
    kill(Device, on(Device, barrel_quic_guest_table, get, [{process, key(Hub)}])),
    ?assertMatch([up, {down, {closed, _}}, up, {down, {closed, _}}, up], await_up(Device, 3)),
    ?assertEqual(Children, on(Device, supervisor, which_children, [clients])).

a_client_dials_again_after_a_disconnect(_) ->
    {_, Hub, Device, Peer} = hub_and_device([echo]),
    supervise(Device, [#{peer => Peer, owner => owner}]),
    await_up(Device, 1),
    ok = on(Device, barrel_quic_rpc, disconnect, [Peer]),
    await_up(Device, 2),
    ok = on(Hub, barrel_quic_rpc, disconnect, [key(Device)]),
    ?assertMatch([up, {down, {closed, _}}, up, {down, {closed, _}}, up], await_up(Device, 3)),
    ok = on(Device, gen_server, stop, [clients]),
    ?assertMatch([_], on(Device, barrel_quic, guests, [])).

a_client_follows_a_hub_through_a_restart(_) ->
    {Cluster, [Hub]} = harness:cluster(1, #{options => #{listen_port => harness:free_port()}}),
    Device = harness:guest(Cluster, #{grants => [echo]}),
    guests:new_log(Device),
    ok = on(Device, barrel_quic, grant, [key(Hub), [echo]]),
    expose(Device, echo, fun(_, Args) -> Args end),
    supervise(Device, [#{peer => barrel_quic_cluster:peer(Cluster, Hub), owner => owner}]),
    await_up(Device, 1),
    barrel_quic_cluster:stop_node(Cluster, Hub),
    eventually(fun() -> ?assertMatch({down, {unreachable, _}}, lists:last(notes(Device))) end),
    barrel_quic_cluster:restart_node(Cluster, Hub),
    await_up(Device, 2),
    ?assertEqual({ok, 1}, call(Hub, key(Device), echo, 1)).

a_refusal_is_told_and_logged_once(_) ->
    {_, Hub, Device, Peer} = hub_and_device([echo]),
    expose(Hub, echo, fun(_, Args) -> Args end),
    supervise(Device, [#{peer => Peer, owner => owner}]),
    await_up(Device, 1),
    guests:subscribe(Hub),
    ok = on(Hub, barrel_quic, ungrant, [key(Device)]),
    guests:event(Hub, refused),
    [fails(not_admitted, on(Device, barrel_quic_rpc, ping, [Peer])) || _ <- [1, 2, 3]],
    ok = on(Hub, barrel_quic, grant, [key(Device), [echo]]),
    ?assertMatch([up, {down, {not_admitted, _}}, up], await_up(Device, 2)),
    [Warning] = client_warnings(Device),
    harness:contains("not_admitted", Warning),
    ?assertMatch([_], [Text || {#{what := refused, direction := outgoing}, Text} <- harness:logs(Device)]).

%% The callbacks run in a process that plays both the client and its attempts, and whose timers are traced. Returns the
%% delay after each outcome, which is an error's kind, or `up' for a link that ends at once.
delays(Outcomes) ->
    Peer = {{role, hub}, {"127.0.0.1", 1}},
    Client = spawn(fun() ->
        guests:wait(),
        {ok, State} = barrel_quic_client:init({Peer, undefined}),
        lists:foldl(fun play/2, State, Outcomes)
    end),
    erlang:trace_pattern({erlang, send_after, 3}, true, []),
    erlang:trace(Client, true, [call]),
    Client ! go,
    [receive {trace, Client, call, {erlang, send_after, [Delay, _, dial]}} -> Delay end || _ <- Outcomes].

%% A client that has no attempt in progress has `none' in place of its pid.
play(up, State) -> play(closed, element(2, barrel_quic_client:handle_info({up, none}, State)));
play(Kind, State) ->
    element(2, barrel_quic_client:handle_info({'EXIT', none, {shutdown, {error, {Kind, <<"why">>}}}}, State)).

delays_grow_and_are_random(_) ->
    {Cluster, []} = harness:cluster(0),
    Device = harness:guest(Cluster, #{}),
    [begin
         Runs = on(Device, fun() -> [delays(lists:duplicate(length(Limits), Outcome)) || _ <- lists:seq(1, 100)] end),
         [begin
              Delays = lists:sort([lists:nth(Try, Run) || Run <- Runs]),
              ?assertMatch({Min, Max} when Min >= Limit / 4 andalso Min < Limit / 2 andalso Max > Limit * 3 / 4
                                           andalso Max =< Limit, {hd(Delays), lists:last(Delays)}, {Outcome, Try})
          end || {Try, Limit} <- lists:enumerate(Limits)]
     end || {Outcome, Limits} <- [{unreachable, [1000, 2000, 3000, 3000]}, {up, [1000, 2000, 3000, 3000]},
                                  {not_admitted, [4000, 8000, 16000, 32000, 64000, 128000, 256000, 300000, 300000]}]],
    ?assertEqual(100, length(client_warnings(Device))).

a_subscriber_needs_no_link(_) ->
    {_, Hub, Device, Peer} = hub_and_device([echo]),
    guests:subscribe(Device),
    kill(Device, barrel_quic_events),
    eventually(fun() -> is_pid(on(Device, erlang, whereis, [barrel_quic_events])) end),
    guests:subscribe(Device),
    kill(Device, barrel_quic_guests),
    ?assertNot(on(Device, barrel_quic_nif, has_carrier, [])),
    {ok, _} = on(Device, barrel_quic_rpc, ping, [Peer]),
    Key = key(Hub),
    ?assertMatch([{guest_up, #{key := Key, direction := outgoing}}], guests:await_notes(Device, 1)).

an_offline_guest_loses_packets_and_not_its_link(_) ->
    {Cluster, Hub, Device, Peer} = hub_and_device([echo]),
    Other = harness:guest(Cluster, #{grants => [echo]}),
    ok = on(Device, barrel_quic, grant, [key(Hub), [echo]]),
    [expose(At, echo, fun(_, Args) -> note({ran, Args}) end) || At <- [Hub, Device]],
    supervise(Device, [#{peer => Peer, owner => owner}]),
    await_up(Device, 1),
    [#{link := Link}] = await_links(Hub, 1),

    ok = barrel_quic_cluster:split(Cluster, [[Device]]),
    fails(timeout, call(Device, Peer, echo, lost, 300)),
    fails(timeout, call(Hub, key(Device), echo, lost, 300)),
    ?assertEqual({ok, ok}, call(Other, Peer, echo, other)),
    ?assertEqual({[{ran, other}], [up]}, {notes(Hub), notes(Device)}),
    ok = barrel_quic_cluster:heal(Cluster),
    ?assertEqual({ok, ok}, call(Hub, key(Device), echo, back, 20000)),
    ?assertMatch([#{link := Link}, _], await_links(Hub, 2)),

    ok = barrel_quic_cluster:split(Cluster, [[Device]]),
    barrel_quic_cluster:restart_node(Cluster, Device),
    guests:new_log(Device),
    supervise(Device, [#{peer => Peer, owner => owner}]),
    fails(unreachable, call(Device, Peer, echo, lost, 300)),
    ok = barrel_quic_cluster:heal(Cluster),
    await_up(Device, 1).
