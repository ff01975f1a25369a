%% What the suites of handlers and streams share.
-module(guests).

-export([hub_and_device/1, hub_and_device/2, expose/3, expose/4, call/4, call/5, fails/2, fails/3, await_links/2,
         subscribe/1, event/2, new_log/1, note/1, notes/1, await_notes/2, wait/0, read_all/1]).

-import(harness, [on/2, on/4, eventually/1]).

-include_lib("stdlib/include/assert.hrl").

%% A node, a VM with no distribution that is granted these names there, and the node as its `Peer'.
hub_and_device(Names) ->
    hub_and_device(Names, #{}).

hub_and_device(Names, Options) ->
    {Cluster, [Hub]} = harness:cluster(1, Options),
    Device = harness:guest(Cluster,
                           #{grants => Names, options => maps:with([portable_io], maps:get(options, Options, #{}))}),
    [new_log(Each) || Each <- [Hub, Device]],
    {Cluster, Hub, Device, barrel_quic_cluster:peer(Cluster, Hub)}.

expose(At, Name, Handler) -> expose(At, Name, Handler, #{}).
expose(At, Name, Handler, Options) -> ok = on(At, barrel_quic_rpc, expose, [Name, Handler, Options]).

call(From, Peer, Name, Args) -> on(From, barrel_quic_rpc, call, [Peer, Name, Args]).
call(From, Peer, Name, Args, Limits) -> on(From, barrel_quic_rpc, call, [Peer, Name, Args, Limits]).

fails(Kind, Outcome) -> fails(Kind, "", Outcome).

fails(Kind, Words, Outcome) ->
    ?assertMatch({error, {Kind, <<_/binary>>}}, Outcome),
    harness:contains(Words, barrel_quic_rpc:format_error(Outcome)).

await_links(At, Count) ->
    eventually(fun() -> Links = on(At, barrel_quic, guests, []), ?assertEqual(Count, length(Links)), Links end).

%% Has each event noted.
subscribe(At) ->
    on(At, fun() ->
        Caller = self(),
        spawn(fun() -> Caller ! barrel_quic:subscribe(), note_events() end),
        receive Outcome -> ok = Outcome end
    end).

note_events() ->
    receive {barrel_quic, Event, Info} -> note({Event, Info}), note_events() end.

event(At, Event) ->
    eventually(fun() -> hd([Info || {Kind, Info} <- notes(At), Kind =:= Event]) end).

%% A list on a VM, to which its handlers add.
new_log(At) ->
    on(At, fun() ->
        Keeper = spawn(fun wait/0),
        ets:give_away(ets:new(?MODULE, [named_table, public, ordered_set]), Keeper, log)
    end).

note(Term) -> true = ets:insert(?MODULE, {erlang:unique_integer([monotonic]), Term}), ok.
notes(At) -> [Term || {_, Term} <- on(At, ets, tab2list, [?MODULE])].

await_notes(At, Count) ->
    eventually(fun() -> Notes = notes(At), ?assertEqual(Count, length(Notes)), Notes end).

%% Until the process is sent `go'.
wait() ->
    receive go -> ok end.

%% A stream's bytes, and how it has ended.
read_all(Stream) ->
    read_all(Stream, []).

read_all(Stream, Pieces) ->
    case barrel_quic_stream:recv(Stream, 20000) of
        {ok, Bytes} -> read_all(Stream, [Pieces, Bytes]);
        End -> {iolist_to_binary(Pieces), End}
    end.
