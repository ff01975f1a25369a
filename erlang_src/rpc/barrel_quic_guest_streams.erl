%% The open streams of one key: their owners, their waiting readers and writers, and the bytes that have arrived.
%% `request/3' runs in the caller's process. All other functions run in the key's process. The port keeps the credit.
-module(barrel_quic_guest_streams).

-export([request/3]).
-export([term/1, add/3, handle_request/4, handle_event/3, forbid/2, link_closed/4]).

-export_type([stream/0, streams/0]).

-include("barrel_quic_guest.hrl").

-type from() :: {pid(), reference()}.

-record(stream, {owner :: pid(),
                 monitor :: reference(),
                 unread = queue:new() :: queue:queue(binary()),
                 reader = none :: from() | none,
                 input = open :: open | eof | {error, term()},
                 output = open :: open | {error, term()},
                 %% The processes that wait to send or to finish. The port is working on the first of these writes.
                 writes = [] :: [{from(), {send, [binary()]} | finish}]}).

-opaque stream() :: {barrel_quic_stream, pid(), id()}.
-type streams() :: #{id() => #stream{}}.

-spec request(stream() | term(), term(), timeout()) -> ok | {ok, binary()} | eof | barrel_quic:error().
request({barrel_quic_stream, Pid, Id}, Request, Timeout) when is_pid(Pid), node(Pid) =:= node() ->
    case barrel_quic_guest:call(Pid, {stream, Id}, Request, Timeout) of
        no_process -> barrel_quic_rpc_error:of_stream(closed);
        {error, Why} -> barrel_quic_rpc_error:of_stream(Why);
        Reply -> Reply
    end;
request(_Other, _Request, _Timeout) ->
    barrel_quic_rpc_error:of_stream(bad_stream).

%% Returns the term by which the application refers to a stream.
-spec term(id()) -> stream().
term(Id) -> {barrel_quic_stream, self(), Id}.

%% Starts the flow of bytes on a stream for which room has been reserved.
-spec add(id(), pid(), streams()) -> streams().
add(Id, Owner, Streams) ->
    barrel_quic_guest_port:command(Id, flow),
    Streams#{Id => #stream{owner = Owner, monitor = monitor_owner(Id, Owner)}}.

-spec handle_request(id(), from(), term(), streams()) -> streams().
handle_request(Id, From, Request, Streams) when is_map_key(Id, Streams) ->
    case on_request(Id, {From, Request}, map_get(Id, Streams)) of
        closed -> maps:remove(Id, Streams);
        Changed -> Streams#{Id := Changed}
    end;
handle_request(_Id, _From, Outdated, Streams) when Outdated =:= timed_out; element(1, Outdated) =:= down -> Streams;
handle_request(_Id, From, _Request, Streams) -> reply(From, {error, closed}), Streams.

-spec handle_event(id(), barrel_quic_guest_port:event(), streams()) -> streams().
handle_event(Id, Event, Streams) ->
    Streams#{Id := on_event(Id, Event, map_get(Id, Streams))}.

%% Breaks a stream to which the guest has lost its right, and drops the bytes that have not been read.
-spec forbid(id(), streams()) -> streams().
forbid(Id, Streams) when is_map_key(Id, Streams) ->
    barrel_quic_guest_port:command(Id, {release, no_such_name}),
    Streams#{Id := break(Id, {broken, no_such_name}, drop_input(map_get(Id, Streams)))};
forbid(_Id, Streams) ->
    Streams.

%% Breaks the streams of a link that has ended. Bytes that have arrived stay readable, except on `Forbidden' streams.
-spec link_closed(port(), barrel_quic_rpc_error:lost(), Forbidden :: [id()], streams()) -> streams().
link_closed(Port, Lost, Forbidden, Streams) ->
    Dropped = maps:map(fun(_Id, Stream) -> drop_input(Stream) end, maps:with(Forbidden, Streams)),
    maps:map(fun({Own, _} = Id, Stream) when Own =:= Port -> break(Id, Lost, Stream);
                (_Id, OnOtherLink) -> OnOtherLink
             end, maps:merge(Streams, Dropped)).

on_request(Id, {From, recv}, #stream{reader = Reader} = Stream) ->
    case Reader =/= none andalso is_process_alive(element(1, Reader)) of
        true -> reply(From, {error, busy}), Stream;
        false -> serve_reader(Id, Stream#stream{reader = From})
    end;
on_request(_Id, {Reader, timed_out}, #stream{reader = Reader} = Stream) ->
    reply(Reader, {error, timeout}),
    Stream#stream{reader = none};
on_request(Id, {From, Write}, #stream{writes = Writes} = Stream) when Write =:= finish; element(1, Write) =:= send ->
    case Writes of
        [] -> serve_writers(Id, Stream#stream{writes = [{From, Write}]});
        _ -> Stream#stream{writes = Writes ++ [{From, Write}]}
    end;
on_request(Id, {{Owner, _} = From, handler_returned}, #stream{owner = Owner, output = open, writes = []} = Stream) ->
    barrel_quic_guest_port:command(Id, finish),
    on_request(Id, {From, close}, Stream);
on_request(Id, {{Pid, _} = From, Request}, #stream{owner = Owner} = Stream)
  when Request =:= close; Request =:= handler_returned, Pid =:= Owner ->
    reply(From, ok),
    close(Id, ok, Stream);
on_request(Id, {{Owner, _} = From, {new_owner, Next}}, #stream{owner = Owner, monitor = Monitor} = Stream) ->
    demonitor(Monitor),
    reply(From, ok),
    Stream#stream{owner = Next, monitor = monitor_owner(Id, Next)};
on_request(Id, {{_, Monitor}, {down, Reason}}, #stream{monitor = Monitor} = Stream) ->
    close(Id, case Reason of normal -> ok; _ -> failed end, Stream);
on_request(_Id, {From, ForOwner}, Stream) when ForOwner =:= handler_returned; element(1, ForOwner) =:= new_owner ->
    reply(From, {error, not_owner}),
    Stream;
on_request(_Id, _Outdated, Stream) ->
    Stream.

on_event(Id, {data, Bytes}, #stream{input = open, unread = Unread} = Stream) ->
    serve_reader(Id, Stream#stream{unread = barrel_quic_guest_compat:enqueue(Bytes, Unread)});
on_event(Id, finished, #stream{input = open} = Stream) ->
    serve_reader(Id, Stream#stream{input = eof});
on_event(Id, {broken, _} = Why, #stream{input = open} = Stream) ->
    serve_reader(Id, Stream#stream{input = {error, Why}});
on_event(Id, {stopped, Status}, #stream{output = open} = Stream) ->
    serve_writers(Id, Stream#stream{output = {error, case Status of ok -> stopped; _ -> {broken, Status} end}});
on_event(Id, written, #stream{writes = [{From, _} | Rest]} = Stream) ->
    reply(From, ok),
    serve_writers(Id, Stream#stream{writes = Rest});
on_event(_Id, _Other, Stream) ->
    Stream.

%% A reader that has died gets no bytes, because the next reader would miss them.
serve_reader(Id, #stream{reader = {Pid, _} = Reader, unread = Unread, input = Input} = Stream) ->
    case is_process_alive(Pid) andalso queue:out(Unread) of
        {{value, Bytes}, Rest} ->
            reply(Reader, {ok, Bytes}),
            barrel_quic_guest_port:command(Id, {consumed, byte_size(Bytes)}),
            Stream#stream{reader = none, unread = Rest};
        {empty, _} when Input =:= open -> Stream;
        {empty, _} -> reply(Reader, Input), Stream#stream{reader = none};
        false -> Stream#stream{reader = none}
    end;
serve_reader(_Id, Stream) ->
    Stream.

serve_writers(_Id, #stream{writes = []} = Stream) ->
    Stream;
serve_writers(Id, #stream{output = open, writes = [{_, {send, Piece}} | _]} = Stream) ->
    barrel_quic_guest_port:command(Id, {write, Piece}),
    Stream;
serve_writers(Id, #stream{output = Output, writes = [{From, finish} | Rest]} = Stream)
  when Output =:= open; Output =:= {error, finished} ->
    barrel_quic_guest_port:command(Id, finish),
    reply(From, ok),
    serve_writers(Id, Stream#stream{output = {error, finished}, writes = Rest});
serve_writers(Id, #stream{output = Error, writes = [{From, _} | Rest]} = Stream) ->
    reply(From, Error),
    serve_writers(Id, Stream#stream{writes = Rest}).

%% Ends each direction that is still open with an error, and tells the processes that wait.
break(Id, Why, #stream{input = Input, output = Output} = Stream) ->
    End = fun(open) -> {error, Why}; (Ended) -> Ended end,
    serve_writers(Id, serve_reader(Id, Stream#stream{input = End(Input), output = End(Output)})).

%% Also forgets an `eof', which a reader must not get after bytes have been dropped.
drop_input(Stream) ->
    Stream#stream{input = open, unread = queue:new()}.

close(Id, Status, #stream{monitor = Monitor} = Stream) ->
    demonitor(Monitor),
    _ = break(Id, closed, drop_input(Stream)),
    barrel_quic_guest_port:command(Id, {release, Status}),
    closed.

monitor_owner(Id, Owner) ->
    monitor(process, Owner, [{tag, {stream, Id}}]).

reply({Pid, Ref}, Reply) ->
    Pid ! {Ref, Reply},
    ok.
