%% Guests that take all they can stay within the limits of docs/handlers.md, and others go on meanwhile.
-module(greedy_SUITE).
-compile({no_auto_import, [link/2]}).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [on/2, on/4, eventually/1]).
-import(guests, [expose/3, note/1, notes/1, await_notes/2, await_links/2]).
-import(test_guest, [link/2, grant/3, closed/2, call/3, request/4, answer/1, answer/2, conclude/1, open/1, open/2,
                     open_stream/2, write/2, fill/2, read/2, finish/1]).

-define(MIB, (1 bsl 20)).
-define(WINDOW, 65536).
-define(NAMES, [echo, size, hang, large, deaf, flood]).

suite() -> [{timetrap, {minutes, 2}}].

all() ->
    [calls_without_end_stop_at_128, sends_without_end_stop_at_128, streams_without_end_stop_at_64,
     a_new_link_brings_no_new_allowance,
     cancelled_calls_leave_nothing_behind, slow_bodies_are_bounded, unread_results_are_bounded,
     results_without_room_are_bounded, unread_streams_are_bounded, a_byte_past_the_credit_ends_the_link,
     gaps_are_bounded, the_links_of_a_key_share_its_limits, many_keys_share_512_mib,
     max_guests_keeps_out_only_new_guests, idle_guests_add_no_thread, late_bodies_find_no_process].

%%% A node under load

%% Runs a load of that many keys, whose seeds count from 1. The load gives its guests, which stay linked
%% while the node is measured and others use it. It may give {Guests, Next}, and that fun runs then.
withstands(Keys, Load) ->
    {Cluster, [Hub, Other]} = harness:cluster(2, #{connect => true}),
    furnish(Hub),
    [grant(Hub, Seed, ?NAMES) || Seed <- lists:seq(1, Keys)],
    {Device, Peer} = {harness:guest(Cluster, #{grants => [echo]}), barrel_quic_cluster:peer(Cluster, Hub)},
    Bytes = rand:bytes(50000),
    OthersGoOn = fun() ->
        ?assert(guests:call(Device, Peer, echo, Bytes) =:= {ok, Bytes}),
        ?assert(on(Other, erpc, call, [Hub, erlang, hd, [[Bytes]]]) =:= Bytes)
    end,
    OthersGoOn(),
    #{rss := Rss} = Idle = usage(Hub),
    Before = Idle#{peak_rss := Rss},
    harness:stays_up(Hub, Other, fun() ->
        {Guests, Next} = case Load(Hub) of {_, _} = Both -> Both; List -> {List, fun() -> ok end} end,
        OthersGoOn(),
        Loaded = growth(Hub, Before),
        ct:log("Growth under load: ~p", [Loaded]),
        assert_bounded(Keys, length(Guests), Loaded),
        Next(),
        lists:foreach(fun test_peer:stop/1, Guests)
    end),
    await_links(Hub, 1),
    ct:log("Growth afterwards: ~p", [eventually(fun() -> assert_returned(growth(Hub, Before)) end)]).

furnish(Hub) ->
    guests:new_log(Hub),
    expose(Hub, echo, fun(_, Args) -> Args end),
    expose(Hub, size, fun(_, Args) -> note(size), byte_size(Args) end),
    expose(Hub, hang, fun(_, Args) -> note(self()), guests:wait(), Args end),
    %% The bounds leave out what handlers allocate, so all calls share one result.
    Large = binary:copy(<<1>>, ?MIB - 6),
    expose(Hub, large, fun(_, _) -> Large end),
    ok = on(Hub, barrel_quic_stream, expose, [deaf, fun(_, _) -> note(self()), guests:wait() end]),
    ok = on(Hub, barrel_quic_stream, expose, [flood, fun(_, Stream) -> flood(Stream, 1024) end]).

flood(_Stream, 0) ->
    note(flooded);
flood(Stream, Left) ->
    barrel_quic_stream:send(Stream, binary:copy(<<1>>, ?WINDOW)) =:= ok andalso flood(Stream, Left - 1).

usage(Hub) ->
    #{rss => harness:rss(Hub), peak_rss => 1024 * os_status(Hub, "VmHWM"), erlang => on(Hub, erlang, memory, [total]),
      processes => on(Hub, erlang, system_info, [process_count]), buffered => buffered(Hub)}.

growth(Hub, Before) ->
    maps:map(fun(What, Now) -> Now - maps:get(What, Before) end, usage(Hub)).

buffered(Hub) ->
    #{guests := #{buffered_bytes := Bytes}} = on(Hub, barrel_quic, metrics, []),
    Bytes.

os_status(Hub, Field) ->
    {ok, Status} = file:read_file("/proc/" ++ on(Hub, os, getpid, []) ++ "/status"),
    {match, [Number]} = re:run(Status, Field ++ ":\\s*(\\d+)", [{capture, all_but_first, list}]),
    list_to_integer(Number).

assert_bounded(Keys, Links, Growth) ->
    #{rss := Rss, peak_rss := Peak, erlang := Erlang, processes := Processes, buffered := Buffered} = Growth,
    Memory = min(110 * Keys + 18 * Links, 1200 + 21 * Links) * ?MIB,
    ?assert(lists:max([Rss, Peak, Erlang]) =< Memory, {Memory, Growth}),
    ?assert(Buffered =< min(64 * Keys, 512) * ?MIB, Growth),
    ?assert(Processes =< 128 * Keys + 2 * Links, Growth).

%% Allocators keep some of what is freed, so the system's figure has more slack than the VM's.
assert_returned(#{rss := Rss, erlang := Erlang, processes := Processes, buffered := Buffered} = Growth) ->
    ?assert(Buffered =:= 0 andalso Processes =< 0 andalso Erlang < 4 * ?MIB andalso Rss < 48 * ?MIB, Growth),
    Growth.

ask(Guest, Kind, Name) ->
    Stream = request(Guest, Kind, Name, 2),
    ok = write(Stream, term_to_binary([])),
    Stream.

release(Hub, Count) ->
    [on(Hub, erlang, send, [Handler, go]) || Handler <- await_notes(Hub, Count)].

times(Count, Fun) -> [Fun() || _ <- lists:seq(1, Count)].

tally(Answers) ->
    maps:map(fun(_, Same) -> length(Same) end, maps:groups_from_list(fun(Answer) -> Answer end, Answers)).

%%% Requests without end

calls_without_end_stop_at_128(_) ->
    withstands(1, fun(Hub) ->
        Guest = link(Hub, 1),
        times(128, fun() -> ask(Guest, call, hang) end),
        await_notes(Hub, 128),
        Calls = lists:duplicate(1000, {call, 0, hang, term_to_binary(1)}),
        ?assertEqual(#{overloaded => 1000}, tally(test_guest:requests(Guest, Calls, 10))),
        %% Streams that it never ends run into QUIC's own limit.
        Opened = [Stream || {_, _} = Stream <- times(40, fun() -> open(Guest, 50) end)],
        ?assert(length(Opened) =< 160 - 128, length(Opened)),
        ?assertEqual(128, length(notes(Hub))),
        [Guest]
    end).

%% A send's stream ends before its handler does, so QUIC does not bound these.
sends_without_end_stop_at_128(_) ->
    withstands(1, fun(Hub) ->
        Guest = link(Hub, 1),
        Sends = [{send, Lane, hang, term_to_binary(1)} || Lane <- lists:seq(1, 1000)],
        ?assertEqual(#{ok => 128, overloaded => 872}, tally(test_guest:requests(Guest, Sends, 50))),
        {[Guest], fun() -> release(Hub, 128), eventually(fun() -> call(Guest, echo, 1) =:= {ok, 1} end) end}
    end).

streams_without_end_stop_at_64(_) ->
    withstands(1, fun(Hub) ->
        Guest = link(Hub, 1),
        [fill(Stream, ?WINDOW) || Stream <- times(64, fun() -> open_stream(Guest, deaf) end)],
        Opens = lists:duplicate(500, {stream, 0, flood, <<>>}),
        ?assertEqual(#{overloaded => 500}, tally(test_guest:requests(Guest, Opens, 50))),
        ?assertEqual({ok, 1}, call(Guest, echo, 1)),
        {[Guest], fun() -> release(Hub, 64) end}
    end).

%% The handlers of sends, and of streams that they do not read, run on when their link has gone.
a_new_link_brings_no_new_allowance(_) ->
    withstands(1, fun(Hub) ->
        First = link(Hub, 1),
        times(64, fun() -> open_stream(First, deaf) end),
        [ok = test_guest:send(First, hang, Lane, 1) || Lane <- lists:seq(1, 64)],
        await_notes(Hub, 128),
        test_peer:stop(First),
        await_links(Hub, 1),
        Guest = link(Hub, 1),
        ?assertEqual({overloaded, overloaded}, {conclude(request(Guest, stream, deaf, 0)), call(Guest, echo, 1)}),
        {[Guest], fun() -> release(Hub, 128) end}
    end).

cancelled_calls_leave_nothing_behind(_) ->
    withstands(1, fun(Hub) ->
        Guest = link(Hub, 1),
        [begin
             Calls = times(100, fun() -> ask(Guest, call, hang) end),
             Handlers = await_notes(Hub, 100 * Round),
             [ok = test_guest:Cancel(Call, 0) || Call <- Calls],
             eventually(fun() -> not on(Hub, lists, any, [fun erlang:is_process_alive/1, Handlers]) end),
             [ok = finish(Call) || Cancel =:= stop_sending, Call <- Calls]
         end || {Round, Cancel} <- lists:enumerate(lists:append(lists:duplicate(5, [reset, stop_sending])))],
        [Guest]
    end).

%%% Bytes that are held up

%% Starts a call whose argument is a binary, in a body of that size, and sends all but some bytes.
start_body(Stream, Size, Withheld) ->
    ok = write(Stream, [test_guest:head(call, Size, 0, size), <<131, 109, (Size - 6):32>>]),
    fill(Stream, Size - 6 - Withheld),
    Stream.

%% Gives the calls that the node still waits for. It has refused the others, if only after their heads.
withhold_last_bytes(Guest, Count) ->
    Calls = times(Count, fun() -> start_body(open(Guest), ?MIB, 1) end),
    ok = test_guest:ping(Guest),
    Answers = [{Call, answer(Call, 0)} || Call <- Calls],
    ?assertEqual([], [Answer || {_, Answer} <- Answers, Answer =/= timeout, Answer =/= overloaded]),
    [Call || {Call, timeout} <- Answers].

slow_bodies_are_bounded(_) ->
    withstands(1, fun(Hub) ->
        Guest = link(Hub, 1),
        [First | Rest] = Waiting = withhold_last_bytes(Guest, 100),
        ?assert(length(Waiting) =< 64 andalso buffered(Hub) > 60 * ?MIB, {length(Waiting), buffered(Hub)}),
        Trickling = times(40, fun() -> open(Guest) end),
        [ok = write(Stream, [Byte]) || <<Byte>> <= <<512:16, 1, 0:800>>, Stream <- Trickling],
        ?assertEqual([], notes(Hub)),
        {[Guest], fun() ->
            [ok = test_guest:reset(Call, 0) || Call <- Rest],
            [{reset, _} = answer(Call) || Call <- Rest],
            fill(First, 1),
            ?assertEqual({ok, ?MIB - 6}, answer(First))
        end}
    end).

%% Reads only the heads of the answers.
leave_results_unread(Guest, Count) ->
    tally([case read(Call, 8) of
               <<6:16, 0, 0, _:32>> -> held;
               <<6:16, 3, 12, _:32>> -> no_room;
               <<6:16, 4, 0, 0:32>> -> overloaded
           end || Call <- times(Count, fun() -> ask(Guest, call, large) end)]).

unread_results_are_bounded(_) ->
    withstands(1, fun(Hub) ->
        Guest = link(Hub, 1),
        ?assertMatch(#{held := Held} when Held >= 32 andalso Held =< 64, leave_results_unread(Guest, 128)),
        [Guest]
    end).

results_without_room_are_bounded(_) ->
    withstands(1, fun(Hub) ->
        on(Hub, fun() ->
            persistent_term:put(?MODULE, binary:copy(<<1>>, 4 * ?MIB - 6)),
            Handler = fun(_, _) -> persistent_term:get(?MODULE) end,
            ok = barrel_quic_rpc:expose(large, Handler, #{max_size => 4 * ?MIB})
        end),
        Guest = link(Hub, 1),
        ?assertMatch(#{held := Held} when Held =< 16, leave_results_unread(Guest, 128)),
        {[Guest], fun() -> on(Hub, persistent_term, erase, [?MODULE]) end}
    end).

%% The node must not buffer as much as a guest gives credit for.
unread_streams_are_bounded(_) ->
    withstands(1, fun(Hub) ->
        Guest = link(Hub, 1),
        {[Stingy | _], Generous} = lists:split(32, times(64, fun() -> open_stream(Guest, flood) end)),
        [test_guest:credit(Stream, 16#ffffffff) || Stream <- Generous, _ <- [1, 2]],
        <<_/binary>> = read(Stingy, ?WINDOW),
        ?assertEqual(timeout, test_guest:read(Stingy, 1, 1000)),
        <<_/binary>> = read(hd(Generous), 4 * ?WINDOW),
        ?assertEqual([], notes(Hub)),
        [Guest]
    end).

a_byte_past_the_credit_ends_the_link(_) ->
    withstands(1, fun(Hub) ->
        Guest = link(Hub, 1),
        Stream = open_stream(Guest, deaf),
        fill(Stream, ?WINDOW),
        ?assertEqual({ok, 1}, call(Guest, echo, 1)),
        fill(Stream, 1),
        closed(Guest, message_too_large),
        release(Hub, 1),
        []
    end).

%% The path loses half of what the guest sends and all acknowledgements, so nothing is sent again. Each
%% byte of these bodies has a packet to itself.
gaps_are_bounded(_) ->
    withstands(1, fun(Hub) ->
        {Path, Port} = bad_path:to(Hub, #{}),
        Guest = test_guest:link(Hub, 1, #{to => Port, burst => 64 * ?MIB}),
        Calls = times(128, fun() -> start_body(open(Guest), 206, 200) end),
        ok = test_guest:ping(Guest),
        bad_path:set(Path, #{lose => 0.5, homeward => lost}),
        times(200, fun() -> [fill(Call, 1) || Call <- Calls] end),
        ?assertMatch(#{lose := Lost} when Lost > 5000, bad_path:counts(Path)),
        ?assertEqual([], notes(Hub)),
        {[Guest], fun() ->
            bad_path:set(Path, #{lose => 0, homeward => kept}),
            ?assertEqual(#{{ok, 200} => 128}, tally(lists:map(fun test_guest:answer/1, Calls)))
        end}
    end).

late_bodies_find_no_process(_) ->
    {_, [Hub]} = harness:cluster(1, #{args => ["+P", "1024"]}),
    furnish(Hub),
    grant(Hub, 1, [hang]),
    Guest = link(Hub, 1),
    [First | _] = times(10, fun() -> request(Guest, call, hang, 2) end),
    ok = test_guest:ping(Guest),
    on(Hub, fun() -> times(erlang:system_info(process_limit) div 2, fun() -> spawn(fun guests:wait/0) end), ok end),
    ok = write(First, term_to_binary([])),
    ?assertEqual(overloaded, answer(First)).

%%% Many links

the_links_of_a_key_share_its_limits(_) ->
    withstands(1, fun(Hub) ->
        {Oldest, Guests} = lists:split(4, times(20, fun() -> link(Hub, 1) end)),
        [closed(Guest, too_many_guests) || Guest <- Oldest],
        await_links(Hub, 16 + 1),
        Waiting = length(lists:append([withhold_last_bytes(Guest, 6) || Guest <- Guests])),
        ?assert(Waiting > 60 andalso Waiting =< 64, Waiting),
        Calls = lists:append([times(16, fun() -> ask(Guest, call, hang) end) || Guest <- Guests]),
        await_notes(Hub, 128 - Waiting),
        [ok = test_guest:ping(Guest) || Guest <- Guests],
        ?assertEqual(#{timeout => 128 - Waiting, overloaded => 128 + Waiting},
                     tally([answer(Call, 0) || Call <- Calls])),
        Guests
    end).

many_keys_share_512_mib(_) ->
    withstands(10, fun(Hub) ->
        {Deaf, Slow} = lists:split(5, [link(Hub, Seed) || Seed <- lists:seq(1, 10)]),
        [#{held := _} = leave_results_unread(Guest, 70) || Guest <- Deaf],
        Waiting = [length(withhold_last_bytes(Guest, 64)) || Guest <- Slow],
        ?assert(lists:last(Waiting) =< 1, Waiting),
        ?assert(buffered(Hub) > 510 * ?MIB, buffered(Hub)),
        ?assertEqual({ok, 1}, call(lists:last(Slow), echo, 1)),
        Deaf ++ Slow
    end).

max_guests_keeps_out_only_new_guests(_) ->
    {Cluster, [Hub, Member]} = harness:cluster(2, #{options => #{max_guests => 3}}),
    furnish(Hub),
    [grant(Hub, Seed, [echo]) || Seed <- [1, 2, 3, 4]],
    [First | Others] = [link(Hub, Seed) || Seed <- [1, 2, 3]],
    Late = test_guest:connect(Hub, 4, #{}),
    _ = test_peer:authenticate(Late),
    test_peer:refused(Late, too_many_guests),
    Device = harness:guest(Cluster, #{grants => [echo]}),
    guests:fails(overloaded, guests:call(Device, barrel_quic_cluster:peer(Cluster, Hub), echo, 1)),
    ?assertEqual({ok, 1}, guests:call(Member, Hub, echo, 1)),
    [?assertEqual({ok, 1}, call(Guest, echo, 1)) || Guest <- [First | Others]],
    test_peer:stop(First),
    await_links(Hub, 3),
    ?assertEqual({ok, 1}, call(link(Hub, 4), echo, 1)).

idle_guests_add_no_thread(_) ->
    {_, [Hub]} = harness:cluster(1),
    Keys = test_guest:held_keys(200),
    on(Hub, fun() -> [ok = barrel_quic:grant(Key, [echo]) || Key <- Keys] end),
    {Threads, Rss} = {os_status(Hub, "Threads"), harness:rss(Hub)},
    Crowd = test_guest:hold(harness:port(Hub), 200),
    ?assertEqual(lists:sort(Keys), lists:sort([Key || #{key := Key} <- await_links(Hub, 200)])),
    ct:log("Growth for each link: ~b bytes", [(harness:rss(Hub) - Rss) div 200]),
    ?assertEqual(Threads, os_status(Hub, "Threads")),
    test_peer:stop(Crowd),
    await_links(Hub, 0).
