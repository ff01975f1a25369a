%% Sends commands to the port of a guest link, and decodes the port's events. native/beam/src/driver/guest.rs has the
%% same numbers, and native/transport/src/guest/interface.rs describes each command and event.
-module(barrel_quic_guest_port).

-export([attach/1, path/1, event/3, reserve/2, open/2, accept/1, answer/3, read/2, flow/1, write/2, consumed/2,
         finish/1, release/2, conclude/1, idle/1]).

-export_type([event/0]).

-include("barrel_quic_guest.hrl").

-type event() :: {request, #request{} | error} | {answer, barrel_quic_guest_wire:answer()} | {body | data, binary()}
               | {broken | stopped, barrel_quic_guest_wire:status()} | finished | written | rights_changed
               | {closed, Reason :: atom(), Detail :: binary()} | none.

%% The room that a byte stream starts with: the peer's first credit, our largest write, and what may still be queued
%% of the write before that.
-define(STREAM_BUFFERS, ((64 + 256 + 64) bsl 10)).

%% Operations of `port_control/3'.
-define(ATTACH, 15).
-define(PATH, 16).
-define(RESERVE, 17).

%% Commands, which are sent to the port as data.
-define(OPEN, 1).
-define(WRITE, 2).
-define(ANSWER, 3).
-define(FINISH, 4).
-define(READ, 5).
-define(FLOW, 6).
-define(CONSUMED, 7).
-define(RELEASE, 8).
-define(CONCLUDE, 9).
-define(IDLE, 11).

%% Opens a port for a new link. The port sends its owner `{Port, Kind, Handle, Value}', which `event/3' decodes.
-spec attach(barrel_quic_nif:link_id()) -> {ok, port()} | error.
attach(Link) ->
    try open_port({spawn_driver, "barrel_quic"}, [binary]) of
        Port ->
            case control(Port, ?ATTACH, <<Link:64>>) of
                error -> exit(Port, kill), error;
                _Attached -> {ok, Port}
            end
    catch
        error:system_limit -> barrel_quic_nif:discard(Link), error
    end.

-spec path(port()) -> {ok, #{atom() => non_neg_integer()}} | error.
path(Port) ->
    case control(Port, ?PATH, <<>>) of
        <<Rtt:64, Sent:64, Received:64>> -> {ok, #{rtt_us => Rtt, bytes_sent => Sent, bytes_received => Received}};
        error -> error
    end.

-spec event(id(), pos_integer(), binary() | non_neg_integer()) -> event().
event({_, Handle}, 1, Head) when Handle rem 2 =:= 0 -> {answer, barrel_quic_guest_wire:decode_answer(Head)};
event(_Id, 1, Head) -> {request, barrel_quic_guest_wire:decode_request(Head, unread)};
event(_Id, 12, <<Size:16, Head:Size/binary, Body/binary>>) ->
    {request, barrel_quic_guest_wire:decode_request(Head, Body)};
event({_, Handle} = Id, 2, Result) when Handle rem 2 =:= 0 ->
    barrel_quic_guest_compat:release(Id, release), {body, Result};
event(_Id, 2, Arguments) -> {body, Arguments};
event(_Id, 3, Bytes) -> {data, Bytes};
event(_Id, 4, _) -> finished;
event(_Id, 5, Code) -> {broken, barrel_quic_guest_wire:status(Code)};
event(_Id, 6, Code) -> {stopped, barrel_quic_guest_wire:status(Code)};
event(_Id, 7, _) -> written;
event(_Id, 9, _) -> rights_changed;
%% The reason may become an atom, because it comes from our own table of refusals and not from the peer. A space and the
%% detail follow the reason, except from the library of 0.2.0.
event(_Id, 10, <<Text/binary>>) ->
    [Reason | Detail] = binary:split(Text, <<" ">>),
    {closed, binary_to_atom(Reason), iolist_to_binary(Detail)};
event(_Id, 10, _NoMemoryForTheReason) -> {closed, closed, <<>>};
event(Id, Kind, _) -> barrel_quic_guest_compat:handle_event(Id, Kind), none.

%% Sets how many bytes of the budget a request holds until it ends. Any process may call this function.
-spec reserve(id(), non_neg_integer() | stream) -> ok | no_room | closed.
reserve({Port, Handle} = Id, Room) ->
    Bytes = case Room of stream -> ?STREAM_BUFFERS; _ -> Room end,
    case barrel_quic_guest_compat:is_needed() orelse control(Port, ?RESERVE, <<Handle:64, Bytes:64>>) of
        <<1>> -> ok;
        <<0>> -> no_room;
        error -> closed;
        true -> barrel_quic_guest_compat:reserve(Id, Room =:= stream, Bytes)
    end.

%% Sends a request on a new stream. A small result comes back as a `body' event, with no `answer' event before it.
-spec open(id(), #request{}) -> ok.
open(Id, #request{kind = call, max_size = MaxSize} = Request) ->
    command(Id, ?OPEN, min(MaxSize, ?SMALL_BODY), barrel_quic_guest_wire:encode_request(Request));
open(Id, Request) ->
    command(Id, ?OPEN, 0, barrel_quic_guest_wire:encode_request(Request)).

%% Answers a send or the opening of a stream with success. The request stays open until `release/2'.
-spec accept(id()) -> ok.
accept(Id) -> command(Id, ?WRITE, 0, barrel_quic_guest_wire:encode_answer({ok, 0})).

%% Sends the final answer to a request, and releases the request.
-spec answer(id(), barrel_quic_guest_wire:answer(), Body :: binary()) -> ok.
answer(Id, Answer, Body) ->
    barrel_quic_guest_compat:release(Id, answer),
    command(Id, ?ANSWER, 1, [barrel_quic_guest_wire:encode_answer(Answer), Body]).

-spec read(id(), non_neg_integer()) -> ok.
read(Id, Length) -> command(Id, ?READ, Length, []).

-spec flow(id()) -> ok.
flow(Id) -> command(Id, ?FLOW, 0, []).

%% Sends bytes on an open stream. The event `written' follows when the stream can take more.
-spec write(id(), iodata()) -> ok.
write(Id, Bytes) -> command(Id, ?WRITE, 1, Bytes).

-spec consumed(id(), pos_integer()) -> ok.
consumed(Id, Bytes) -> command(Id, ?CONSUMED, Bytes, []).

%% Unlike the other commands, this one waits for the port, because the application may halt the VM next.
-spec finish(id()) -> ok.
finish({Port, Handle}) ->
    try port_command(Port, <<?FINISH, Handle:64, 0:64>>) of true -> ok catch error:badarg -> ok end.

-spec release(id(), barrel_quic_guest_wire:status()) -> ok.
release(Id, Status) ->
    barrel_quic_guest_compat:release(Id, release),
    command(Id, ?RELEASE, barrel_quic_guest_wire:status_code(Status), []).

-spec conclude(id()) -> ok.
conclude(Id) -> command(Id, ?CONCLUDE, 0, []).

%% Tells the port that its owner has no more commands for now, so that the port sends what it has gathered.
-spec idle(port()) -> ok.
idle(Port) -> Port ! {self(), {command, <<?IDLE>>}}, ok.

%% A message, unlike `port_command/2', does not suspend the owner while another scheduler runs the port.
command({Port, Handle}, Kind, Number, Bytes) ->
    Port ! {self(), {command, [<<Kind, Handle:64, Number:32, (iolist_size(Bytes)):32>> | Bytes]}},
    ok.

control(Port, Operation, Request) ->
    try iolist_to_binary(port_control(Port, Operation, Request)) catch error:badarg -> error end.
