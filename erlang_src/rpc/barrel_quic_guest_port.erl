%% A guest link's port. The numbers are those of native/beam/src/driver/guest.rs and control.rs, and
%% native/transport/src/guest/interface.rs says what each means.
%%
%% Commands are gathered in the owner's dictionary until `flush/0', so that many calls share a packet.
-module(barrel_quic_guest_port).

-export([attach/1, path/1, event/2, open/3, write/3, answer/3, finish/1, read/2, flow/1, credit/2, release/2,
         conclude/1, seen/1, is_due/1, flush/0]).

-export_type([event/0]).

-include("barrel_quic_guest.hrl").

-type event() :: {head | body | data, binary()} | {broken | stopped, barrel_quic_guest_wire:status()}
               | finished | taken | gone | changed | mark | {closed, Reason :: atom()}.

-define(ATTACH_GUEST, 15).
-define(GUEST_PATH, 16).
-define(BATCH, 128).
-define(BATCH_BYTES, (128 bsl 10)).

%% Opens a port on a link. It sends its owner `{Port, Kind, Handle, Value}', for `event/2'.
-spec attach(barrel_quic_nif:link_id()) -> {ok, port()} | error.
attach(Link) ->
    try open_port({spawn_driver, "barrel_quic"}, [binary]) of
        Port ->
            try port_control(Port, ?ATTACH_GUEST, <<Link:64>>) of
                _ -> {ok, Port}
            catch
                error:badarg -> port_close(Port), error
            end
    catch
        error:system_limit -> barrel_quic_nif:discard(Link), error
    end.

-spec path(port()) -> {ok, #{atom() => non_neg_integer()}} | error.
path(Port) ->
    try iolist_to_binary(port_control(Port, ?GUEST_PATH, [])) of
        <<Rtt:64, Sent:64, Received:64>> -> {ok, #{rtt_us => Rtt, bytes_sent => Sent, bytes_received => Received}}
    catch
        error:badarg -> error
    end.

-spec event(pos_integer(), binary() | non_neg_integer()) -> event().
event(1, Bytes) -> {head, Bytes};
event(2, Bytes) -> {body, Bytes};
event(3, Bytes) -> {data, Bytes};
event(4, _) -> finished;
event(5, Code) -> {broken, barrel_quic_guest_wire:status(Code)};
event(6, Code) -> {stopped, barrel_quic_guest_wire:status(Code)};
event(7, _) -> taken;
event(8, _) -> gone;
event(9, _) -> changed;
%% The name is from our own table of refusals.
event(10, Reason) -> {closed, binary_to_atom(Reason)};
event(11, _) -> mark.

-spec open(id(), iodata(), ReadUnasked :: non_neg_integer()) -> ok.
open(Id, Bytes, Unasked) -> command(Id, 1, Unasked, Bytes).

-spec write(id(), iodata(), TellsWhenTaken :: boolean()) -> ok.
write(Id, Bytes, Tells) -> command(Id, 2, bit(Tells), Bytes).

-spec answer(id(), iodata(), TellsWhenGone :: boolean()) -> ok.
answer(Id, Bytes, Tells) -> command(Id, 3, bit(Tells), Bytes).

%% It is not gathered, as its caller may halt the VM next.
-spec finish(id()) -> ok.
finish(Id) -> command(Id, 4, 0, []), flush().

-spec read(id(), non_neg_integer()) -> ok.
read(Id, Length) -> command(Id, 5, Length, []).

-spec flow(id()) -> ok.
flow(Id) -> command(Id, 6, 0, []).

-spec credit(id(), pos_integer()) -> ok.
credit(Id, Bytes) -> command(Id, 7, Bytes, []).

-spec release(id(), barrel_quic_guest_wire:status()) -> ok.
release(Id, Status) -> command(Id, 8, barrel_quic_guest_wire:code(Status), []).

-spec conclude(id()) -> ok.
conclude(Id) -> command(Id, 9, 0, []).

-spec seen(id()) -> ok.
seen(Id) -> command(Id, 10, 0, []).

%% Whether to flush. Until the batch is full, that waits for the owner's last message.
-spec is_due(full | any) -> boolean().
is_due(When) ->
    case get(?MODULE) of
        undefined -> false;
        {_Port, Count, Size, _Commands} -> When =:= any orelse Count >= ?BATCH orelse Size >= ?BATCH_BYTES
    end.

%% The owner learns of a port's end from its exit.
-spec flush() -> ok.
flush() ->
    case erase(?MODULE) of
        {Port, _Count, _Size, Commands} -> try port_command(Port, Commands) of true -> ok catch error:badarg -> ok end;
        undefined -> ok
    end.

command({Port, Handle} = Id, Kind, Number, Bytes) ->
    Size = iolist_size(Bytes),
    Command = [<<Kind, Handle:64, Number:32, Size:32>> | Bytes],
    case get(?MODULE) of
        {Port, Count, Sum, Commands} -> put(?MODULE, {Port, Count + 1, Sum + Size, [Commands | Command]}), ok;
        undefined -> put(?MODULE, {Port, 1, Size, Command}), ok;
        _OfAnotherPort -> flush(), command(Id, Kind, Number, Bytes)
    end.

bit(true) -> 1;
bit(false) -> 0.
