-module(barrel_quic_stream).

-include("barrel_quic_doc.hrl").
-include("barrel_quic_guest.hrl").

?MODULEDOC("Two-way byte streams over guest links, with back-pressure. A stream that nobody reads does not block other "
           "streams, calls or dist messages.\n\n"
           "A stream lasts until it is closed or its owner ends. Its reader gets `eof` only if the other side has "
           "finished it; every other end is an error. Peers, rights and errors are those of `barrel_quic_rpc`.").

-export([expose/2, expose/3, withdraw/1, open/2, open/3, send/2, recv/2, finish/1, close/1, setopts/2,
         controlling_process/2, format_error/1]).

-export_type([handler/0, stream/0]).

-type stream() :: barrel_quic_guest_streams:stream().
-type handler() :: fun((barrel_quic_rpc:caller(), stream()) -> term())
                 | fun((barrel_quic_rpc:caller(), stream(), Args :: term()) -> term()) | {module(), atom(), [term()]}.

-define(TIMEOUT, 5000).
%% The most bytes that go to the port in one write. The byte budget reserves room for this much for each stream.
-define(MAX_WRITE, (256 bsl 10)).

?DOC("Exposes a stream handler with the default options. See `expose/3`.").
-spec expose(atom(), handler()) -> ok | barrel_quic:error().
expose(Name, Handler) ->
    expose(Name, Handler, #{}).

?DOC("Exposes a stream handler, with the options of `barrel_quic_rpc:expose/3`. A handler with a third parameter gets "
     "the `args` of `open/3` there, or `undefined`. The handler's process owns the stream. When the handler returns "
     "and still owns the stream, the stream is finished and closed. If the handler crashes or returns `{error, _}`, "
     "the peer gets `failed`. If the peer gives the stream up, the owner gets the message "
     "`{barrel_quic_stream, Stream, {error, Reason}}`.").
-spec expose(atom(), handler(), barrel_quic_rpc:options()) -> ok | barrel_quic:error().
expose(Name, Handler, Options) ->
    barrel_quic_guests:expose(stream, Name, Handler, Options).

?DOC("Removes a stream handler. Open streams stay open. Logs a warning if no such handler was exposed.").
-spec withdraw(atom()) -> ok | barrel_quic:error().
withdraw(Name) ->
    barrel_quic_guests:withdraw(stream, Name).

?DOC("Opens a stream, with a timeout of 5 s. See `open/3`.").
-spec open(barrel_quic_rpc:peer(), atom()) -> {ok, stream()} | barrel_quic:error().
open(Peer, Name) ->
    open(Peer, Name, ?TIMEOUT).

?DOC("Opens a stream to a peer's handler. The caller owns the stream. The last argument is a timeout, or a map of "
     "`timeout` and `args`, as in `open(Hub, firmware, #{args => #{<<\"offset\">> => 4096}})`.").
-spec open(barrel_quic_rpc:peer(), atom(), timeout() | #{timeout => timeout(), args => term()} | list()) ->
    {ok, stream()} | barrel_quic:error().
open(Peer, Name, Options) ->
    case barrel_quic_rpc_options:limits(Options, #{timeout => ?TIMEOUT, args => undefined}) of
        {ok, #{timeout := Timeout, args := Args}} ->
            barrel_quic_request:make(Peer, Name, Args, #request{kind = stream}, Timeout);
        Error ->
            Error
    end.

?DOC("Sends bytes, and blocks while the peer is not reading fast enough. `ok` does not mean that the peer has received "
     "them. If two processes send at once, their bytes may be interleaved.").
-spec send(stream(), iodata()) -> ok | barrel_quic:error().
send(Stream, Data) ->
    try erlang:iolist_to_iovec(Data) of
        Binaries -> write(Stream, Binaries, ?MAX_WRITE, [])
    catch
        error:badarg -> barrel_quic_error:new(not_data, "a stream takes a binary or an iolist", [])
    end.

?DOC("Returns the next bytes, in pieces of any size, or `eof` once the peer has finished and everything has been read. "
     "A timeout loses no bytes. Only one process at a time may wait in this function.").
-spec recv(stream(), timeout()) -> {ok, binary()} | eof | barrel_quic:error().
recv(Stream, Timeout) ->
    case barrel_quic_rpc_options:timeout(Timeout) of
        ok -> barrel_quic_guest_streams:request(Stream, recv, Timeout);
        Error -> Error
    end.

?DOC("Ends the sending direction: the peer reads `eof` after the bytes already sent. This side can still receive.").
-spec finish(stream()) -> ok | barrel_quic:error().
finish(Stream) ->
    barrel_quic_guest_streams:request(Stream, finish, infinity).

?DOC("Closes the stream. After `finish/1`, the bytes that were sent are still delivered. Without it they may be lost, "
     "and the peer gets an error. Closing a closed stream returns `ok`.").
-spec close(stream()) -> ok | barrel_quic:error().
close(Stream) ->
    case barrel_quic_guest_streams:request(Stream, close, infinity) of
        {error, {closed, _}} -> ok;
        Outcome -> Outcome
    end.

?DOC("Sets the option `active`. With `true`, the owner gets `{barrel_quic_stream, Stream, Message}` in place of "
     "calling `recv/2`. `Message` is `{data, Bytes}`, `eof` or `{error, Reason}`. With `once` it gets one message, "
     "and the peer is held back until the next `setopts(Stream, #{active => once})`.").
-spec setopts(stream(), #{active => once | boolean()} | list()) -> ok | barrel_quic:error().
setopts(Stream, Options) ->
    case barrel_quic_rpc_options:checked(Options, #{active => unchanged}) of
        {ok, #{active := unchanged}} -> ok;
        {ok, #{active := Active}} -> barrel_quic_guest_streams:request(Stream, {active, Active}, infinity);
        Error -> Error
    end.

?DOC("Makes another process of this VM the stream's owner, and passes on the stream's messages that are in the "
     "caller's mailbox. Only the current owner may call this function.").
-spec controlling_process(stream(), pid()) -> ok | barrel_quic:error().
controlling_process(Stream, Pid) ->
    case is_pid(Pid) andalso node(Pid) =:= node() andalso is_process_alive(Pid) of
        true -> hand_over(Stream, Pid, barrel_quic_guest_streams:request(Stream, pause, infinity));
        false -> barrel_quic_error:new(bad_option, "~tP is not a live process of this VM", [Pid, 10])
    end.

?DOC("Returns a sentence that explains an error. See `barrel_quic_rpc:format_error/1`.").
-spec format_error(term()) -> string().
format_error(Reason) ->
    barrel_quic_rpc_error:format(Reason).

%% The stream is paused meanwhile, so that no new message overtakes those that are passed on.
hand_over(Stream, Pid, {ok, Active}) ->
    barrel_quic_guest_streams:request(Stream, {new_owner, Pid, Active, take_messages(Stream)}, infinity);
hand_over(_Stream, _Pid, Error) ->
    Error.

take_messages(Stream) ->
    receive {barrel_quic_stream, Stream, _} = Message -> [Message | take_messages(Stream)] after 0 -> [] end.

write(Stream, [], _Room, Piece) ->
    barrel_quic_guest_streams:request(Stream, {send, lists:reverse(Piece)}, infinity);
write(Stream, [Binary | Rest], Room, Piece) when byte_size(Binary) =< Room ->
    write(Stream, Rest, Room - byte_size(Binary), [Binary | Piece]);
write(Stream, [Binary | Rest], Room, Piece) ->
    <<Front:Room/binary, Back/binary>> = Binary,
    case write(Stream, [], 0, [Front | Piece]) of
        ok -> write(Stream, [Back | Rest], ?MAX_WRITE, []);
        Error -> Error
    end.
