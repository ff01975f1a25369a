%% Calls and sends over guest links, between real VMs.
-module(rpc_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [on/2, on/4, key/1, eventually/1, contains/2]).
-import(guests, [hub_and_device/1, hub_and_device/2, expose/3, expose/4, call/4, call/5, fails/2, fails/3, note/1,
                 notes/1, await_notes/2, await_links/2]).

suite() -> [{timetrap, {minutes, 3}}].

all() ->
    [a_vm_without_distribution_calls_and_is_called_back, calls_work_with_portable_io, a_peer_has_many_forms,
     two_vms_without_distribution_link, the_port_for_guests_outlives_distribution, members_call_each_other_by_name,
     a_cluster_secret_keeps_no_guest_out, each_failure_has_its_kind, a_dial_says_why_it_failed, slips_are_named,
     a_crash_is_logged_here_and_hidden_there, a_timeout_or_a_death_cancels_the_handler,
     a_call_on_a_lost_link_fails_and_is_not_sent_again, a_silent_peer_is_given_up, sends_keep_their_order,
     a_sender_waits_for_a_slow_handler, callers_past_the_limit_wait_their_turn, one_key_cannot_use_up_a_name,
     a_caller_stands_for_its_own_link, guests_leave_the_vm_half_of_its_processes, slow_authorizing_is_bounded,
     guests_are_seen_and_are_no_nodes, a_panic_costs_one_link, a_restart_of_the_vm_leaves_nothing_open].

echo(_Caller, Args) -> Args.
tagged(#{member := IsMember}, Args, Tag) -> {Tag, IsMember, Args}.

%% The compiler must not put it into this module, which every VM loads.
unknown_atom(Place) -> erlang:apply(erlang, list_to_atom, [lists:concat([made_at_the_, Place])]).

%% Notes its process, and waits.
hang(_Caller, Args) -> note(self()), guests:wait(), Args.

a_vm_without_distribution_calls_and_is_called_back(_) ->
    calls_both_ways(#{}).

calls_work_with_portable_io(_) ->
    calls_both_ways(#{options => #{portable_io => true}}).

calls_both_ways(Options) ->
    {_, Hub, Device, Peer} = hub_and_device([who, echo], Options),
    ?assertEqual({nonode@nohost, nocookie, error},
                 on(Device, fun() -> {node(), erlang:get_cookie(), init:get_argument(proto_dist)} end)),
    expose(Hub, who, fun(Caller, _) -> Caller end),
    expose(Hub, echo, fun echo/2),
    #{public_key := Key, node_id := Id} = on(Device, barrel_quic, identity, []),
    {ok, Caller} = call(Device, Peer, who, []),
    [#{link := Link}] = on(Hub, barrel_quic, guests, []),
    ?assertEqual(#{key => Key, node_id => Id, metadata => #{}, member => false, link => Link}, Caller),
    Large = {rand:bytes(1000000), #{ok => [1.5, -1 bsl 70 | <<>>]}},
    ?assert(call(Device, Peer, echo, Large) =:= {ok, Large}),

    %% Having dialled the hub grants it nothing.
    expose(Device, tagged, {?MODULE, tagged, [error]}),
    fails(no_such_name, call(Hub, Key, tagged, 1)),
    ok = on(Device, barrel_quic, grant, [key(Hub), [tagged]]),
    ?assertEqual({ok, {error, false, 1}}, call(Hub, Key, tagged, 1)),
    ?assertMatch({ok, Time} when Time > 0, on(Hub, barrel_quic_rpc, ping, [Key])),
    ?assertMatch([#{direction := outgoing}], on(Device, barrel_quic, guests, [])),
    ?assertEqual(undefined, on(Device, barrel_quic_guests, address, [])).

a_peer_has_many_forms(_) ->
    {Cluster, Hub, Device, {Key, {_, Port}}} = hub_and_device([echo]),
    expose(Hub, echo, fun echo/2),
    #{text := Text, node_id := Id} = on(Hub, barrel_quic, identity, []),
    fails(unreachable, "has not been dialled", call(Device, Key, echo, 1)),
    fails(unreachable, "to dial, give the key", call(Device, {Id, {"127.0.0.1", Port}}, echo, 1)),
    File = {file, filename:join(harness:key_dir(Hub), "node.pub")},
    [?assertEqual({ok, 1}, call(Device, Peer, echo, 1), Peer)
     || Peer <- [{Text, {<<"127.0.0.1">>, Port}}, {File, {"127.0.0.1", Port}}, Key, binary_to_list(Text), File, Id]],
    await_links(Hub, 1),
    barrel_quic_cluster:restart_node(Cluster, Hub, #{options => #{listen_port => Port}}),
    await_links(Device, 0),
    expose(Hub, echo, fun echo/2),
    ?assertEqual({ok, 2}, call(Device, Key, echo, 2)).

two_vms_without_distribution_link(_) ->
    {Cluster, [Node]} = harness:cluster(1),
    [Host, Guest] = [harness:guest(Cluster, #{options => #{listen_address => "127.0.0.1"}}) || _ <- [1, 2]],
    {ok, Port} = on(Host, barrel_quic_rpc, listen, [0]),
    [?assertEqual({ok, Port}, on(Host, barrel_quic_rpc, listen, [Again])) || Again <- [0, Port]],
    fails(already_listening, on(Host, barrel_quic_rpc, listen, [harness:free_port()])),
    fails(system_error, "cannot listen on UDP port", on(Guest, barrel_quic_rpc, listen, [Port])),
    guests:new_log(Host),
    guests:subscribe(Host),
    expose(Host, echo, fun echo/2),
    Peer = {key(Host), {"127.0.0.1", Port}},
    fails(not_admitted, call(Guest, Peer, echo, 1)),
    ?assertMatch(#{reason := not_admitted, guest := true}, guests:event(Host, refused)),
    ok = on(Host, barrel_quic, grant, [key(Guest), [echo]]),
    ?assertEqual({ok, 1}, call(Guest, Peer, echo, 1)),
    ?assertMatch(#{guests := #{links := 1}}, on(Host, barrel_quic, metrics, [])),
    Protocol = case over_tcp:is_on() of true -> "TCP"; false -> "UDP" end,
    contains("guest port   " ++ Protocol ++ " 127.0.0.1:", harness:status(Host)),
    fails(distribution_running, on(Host, barrel_quic, delete_identity, [])),

    harness:point(Node, 'host@127.0.0.1', Port),
    ?assertEqual(pang, harness:ping(Node, 'host@127.0.0.1')),
    harness:refused(Node, 'host@127.0.0.1', not_allowed, peer).

the_port_for_guests_outlives_distribution(Config) ->
    {Cluster, []} = harness:cluster(0),
    Guest = harness:guest(Cluster, #{}),
    {_, OnHost} = harness:unnamed(Config, ["-barrel_quic", "listen_address", "{127,0,0,1}"]),
    GuestKey = key(Guest),
    Peer = OnHost(fun() ->
        ok = barrel_quic:grant(GuestKey, [node]),
        ok = barrel_quic_rpc:expose(node, fun(_, _) -> is_alive() end),
        {ok, Port} = barrel_quic_rpc:listen(0),
        {maps:get(public_key, barrel_quic:identity()), {"127.0.0.1", Port}}
    end),
    ?assertEqual({ok, false}, call(Guest, Peer, node, [])),
    {ok, _} = OnHost(fun() -> net_kernel:start(['late@127.0.0.1', longnames]) end),
    await_links(Guest, 0),
    eventually(fun() -> ?assertEqual({ok, true}, call(Guest, Peer, node, [])) end),
    ok = OnHost(fun net_kernel:stop/0),
    await_links(Guest, 0),
    eventually(fun() -> ?assertEqual({ok, false}, call(Guest, Peer, node, [])) end),
    ok = OnHost(fun() -> barrel_quic:ungrant(GuestKey) end),
    await_links(Guest, 0).

members_call_each_other_by_name(_) ->
    {_, [A, B]} = harness:cluster([#{args => ["-dist_listen", "false"]}, #{}]),
    [expose(Node, tagged, {?MODULE, tagged, [Node]}) || Node <- [A, B]],
    PeerB = {key(B), {"127.0.0.1", harness:port(B)}},
    fails(not_admitted, call(A, PeerB, tagged, 1)),
    fails(unreachable, ["no dist link to ", atom_to_list(A), ": not_registered"], call(B, A, tagged, 1)),
    pong = harness:ping(A, B),
    %% The one that cannot be dialled is asked first.
    ?assertEqual({ok, {A, true, 1}}, call(B, A, tagged, 1)),
    ?assertEqual({ok, {B, true, 2}}, call(A, B, tagged, 2)),
    ?assertEqual({ok, {A, true, 3}}, call(B, key(A), tagged, 3)),
    await_links(B, 1),
    fails(bad_peer, call(A, A, tagged, 1)),

    harness:part(A, B),
    await_links(B, 0),
    await_links(A, 0),
    fails(not_admitted, call(A, PeerB, tagged, 1)),
    ?assertEqual({ok, {B, true, 4}}, call(A, B, tagged, 4)).

a_cluster_secret_keeps_no_guest_out(_) ->
    {_, Hub, Device, Peer} = hub_and_device([echo], #{options => #{cluster_secret => "blue"}}),
    expose(Hub, echo, fun echo/2),
    ?assertEqual({ok, 1}, call(Device, Peer, echo, 1)).

each_failure_has_its_kind(_) ->
    {_, Hub, Device, Peer} = hub_and_device([echo, small, make, missing, picky]),
    expose(Hub, echo, fun echo/2),
    expose(Hub, small, fun echo/2, #{max_size => 100}),
    expose(Hub, hidden, fun echo/2),
    expose(Hub, picky, fun echo/2, #{authorize => fun(_) -> false end, max_size => 1}),
    expose(Hub, make, fun(_, 1) -> self(); (_, 2) -> unknown_atom("hub"); (_, Size) -> <<0:Size/unit:8>> end,
           [{max_size, 4 bsl 20}]),
    Answers = [{Kind, string:replace(Sentence, atom_to_list(Name), "")}
               || Name <- [missing, hidden, picky], {error, {Kind, Sentence}} <- [call(Device, Peer, Name, <<0:800>>)]],
    ?assertMatch([{no_such_name, Same}, {no_such_name, Same}, {no_such_name, Same}], Answers),

    fails(too_large, "the arguments cannot cross a guest link: there are over 100 bytes",
          call(Device, Peer, small, <<0:800>>)),
    fails(too_large, "over 1048576 bytes", call(Device, Peer, echo, <<0:(1 bsl 20)/unit:8>>)),
    fails(too_large, "128 deep", call(Device, Peer, echo, lists:foldl(fun(_, In) -> {In} end, 1, lists:seq(0, 128)))),
    fails(too_large, "max_size allows more", call(Device, Peer, make, 2 bsl 20)),
    ?assertMatch({ok, <<0:(2 bsl 20)/unit:8>>}, call(Device, Peer, make, 2 bsl 20, #{max_size => 3 bsl 20})),
    fails(too_large, "the result", call(Device, Peer, make, 4 bsl 20, #{max_size => 8 bsl 20})),

    fails(not_data, "a fun", call(Device, Peer, echo, [fun os:cmd/1])),
    fails(not_data, "a pid", call(Device, Peer, make, 1)),
    harness:logged(Hub, #{what => handler_failed, name => <<"make">>}),
    fails(not_data, "made_at_the_hub", call(Device, Peer, make, 2)),
    fails(not_data, "made_at_the_device", call(Device, Peer, echo, {unknown_atom("device")})),
    ?assertError(badarg, on(Hub, erlang, list_to_existing_atom, ["made_at_the_device"])),

    ok = on(Hub, barrel_quic_rpc, withdraw, [echo]),
    fails(no_such_name, call(Device, Peer, echo, 1)),
    fails(no_such_name, on(Device, barrel_quic_rpc, send, [Peer, echo, 1])),
    Kinds = [unreachable, not_admitted, no_such_name, too_large, not_data, overloaded, timeout, failed],
    [?assertEqual(8, length(lists:usort([Sentence || Kind <- Kinds, Sentence <- [Module:format_error(Kind)],
                                                     not lists:prefix("unknown", Sentence)])))
     || Module <- [barrel_quic, barrel_quic_rpc, barrel_quic_stream]].

a_dial_says_why_it_failed(_) ->
    {Cluster, Hub, Device, {Key, Address}} = hub_and_device([echo]),
    fails(key_mismatch, "has answered", call(Device, {harness:sound_key(1), Address}, echo, 1)),
    contains("dial the new one", harness:logged(Device, #{what => refused, reason => key_mismatch})),
    fails(unreachable, "nothing listens", call(Device, {Key, {"127.0.0.1", harness:free_port()}}, echo, 1)),
    fails(unreachable, "nothing was sent", call(Device, {Key, {"127.0.0.1", harness:silent_port()}}, echo, 1, 200)),
    Stranger = harness:guest(Cluster,
                             #{env => harness:hosts([{priv_dir, harness:key_dir(Device)}], [{"hub", {127, 0, 0, 1}}])}),
    fails(unreachable, "no address was found", call(Stranger, {Key, {"nowhere", 1}}, echo, 1)),
    fails(not_admitted, "barrel_quic:grant/2", call(Stranger, {Key, {"hub", element(2, Address)}}, echo, 1)),
    contains("refused a guest at 127.0.0.1", harness:logged(Hub, #{what => refused, reason => not_admitted})).

slips_are_named(_) ->
    {_, Hub, Device, {Key, _} = Peer} = hub_and_device([echo]),
    Expose = fun(Name, Handler, Options) -> on(Hub, barrel_quic_rpc, expose, [Name, Handler, Options]) end,
    [fails(bad_name, Expose(Name, fun echo/2, #{})) || Name <- ["echo", '*', 'a b', '']],
    [fails(bad_handler, Expose(echo, Handler, #{}))
     || Handler <- [fun is_atom/1, {?MODULE, echo, [more]}, {nowhere, f, []}]],
    [fails(bad_option, Words, Expose(echo, fun echo/2, Options))
     || {Words, Options} <- [{"role is not one of", #{role => [a]}}, {"roles must be", #{roles => "admin"}},
                             {"roles must be", #{roles => admin}}, {"roles must be", #{roles => [nil]}},
                             {"authorize must be", #{authorize => nil}}, {"max_size must be", #{max_size => 1 bsl 30}},
                             {"max_concurrent must be", #{max_concurrent => 0}}, {"twice", [{roles, []}, {roles, [a]}]},
                             {"a map", none}]],
    ok = Expose(other, fun echo/2, #{}),
    fails(no_such_name, call(Device, Peer, echo, 1)),
    ok = Expose(echo, fun echo/2, #{max_concurrent => 1000}),
    harness:warned(Hub, "no more than 128"),
    ok = on(Hub, barrel_quic_rpc, withdraw, [ecco]),
    harness:warned(Hub, "no handler ecco is exposed"),
    [fails(Kind, call(Device, Slip, echo, 1))
     || {Kind, Slip} <- [{bad_peer, 7}, {bad_peer, {Key, 4433}}, {bad_address, {Key, {"h", "4433"}}},
                         {bad_key, <<"hub">>}]],
    [fails(bad_option, call(Device, Peer, echo, 1, Limits)) || Limits <- [-1, 1.5, #{timeot => 1}]],
    fails(unreachable, "has no distribution", call(Device, Hub, echo, 1)),
    fails(bad_option, "timeot", on(Device, barrel_quic_stream, open, [Peer, echo, [{timeot, 1}]])),
    fails(no_such_name, on(Device, barrel_quic_stream, open, [Peer, echo, [{timeout, 20000}]])),
    ok = Expose(echo, fun echo/2, #{roles => [sensor]}),
    harness:warned(Hub, "has no ca.pub"),
    fails(bad_option, on(Device, barrel_quic_rpc, listen, ["4433"])).

a_crash_is_logged_here_and_hidden_there(_) ->
    {_, Hub, Device, Peer} = hub_and_device([crash, guarded]),
    expose(Hub, crash, fun(_, {error, Why}) -> error({internals, Why});
                          (_, exit) -> exit(self(), normal);
                          (_, throw) -> throw(internals) end),
    expose(Hub, guarded, fun echo/2, #{authorize => fun(_) -> yes end}),
    Failures = [call(Device, Peer, crash, Args) || Args <- [{error, <<"\e[2J">>}, exit, throw, <<"a secret">>]],
    ?assertMatch([{error, {failed, _}}], lists:usort(Failures)),
    fails(no_such_name, call(Device, Peer, guarded, 1)),
    contains("has returned yes", harness:logged(Hub, #{what => handler_failed, name => <<"guarded">>})),
    Logged = fun() -> [Text || {#{what := handler_failed}, Text} <- harness:logs(Hub)] end,
    [First, _, _, Last, _] = Logged(),
    contains("internals", First),
    contains("function_clause", Last),
    ?assertEqual(nomatch, binary:match(iolist_to_binary(Logged()), [<<27>>, <<"a secret">>])),
    Start = erlang:monotonic_time(second),
    [begin
         [fails(failed, call(Device, Peer, crash, throw)) || _ <- lists:seq(1, 10)],
         on(Device, fun() -> [exit(Port, kill) || Port <- erlang:ports(), is_ours(Port)], ok end),
         await_links(Hub, 0)
     end || _ <- lists:seq(1, 8)],
    ?assert(length(Logged()) =< 5 + 10 * (2 + (erlang:monotonic_time(second) - Start) div 10)).

is_ours(Port) -> erlang:port_info(Port, name) =:= {name, "barrel_quic"}.

a_timeout_or_a_death_cancels_the_handler(_) ->
    {_, Hub, Device, Peer} = hub_and_device([hang]),
    expose(Hub, hang, fun(Caller, Args) -> process_flag(trap_exit, true), hang(Caller, Args) end),
    {ok, _} = on(Device, barrel_quic_rpc, ping, [Peer]),
    fails(timeout, call(Device, Peer, hang, 1, 500)),
    Caller = on(Device, erlang, spawn, [barrel_quic_rpc, call, [Peer, hang, 2, infinity]]),
    [_, Second] = Handlers = await_notes(Hub, 2),
    ?assert(on(Hub, erlang, is_process_alive, [Second])),
    on(Device, erlang, exit, [Caller, kill]),
    [eventually(fun() -> not on(Hub, erlang, is_process_alive, [Handler]) end) || Handler <- Handlers],
    ?assertMatch(#{guests := #{requests := #{cancelled := 2, failed := 0}}}, on(Hub, barrel_quic, metrics, [])).

a_call_on_a_lost_link_fails_and_is_not_sent_again(_) ->
    {Cluster, Hub, Device, {_, {_, Port}} = Peer} = hub_and_device([hang]),
    expose(Hub, hang, fun hang/2),
    on(Device, erlang, spawn, [fun() -> note(barrel_quic_rpc:call(Peer, hang, 1, infinity)) end]),
    await_notes(Hub, 1),
    barrel_quic_cluster:kill_node(Cluster, Hub),
    barrel_quic_cluster:restart_node(Cluster, Hub, #{options => #{listen_port => Port}}),
    guests:new_log(Hub),
    expose(Hub, hang, fun(_, Args) -> note(Args) end),
    fails(closed, "may have run", hd(await_notes(Device, 1))),
    ?assertEqual({ok, ok}, call(Device, Peer, hang, 2)),
    ?assertEqual([2], notes(Hub)).

a_silent_peer_is_given_up(_) ->
    {_, Hub, Device, Peer} = hub_and_device([hang]),
    expose(Hub, hang, fun hang/2),
    guests:subscribe(Hub),
    on(Device, erlang, spawn, [barrel_quic_rpc, call, [Peer, hang, 1, infinity]]),
    [Handler] = eventually(fun() -> [_] = [Pid || Pid <- notes(Hub), is_pid(Pid)] end),
    OsPid = on(Device, os, getpid, []),
    harness:signal("STOP", OsPid),
    try
        harness:eventually(fun() -> on(Hub, barrel_quic, guests, []) =:= [] end, 60000)
    after
        harness:signal("CONT", OsPid)
    end,
    ?assertMatch(#{reason := unreachable}, guests:event(Hub, guest_down)),
    ?assertNot(on(Hub, erlang, is_process_alive, [Handler])).

sends_keep_their_order(_) ->
    {_, Hub, Device, Peer} = hub_and_device([even, odd]),
    [expose(Hub, Name, fun(_, {_, Number} = Args) -> timer:sleep(Number rem 3), note(Args) end) || Name <- [even, odd]],
    Send = fun(Sender) ->
        [ok = barrel_quic_rpc:send(Peer, element(Number rem 2 + 1, {even, odd}), {Sender, Number})
         || Number <- lists:seq(1, 200)]
    end,
    [on(Device, erlang, spawn, [fun() -> Send(Sender) end]) || Sender <- [1, 2, 3]],
    Notes = await_notes(Hub, 600),
    [?assertEqual(lists:seq(1, 200), [Number || {Of, Number} <- Notes, Of =:= Sender]) || Sender <- [1, 2, 3]].

%% What has been taken is handled, though its sender's VM is gone by then.
a_sender_waits_for_a_slow_handler(_) ->
    {Cluster, Hub, Device, Peer} = hub_and_device([slow]),
    expose(Hub, slow, fun(Caller, 1) -> hang(Caller, 1); (_, Number) -> note(Number) end),
    Outcomes = on(Device, fun() -> [barrel_quic_rpc:send(Peer, slow, Number) || Number <- lists:seq(1, 18)] end),
    ?assertEqual(lists:duplicate(17, ok), lists:droplast(Outcomes)),
    fails(timeout, lists:last(Outcomes)),
    ?assertEqual(ok, on(Device, barrel_quic_rpc, send, [Peer, slow, 0])),
    [First, 0] = await_notes(Hub, 2),
    barrel_quic_cluster:stop_node(Cluster, Device),
    await_links(Hub, 0),
    on(Hub, erlang, send, [First, go]),
    ?assertEqual([First, 0 | lists:seq(2, 17)], await_notes(Hub, 18)).

callers_past_the_limit_wait_their_turn(_) ->
    {_, Hub, Device, Peer} = hub_and_device([slow]),
    expose(Hub, slow, fun(_, Args) -> timer:sleep(10), Args end),
    on(Device, fun() ->
        [spawn(fun() -> note(barrel_quic_rpc:call(Peer, slow, Number, 60000)) end) || Number <- lists:seq(1, 2000)], ok
    end),
    ?assertEqual([{ok, Number} || Number <- lists:seq(1, 2000)], lists:sort(await_notes(Device, 2000))),
    ?assertMatch(#{guests := #{links := 1, handshakes := 1}}, on(Hub, barrel_quic, metrics, [])).

one_key_cannot_use_up_a_name(_) ->
    {Cluster, Hub, Device, Peer} = hub_and_device([hang]),
    Other = harness:guest(Cluster, #{grants => [hang]}),
    expose(Hub, hang, fun(Caller, wait) -> hang(Caller, wait); (_, Args) -> Args end, #{max_concurrent => 2}),
    [on(Device, erlang, spawn, [fun() -> note(barrel_quic_rpc:call(Peer, hang, wait, infinity)) end]) || _ <- [1, 2]],
    [Handler, _] = await_notes(Hub, 2),
    fails(overloaded, call(Device, Peer, hang, 1)),
    ?assertEqual({ok, 1}, call(Other, Peer, hang, 1)),
    on(Hub, erlang, send, [Handler, go]),
    ?assertEqual([{ok, wait}], await_notes(Device, 1)),
    ?assertEqual({ok, 1}, call(Device, Peer, hang, 1)).

a_caller_stands_for_its_own_link(_) ->
    {Cluster, Hub, Device, Peer} = hub_and_device([who]),
    Twin = harness:guest(Cluster, #{options => #{auth_key_dir => harness:key_dir(Device)}}),
    ok = on(Device, barrel_quic, grant, [key(Hub), [name]]),
    expose(Hub, who, fun(Caller, _) -> Caller end),
    [expose(Guest, name, fun(_, _) -> Number end) || {Number, Guest} <- [{1, Device}, {2, Twin}]],
    [{ok, First}, {ok, Second}] = [call(Guest, Peer, who, []) || Guest <- [Device, Twin]],
    Listed = on(Hub, barrel_quic, guests, []),
    ?assertEqual([{ok, Number} || Number <- [1, 2, 2, 1, 2]],
                 [call(Hub, To, name, []) || To <- [First, Second, key(Device) | Listed]]),
    barrel_quic_cluster:stop_node(Cluster, Device),
    await_links(Hub, 1),
    fails(unreachable, "link has ended", call(Hub, First, name, [])).

guests_leave_the_vm_half_of_its_processes(_) ->
    {_, Hub, Device, Peer} = hub_and_device([hang], #{args => ["+P", "1024"]}),
    expose(Hub, hang, fun hang/2),
    on(Hub, fun() -> [spawn(fun guests:wait/0) || _ <- lists:seq(1, erlang:system_info(process_limit) div 2)], ok end),
    [on(Device, erlang, spawn, [barrel_quic_rpc, call, [Peer, hang, 1, infinity]]) || _ <- [1, 2]],
    await_notes(Hub, 2),
    fails(overloaded, call(Device, Peer, hang, 1)).

%% Two links of one key may have 256 requests open.
slow_authorizing_is_bounded(_) ->
    {Cluster, Hub, Device, Peer} = hub_and_device([slow]),
    Twin = harness:guest(Cluster, #{options => #{auth_key_dir => harness:key_dir(Device)}}),
    expose(Hub, slow, fun echo/2, #{authorize => fun(Caller) -> hang(Caller, true) end}),
    [on(Device, erlang, spawn, [barrel_quic_rpc, call, [Peer, slow, 1, infinity]]) || _ <- lists:seq(1, 128)],
    await_notes(Hub, 128),
    fails(overloaded, call(Twin, Peer, slow, 1)).

guests_are_seen_and_are_no_nodes(_) ->
    {Cluster, Hub, Device, Peer} = hub_and_device([echo]),
    expose(Hub, echo, fun echo/2),
    guests:subscribe(Hub),
    {ok, 1} = call(Device, Peer, echo, 1),
    fails(no_such_name, call(Device, Peer, other, 1)),
    #{public_key := Key, node_id := Id} = on(Device, barrel_quic, identity, []),
    ?assertMatch(#{key := Key, granted := [<<"echo">>], direction := incoming}, guests:event(Hub, guest_up)),
    ?assertMatch([#{node_id := Id, bytes_received := Bytes, address := {{127, 0, 0, 1}, _}}] when Bytes > 0,
                 on(Hub, barrel_quic, guests, [])),
    ?assertEqual({[], []}, on(Hub, fun() -> {nodes(connected), barrel_quic:peers()} end)),
    ?assertEqual([], harness:pin_files(Hub)),
    [contains(Words, harness:status(Hub)) || Words <- ["exposed      echo", "guest links", Id]],
    Text = on(Hub, barrel_quic, metrics, [prometheus]),
    [contains(["barrel_quic_guest_", Sample, "\n"], iolist_to_binary(Text))
     || Sample <- ["links 1", "requests_total{outcome=\"ok\"} 1", "requests_total{outcome=\"no_such_name\"} 1"]],
    ?assertEqual({[Hub], [Device]}, {barrel_quic_cluster:nodes(Cluster), barrel_quic_cluster:guests(Cluster)}),
    ?assertError({not_a_node, Device}, barrel_quic_cluster:split(Cluster, [[Hub, Device]])),
    barrel_quic_cluster:restart_node(Cluster, Device),
    ?assertMatch(#{key := Key, reason := closed}, guests:event(Hub, guest_down)),
    ?assertEqual({ok, 2}, call(Device, Peer, echo, 2)).

a_panic_costs_one_link(Config) ->
    {Cluster, []} = harness:cluster(0),
    Device = harness:guest(Cluster, #{}),
    {_, OnHub} = harness:unnamed(Config, ["-env", "RUST_BACKTRACE", "0", "-kernel", "logger_level", "none",
                                          "-barrel_quic", "listen_address", "{127,0,0,1}"]),
    {Library, DeviceKey} = {filename:dirname(harness:tool("barrel_quic.so")), key(Device)},
    Peer = OnHub(fun() ->
        persistent_term:put(barrel_quic_nif, Library),
        ok = barrel_quic:grant(DeviceKey, [echo]),
        ok = barrel_quic_rpc:expose(echo, fun echo/2),
        {ok, Port} = barrel_quic_rpc:listen(0),
        {maps:get(public_key, barrel_quic:identity()), {"127.0.0.1", Port}}
    end),
    {ok, 1} = call(Device, Peer, echo, 1),
    true = OnHub(fun() -> barrel_quic_nif:plant_panic(<<"guest">>) end),
    fails(closed, "internal_error", call(Device, Peer, echo, 2)),
    ?assertEqual({ok, 3}, call(Device, Peer, echo, 3)).

a_restart_of_the_vm_leaves_nothing_open(Config) ->
    Port = integer_to_list(harness:free_port()),
    Code = "ok = barrel_quic_rpc:expose(a, fun(_, _) -> ok end), {ok, _} = barrel_quic_rpc:listen(" ++ Port ++ "),"
           "case os:getenv(\"RAN\") of false -> os:putenv(\"RAN\", \"1\"), init:restart(), timer:sleep(infinity);"
           "_ -> io:put_chars(\"again\") end",
    Env = [{"BARREL_QUIC_AUTH_KEY_DIR", harness:scratch(Config)}, {"BARREL_QUIC_LISTEN_ADDRESS", "127.0.0.1"}],
    ?assertEqual({0, <<"again">>}, harness:erl([], Code, [{env, Env}])).
