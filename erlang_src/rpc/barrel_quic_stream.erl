-module(barrel_quic_stream).

-include("barrel_quic_doc.hrl").
-include("barrel_quic_guest.hrl").

?MODULEDOC("Streams of bytes over guest links, each way, with back-pressure. One that nobody reads holds up no other, "
           "no call and no dist message.\n\n"
           "A stream lasts until it is closed or its owner ends. Its reader gets `eof` only if the other side has "
           "finished it; every other end is an error. Peers, rights and errors are those of `barrel_quic_rpc`.").

-export([expose/2, expose/3, withdraw/1, open/2, open/3, send/2, recv/2, finish/1, close/1, controlling_process/2,
         format_error/1]).

-export_type([handler/0, stream/0]).

-import(barrel_quic_error, [then/2]).

-type stream() :: barrel_quic_guest_streams:stream().
-type handler() :: fun((barrel_quic_rpc:caller(), stream()) -> term()) | {module(), atom(), [term()]}.

-define(TIMEOUT, 5000).

?DOC("As `expose/3`, with no options.").
-spec expose(atom(), handler()) -> ok | barrel_quic:error().
expose(Name, Handler) ->
    expose(Name, Handler, #{}).

?DOC("Exposes a handler of streams, with the options of `barrel_quic_rpc:expose/3` but for `max_size`. It runs in a "
     "process that owns the stream. If it returns and still owns it, the stream is finished and closed; if it "
     "crashes, or returns `{error, _}`, the peer gets `failed`.").
-spec expose(atom(), handler(), barrel_quic_rpc:options()) -> ok | barrel_quic:error().
expose(Name, Handler, Options) ->
    barrel_quic_guests:expose(stream, Name, Handler, Options).

?DOC("Takes a handler of streams away. Those that are open stay so. It warns if there was none.").
-spec withdraw(atom()) -> ok | barrel_quic:error().
withdraw(Name) ->
    barrel_quic_guests:withdraw(stream, Name).

?DOC("As `open/3`, within 5 s.").
-spec open(barrel_quic_rpc:peer(), atom()) -> {ok, stream()} | barrel_quic:error().
open(Peer, Name) ->
    open(Peer, Name, ?TIMEOUT).

?DOC("Opens a stream to a peer's handler. The caller is its owner. The timeout may stand in a map.").
-spec open(barrel_quic_rpc:peer(), atom(), timeout() | #{timeout => timeout()} | list()) ->
    {ok, stream()} | barrel_quic:error().
open(Peer, Name, Limits) ->
    case {barrel_quic_rpc_options:name(Name), barrel_quic_rpc_options:for_open(Limits, ?TIMEOUT)} of
        {{ok, Text}, {ok, Timeout}} -> barrel_quic_route:ask(Peer, #request{kind = stream, name = Text}, Timeout);
        {{ok, _}, Error} -> Error;
        {Error, _} -> Error
    end.

?DOC("Sends bytes, and waits while the peer is behind. `ok` does not say that the peer has them. What two processes "
     "send at once may be interleaved.").
-spec send(stream(), iodata()) -> ok | barrel_quic:error().
send(Stream, Data) ->
    try erlang:iolist_to_iovec(Data) of
        Binaries -> send_pieces(Stream, barrel_quic_guest_streams:next_piece(Binaries))
    catch
        error:badarg -> barrel_quic_error:new(not_data, "a stream takes a binary or an iolist", [])
    end.

?DOC("The next bytes, cut anywhere; or `eof`, once the peer has finished and all has been read. A timeout loses "
     "nothing. One process at a time may wait here.").
-spec recv(stream(), timeout()) -> {ok, binary()} | eof | barrel_quic:error().
recv(Stream, Timeout) ->
    then(barrel_quic_rpc_options:timeout(Timeout), fun(ok) -> ask(Stream, recv, Timeout) end).

?DOC("Ends this side's bytes in good order: the peer reads `eof` after them. This side can still receive.").
-spec finish(stream()) -> ok | barrel_quic:error().
finish(Stream) ->
    ask(Stream, finish, infinity).

?DOC("Gives the stream up. If it has been finished, what was sent is still delivered. If not, that may be lost, and "
     "the peer finds the stream broken. One that is closed already is no error.").
-spec close(stream()) -> ok | barrel_quic:error().
close(Stream) ->
    case ask(Stream, close, infinity) of
        {error, {closed, _}} -> ok;
        Outcome -> Outcome
    end.

?DOC("Makes another process of this VM the owner. Only the owner may call it.").
-spec controlling_process(stream(), pid()) -> ok | barrel_quic:error().
controlling_process(Stream, Pid) ->
    case is_pid(Pid) andalso node(Pid) =:= node() andalso is_process_alive(Pid) of
        true -> ask(Stream, {give, Pid}, infinity);
        false -> barrel_quic_error:new(bad_option, "~tP is not a live process of this VM", [Pid, 10])
    end.

?DOC("As `barrel_quic_rpc:format_error/1`.").
-spec format_error(term()) -> string().
format_error(Reason) ->
    barrel_quic_rpc_error:format(Reason).

send_pieces(Stream, {Piece, []}) ->
    ask(Stream, {send, Piece}, infinity);
send_pieces(Stream, {Piece, Rest}) ->
    case ask(Stream, {send, Piece}, infinity) of
        ok -> send_pieces(Stream, barrel_quic_guest_streams:next_piece(Rest));
        Error -> Error
    end.

ask(Stream, Request, Timeout) ->
    case barrel_quic_guest_streams:ask(Stream, Request, Timeout) of
        {error, Why} -> barrel_quic_rpc_error:of_stream(Why);
        Outcome -> Outcome
    end.
