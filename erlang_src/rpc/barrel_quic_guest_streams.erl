%% The open streams of one key. Both ends of their use are here: `ask/3' and `next_piece/1' run in the caller,
%% and the rest in the key's process.
-module(barrel_quic_guest_streams).

-export([ask/3, next_piece/1]).
-export([new/0, is_empty/1, has/2, name/1, reserve/1, add/3, serve/3, handle_event/3, forbid/2, link_closed/4]).

-export_type([stream/0, streams/0]).

-include("barrel_quic_guest.hrl").

-type from() :: {pid(), Alias :: reference()}.

-record(stream, {owner :: pid(),
                 monitor :: reference(),
                 inbox :: barrel_quic_guest_inbox:inbox(),
                 reader = none :: from() | none,
                 input = open :: open | eof | {error, term()},
                 output = open :: open | {error, term()},
                 %% The first is with the port.
                 writes = [] :: [{from(), {send, [binary()]} | finish}],
                 %% The port will say when it is gone.
                 has_link = true :: boolean()}).

-opaque stream() :: {barrel_quic_stream, pid(), id()}.
-opaque streams() :: #{id() => #stream{}}.

%% The most that goes to the port at once. It has up to a quarter more of what went before.
-define(PIECE, (256 bsl 10)).

%% Each request gets one reply, after a timeout too, so none loses bytes.
-spec ask(stream() | term(), term(), timeout()) -> ok | {ok, binary()} | eof | {error, term()}.
ask({barrel_quic_stream, Pid, Id}, Request, Timeout) when is_pid(Pid), node(Pid) =:= node() ->
    Alias = monitor(process, Pid, [{alias, reply_demonitor}]),
    Pid ! {stream, Id, {{self(), Alias}, Request}},
    receive
        {Alias, Reply} -> Reply;
        {'DOWN', Alias, process, _, _} -> {error, closed}
    after Timeout ->
        Pid ! {stream, Id, {timed_out, Alias}},
        receive
            {Alias, Reply} -> Reply;
            {'DOWN', Alias, process, _, _} -> {error, closed}
        end
    end;
ask(_Other, _Request, _Timeout) ->
    {error, bad_stream}.

-spec next_piece([binary()]) -> {[binary()], Rest :: [binary()]}.
next_piece(Binaries) ->
    next_piece(Binaries, ?PIECE, []).

next_piece([Binary | Rest], Room, Piece) when byte_size(Binary) =< Room ->
    next_piece(Rest, Room - byte_size(Binary), [Binary | Piece]);
next_piece([Binary | Rest], Room, Piece) ->
    <<Front:Room/binary, Back/binary>> = Binary,
    {lists:reverse(Piece, [Front]), [Back | Rest]};
next_piece([], _Room, Piece) ->
    {lists:reverse(Piece), []}.

-spec new() -> streams().
new() -> #{}.

-spec is_empty(streams()) -> boolean().
is_empty(Streams) -> Streams =:= #{}.

-spec has(id(), streams()) -> boolean().
has(Id, Streams) -> is_map_key(Id, Streams).

%% What the application is given.
-spec name(id()) -> stream().
name(Id) -> {barrel_quic_stream, self(), Id}.

%% Takes the room that `add/3' needs, if there is that much.
-spec reserve(id()) -> boolean().
reserve(Id) ->
    barrel_quic_guest_budget:take(Id, barrel_quic_guest_inbox:first_window() + ?PIECE + ?PIECE div 4).

-spec add(id(), pid(), streams()) -> streams().
add(Id, Owner, Streams) ->
    barrel_quic_guest_port:flow(Id),
    Streams#{Id => #stream{owner = Owner, monitor = watch(Id, Owner), inbox = barrel_quic_guest_inbox:new()}}.

-spec serve(id(), term(), streams()) -> streams().
serve(Id, Request, Streams) ->
    case {Streams, Request} of
        {#{Id := Stream}, _} -> store(Id, request(Id, Request, Stream), Streams);
        {#{}, {{_, _} = From, _}} -> reply(From, {error, closed}), Streams;
        {#{}, _} -> Streams
    end.

-spec handle_event(id(), barrel_quic_guest_port:event(), streams()) -> streams().
handle_event(Id, Event, Streams) ->
    store(Id, event(Id, Event, maps:get(Id, Streams)), Streams).

%% Breaks a stream whose guest has lost the right to it. What it has sent, and nobody has read, is dropped.
-spec forbid(id(), streams()) -> streams().
forbid(Id, Streams) ->
    case Streams of
        #{Id := Stream} ->
            barrel_quic_guest_port:release(Id, no_such_name),
            Streams#{Id := break(Id, {broken, no_such_name}, dropped(Stream#stream{has_link = false}))};
        #{} ->
            Streams
    end.

%% What has come on the streams can still be read, but on those that are `Forbidden'.
-spec link_closed(port(), atom(), Forbidden :: [id()], streams()) -> streams().
link_closed(Port, Reason, Forbidden, Streams) ->
    maps:map(fun({Of, _} = Id, Stream) when Of =:= Port ->
                     Left = case lists:member(Id, Forbidden) of true -> dropped(Stream); false -> Stream end,
                     break(Id, {lost, Reason}, Left#stream{has_link = false});
                (_, Stream) ->
                     Stream
             end, Streams).

request(Id, {From, recv}, #stream{reader = Reader} = Stream) ->
    case Reader =/= none andalso is_process_alive(element(1, Reader)) of
        true -> reply(From, {error, busy}), Stream;
        false -> feed_reader(Id, Stream#stream{reader = From})
    end;
request(_Id, {timed_out, Alias}, #stream{reader = {_, Alias} = Reader} = Stream) ->
    reply(Reader, {error, timeout}),
    Stream#stream{reader = none};
request(Id, {From, close}, Stream) ->
    reply(From, ok),
    close(Id, ok, Stream);
request(Id, {{Owner, _} = From, leave}, #stream{owner = Owner, output = Output, writes = Writes} = Stream) ->
    _ = {Output, Writes} =:= {open, []} andalso barrel_quic_guest_port:finish(Id),
    request(Id, {From, close}, Stream);
request(Id, {{Owner, _} = From, {give, Next}}, #stream{owner = Owner, monitor = Monitor} = Stream) ->
    demonitor(Monitor),
    reply(From, ok),
    Stream#stream{owner = Next, monitor = watch(Id, Next)};
request(Id, {owner_ended, Monitor, Reason}, #stream{monitor = Monitor} = Stream) ->
    close(Id, if Reason =:= normal -> ok; true -> failed end, Stream);
request(Id, {From, Write}, #stream{writes = Writes} = Stream) when Write =:= finish; element(1, Write) =:= send ->
    case Writes of
        [] -> write(Id, Stream#stream{writes = [{From, Write}]});
        _ -> Stream#stream{writes = Writes ++ [{From, Write}]}
    end;
request(_Id, {{_, _} = From, _ForTheOwner}, Stream) ->
    reply(From, {error, not_owner}),
    Stream;
request(_Id, _Outdated, Stream) ->
    Stream.

event(Id, {data, Bytes}, #stream{input = open, inbox = Inbox} = Stream) ->
    feed_reader(Id, Stream#stream{inbox = barrel_quic_guest_inbox:add(Bytes, Inbox)});
event(Id, finished, #stream{input = open} = Stream) ->
    feed_reader(Id, Stream#stream{input = eof});
event(Id, {broken, _} = Why, #stream{input = open} = Stream) ->
    feed_reader(Id, Stream#stream{input = {error, Why}});
event(Id, {stopped, Status}, #stream{output = open} = Stream) ->
    write(Id, Stream#stream{output = {error, if Status =:= ok -> stopped; true -> {broken, Status} end}});
event(Id, taken, #stream{writes = [{From, _} | Rest]} = Stream) ->
    reply(From, ok),
    write(Id, Stream#stream{writes = Rest});
event(_Id, _Other, Stream) ->
    Stream.

%% Bytes are not handed to a reader that has died, as the next one would miss them.
feed_reader(Id, #stream{reader = {Pid, _} = Reader, inbox = Inbox, input = Input} = Stream) ->
    case is_process_alive(Pid) andalso barrel_quic_guest_inbox:take(Id, Input =:= open, Inbox) of
        {Bytes, Rest} -> reply(Reader, {ok, Bytes}), Stream#stream{reader = none, inbox = Rest};
        empty when Input =:= open -> Stream;
        empty -> reply(Reader, Input), Stream#stream{reader = none};
        false -> Stream#stream{reader = none}
    end;
feed_reader(_Id, Stream) ->
    Stream.

write(_Id, #stream{writes = []} = Stream) ->
    Stream;
write(Id, #stream{output = open, writes = [{_, {send, Piece}} | _]} = Stream) ->
    barrel_quic_guest_port:write(Id, Piece, true),
    Stream;
write(Id, #stream{output = Output, writes = [{From, finish} | Rest]} = Stream) when Output =:= open;
                                                                                    Output =:= {error, finished} ->
    barrel_quic_guest_port:finish(Id),
    reply(From, ok),
    write(Id, Stream#stream{output = {error, finished}, writes = Rest});
write(Id, #stream{output = Error, writes = [{From, _} | Rest]} = Stream) ->
    reply(From, Error),
    write(Id, Stream#stream{writes = Rest}).

break(Id, Why, #stream{input = Input, output = Output} = Stream) ->
    End = fun(open) -> {error, Why}; (Ended) -> Ended end,
    write(Id, feed_reader(Id, Stream#stream{input = End(Input), output = End(Output)})).

dropped(Stream) ->
    Stream#stream{input = open, inbox = barrel_quic_guest_inbox:new()}.

close(Id, Status, #stream{monitor = Monitor, has_link = HasLink} = Stream) ->
    demonitor(Monitor),
    _ = break(Id, closed, dropped(Stream)),
    barrel_quic_guest_port:release(Id, Status),
    _ = if HasLink -> barrel_quic_guest_budget:free_when_gone(Id); true -> barrel_quic_guest_budget:free(Id) end,
    self() ! {served, Id, stream_closed},
    closed.

store(Id, closed, Streams) -> maps:remove(Id, Streams);
store(Id, Stream, Streams) -> Streams#{Id := Stream}.

watch(Id, Owner) ->
    monitor(process, Owner, [{tag, {owner, Id}}]).

reply({_, Alias}, Reply) ->
    Alias ! {Alias, Reply},
    ok.
