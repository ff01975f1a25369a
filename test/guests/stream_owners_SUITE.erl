%% What the owner of a stream gets: arguments, messages in active mode, and word that the peer has left.
-module(stream_owners_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [on/2, on/4, eventually/1]).
-import(guests, [hub_and_device/1, fails/2, fails/3, note/1, notes/1, await_notes/2, read_all/1]).
-import(barrel_quic_stream, [open/2, open/3, send/2, recv/2, finish/1, close/1, setopts/2, controlling_process/2]).

suite() -> [{timetrap, {minutes, 3}}].

all() ->
    [a_handler_gets_the_arguments_of_open, unknown_atoms_become_binaries_on_request,
     active_mode_gives_the_bytes_and_then_the_end, active_once_holds_the_sender_back_and_survives_a_hand_over,
     a_waiting_handler_is_told_however_the_peer_leaves, an_upload_is_whole_in_active_mode_after_its_sender_has_left,
     handlers_that_never_end_do_not_lock_their_key_out, a_half_open_stream_still_counts,
     lingering_handlers_hold_few_arguments].

expose(At, Name, Handler) -> expose(At, Name, Handler, #{}).
expose(At, Name, Handler, Options) -> ok = on(At, barrel_quic_stream, expose, [Name, Handler, Options]).

show(_Caller, Stream, Args, Extra) -> send(Stream, term_to_binary({Args, Extra})).

%% Only the shorter of these two is a handler.
both(_Caller, Stream) -> send(Stream, term_to_binary(short)).
both(_Caller, Stream, _Args) -> send(Stream, term_to_binary(long)).

shown(Peer, Name, Options) ->
    {ok, Stream} = open(Peer, Name, Options),
    {Bytes, eof} = read_all(Stream),
    ok = close(Stream),
    binary_to_term(Bytes).

next(Stream) ->
    receive {barrel_quic_stream, Stream, Message} -> Message after 20000 -> error(no_message) end.

%% Collects messages up to the first that has no bytes. `Arm' runs before each of them.
collect(Stream, Arm, Bytes) ->
    ok = Arm(),
    case next(Stream) of
        {data, More} -> collect(Stream, Arm, <<Bytes/binary, More/binary>>);
        End -> {Bytes, End}
    end.

once(Stream) -> fun() -> setopts(Stream, #{active => once}) end.

%% With a literal argument, the compiler would put the atom into this module, which both VMs load.
new_atom(Text) -> list_to_atom(Text).
existing_atom(Text) -> list_to_existing_atom(Text).

a_handler_gets_the_arguments_of_open(_) ->
    {_, Hub, Device, Peer} = hub_and_device([mfa, closure, both, small]),
    expose(Hub, mfa, {?MODULE, show, [extra]}),
    expose(Hub, closure, fun(Caller, Stream, Args) -> show(Caller, Stream, Args, none) end),
    expose(Hub, both, {?MODULE, both, []}),
    expose(Hub, small, {?MODULE, show, [extra]}, #{max_size => 10}),
    fails(bad_handler, on(Hub, barrel_quic_rpc, expose, [call, fun both/3])),
    on(Device, fun() ->
        [?assertEqual({Args, extra}, shown(Peer, mfa, #{args => Args}))
         || Args <- [7, #{<<"offset">> => 4096}, lists:seq(1, 50000), undefined]],
        ?assertEqual({undefined, none}, shown(Peer, closure, 5000)),
        ?assertEqual({[], none}, shown(Peer, closure, [{args, []}, {timeout, 5000}])),
        ?assertEqual(short, shown(Peer, both, #{})),
        fails(bad_option, "takes no args", open(Peer, both, #{args => 1})),
        fails(too_large, open(Peer, small, #{args => <<0:800>>})),
        fails(not_data, open(Peer, mfa, #{args => self()})),
        fails(not_data, "nobody_has", open(Peer, mfa, #{args => new_atom("nobody_has")}))
    end),
    eventually(fun() -> ?assertMatch(#{guests := #{buffered_bytes := 0}}, on(Hub, barrel_quic, metrics, [])) end).

unknown_atoms_become_binaries_on_request(_) ->
    {_, Hub, Device, Peer} = hub_and_device([lenient, strict, show]),
    Answer = fun(_, Args) -> note(Args), #{ok => new_atom("hub_only")} end,
    guests:expose(Hub, lenient, Answer, #{unknown_atoms => binary}),
    guests:expose(Hub, strict, Answer),
    expose(Hub, show, {?MODULE, show, [extra]}, #{unknown_atoms => binary}),
    on(Device, fun() ->
        Args = #{ok => new_atom("device_only")},
        fails(not_data, "device_only", barrel_quic_rpc:call(Peer, strict, Args)),
        fails(not_data, "hub_only", barrel_quic_rpc:call(Peer, lenient, Args)),
        fails(bad_option, barrel_quic_rpc:call(Peer, lenient, Args, #{unknown_atoms => create})),
        ok = barrel_quic_rpc:cast(Peer, lenient, Args),
        ?assertEqual({ok, #{ok => <<"hub_only">>}},
                     barrel_quic_rpc:call(Peer, lenient, Args, #{unknown_atoms => binary})),
        ?assertEqual({#{ok => <<"device_only">>}, extra}, shown(Peer, show, #{args => Args})),
        ?assertError(badarg, apply(?MODULE, existing_atom, ["hub_only"]))
    end),
    ?assertEqual(lists:duplicate(3, #{ok => <<"device_only">>}), notes(Hub)).

active_mode_gives_the_bytes_and_then_the_end(_) ->
    {_, Hub, Device, Peer} = hub_and_device([source]),
    Bytes = rand:bytes(3000000),
    Source = fun(_, Stream, Outcome) -> ok = send(Stream, Bytes), {ok, _} = recv(Stream, 20000), Outcome end,
    expose(Hub, source, Source),
    on(Device, fun() ->
        [begin
             {ok, Stream} = open(Peer, source, #{args => Outcome}),
             fails(bad_option, setopts(Stream, #{active => 10})),
             ok = setopts(Stream, [{active, true}]),
             fails(busy, "active mode", recv(Stream, 0)),
             ok = send(Stream, "x"),
             case collect(Stream, fun() -> ok end, <<>>) of
                 {Got, eof} when Outcome =:= ok ->
                     ?assert(Got =:= Bytes),
                     eventually(fun() -> send(Stream, "x") =/= ok end);
                 {_, Error} when Outcome =/= ok ->
                     fails(failed, Error)
             end,
             ok = close(Stream),
             fails(closed, setopts(Stream, #{active => once}))
         end || Outcome <- [ok, {error, on_purpose}]],
        ?assertEqual({messages, []}, process_info(self(), messages))
    end).

active_once_holds_the_sender_back_and_survives_a_hand_over(_) ->
    {_, Hub, Device, Peer} = hub_and_device([source, sent]),
    Bytes = rand:bytes(3000000),
    expose(Hub, source, fun(_, Stream) -> ok = send(Stream, Bytes), note(sent) end),
    guests:expose(Hub, sent, fun(_, _) -> ets:info(guests, size) end),
    on(Device, fun() ->
        {{ok, Stream}, Self} = {open(Peer, source), self()},
        ok = setopts(Stream, #{active => once}),
        eventually(fun() -> process_info(self(), message_queue_len) =/= {message_queue_len, 0} end),
        [?assertEqual({ok, 0}, barrel_quic_rpc:call(Peer, sent, [])) || _ <- lists:seq(1, 20)],
        ?assertEqual({message_queue_len, 1}, process_info(self(), message_queue_len)),
        Heir = spawn_link(fun() ->
            guests:wait(),
            {data, First} = next(Stream),
            Self ! {heir, collect(Stream, once(Stream), First)}
        end),
        ok = controlling_process(Stream, Heir),
        Heir ! go,
        ?assert({heir, {Bytes, eof}} =:= receive Message -> Message end)
    end).

a_waiting_handler_is_told_however_the_peer_leaves(_) ->
    {Cluster, Hub, Device, Peer} = hub_and_device([feed, handed]),
    Wait = fun(Stream) -> {error, {Kind, _}} = next(Stream), note(Kind) end,
    expose(Hub, feed, fun(_, Stream) -> Wait(Stream) end),
    expose(Hub, handed, fun(_, Stream) -> controlling_process(Stream, spawn(fun() -> Wait(Stream) end)) end),
    Ways = [{closed, fun(Stream) -> close(Stream) end},
            {closed, fun(Stream) -> ok = finish(Stream), close(Stream) end},
            {closed, fun(Stream) -> ok = send(Stream, "unread"), ok = finish(Stream), close(Stream) end},
            {failed, fun(_Stream) -> exit(on_purpose) end},
            {closed, fun(_Stream) -> barrel_quic_rpc:disconnect(Peer) end}],
    [begin
         on(Hub, ets, delete_all_objects, [guests]),
         on(Device, fun() -> spawn(fun() -> {ok, Stream} = open(Peer, Name), Leave(Stream), guests:wait() end), ok end),
         ?assertEqual([Kind], await_notes(Hub, 1))
     end || {Name, Some} <- [{feed, Ways}, {handed, [hd(Ways)]}], {Kind, Leave} <- Some],
    on(Hub, ets, delete_all_objects, [guests]),
    on(Device, fun() -> spawn(fun() -> {ok, _} = open(Peer, feed), note(open), guests:wait() end), ok end),
    await_notes(Device, 1),
    ok = barrel_quic_cluster:stop_node(Cluster, Device),
    ?assertEqual([closed], await_notes(Hub, 1)).

an_upload_is_whole_in_active_mode_after_its_sender_has_left(_) ->
    {_, Hub, Device, Peer} = hub_and_device([upload]),
    Upload = fun(_, Stream) ->
        eventually(fun() -> send(Stream, "x") =/= ok end),
        Whole = collect(Stream, once(Stream), <<>>),
        fails(closed, element(2, collect(Stream, once(Stream), <<>>))),
        note(Whole)
    end,
    expose(Hub, upload, Upload),
    Bytes = rand:bytes(100000),
    on(Device, fun() ->
        {ok, Stream} = open(Peer, upload),
        ok = send(Stream, Bytes),
        ok = finish(Stream),
        close(Stream)
    end),
    ?assert([{Bytes, eof}] =:= await_notes(Hub, 1)).

%% The device has left, but its upload is larger than the credit, and so is still arriving.
a_half_open_stream_still_counts(_) ->
    {_, Hub, Device, Peer} = hub_and_device([upload]),
    expose(Hub, upload, fun(_, Stream) -> note(next(Stream)), guests:wait() end, #{max_concurrent => 1}),
    on(Device, fun() ->
        {ok, Stream} = open(Peer, upload),
        ok = send(Stream, <<0:100000/unit:8>>),
        ok = finish(Stream),
        close(Stream)
    end),
    fails(closed, hd(await_notes(Hub, 1))),
    fails(overloaded, on(Device, barrel_quic_stream, open, [Peer, upload])).

lingering_handlers_hold_few_arguments(_) ->
    {_, Hub, Device, Peer} = hub_and_device([deaf]),
    expose(Hub, deaf, fun(_, _Stream, _Args) -> note(pid_to_list(self())), guests:wait() end),
    Large = #{args => <<0:1000000/unit:8>>},
    on(Device, fun() -> [begin {ok, Stream} = open(Peer, deaf, Large), close(Stream) end || _ <- [1, 2, 3]] end),
    Handlers = await_notes(Hub, 3),
    harness:contains("too many of this key's handlers", harness:logged(Hub, #{what => handler_failed})),
    ?assertEqual([false, true, true], on(Hub, fun() -> [is_process_alive(list_to_pid(Pid)) || Pid <- Handlers] end)).

%% Three rounds need more room than the key's byte budget has, unless the streams that have ended give theirs back.
handlers_that_never_end_do_not_lock_their_key_out(_) ->
    {_, Hub, Device, Peer} = hub_and_device([deaf]),
    expose(Hub, deaf, fun(_, _Stream) -> note(pid_to_list(self())), guests:wait() end),
    on(Device, fun() ->
        [begin
             Streams = [eventually(fun() -> {ok, Stream} = open(Peer, deaf), Stream end) || _ <- lists:seq(1, 64)],
             fails(overloaded, open(Peer, deaf)),
             [begin ok = send(Stream, "unread"), ok = finish(Stream), ok = close(Stream) end || Stream <- Streams]
         end || _Round <- [1, 2, 3]]
    end),
    Handlers = await_notes(Hub, 192),
    Alive = fun() -> on(Hub, fun() -> length([Pid || Pid <- Handlers, is_process_alive(list_to_pid(Pid))]) end) end,
    ?assertEqual(192, Alive()),
    ok = on(Hub, barrel_quic, ungrant, [harness:key(Device)]),
    eventually(fun() -> ?assertEqual(0, Alive()) end).
