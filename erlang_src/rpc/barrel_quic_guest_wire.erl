%% The heads with which a request and its answer begin. docs/protocol.md specifies them.
-module(barrel_quic_guest_wire).

-export([request/1, read_request/1, answer/1, read_answer/1, code/1, status/1]).

-export_type([answer/0, status/0]).

-include("barrel_quic_guest.hrl").

-type status() :: ok | no_such_name | bad_arguments | bad_result | overloaded | failed | bad_request.
-type answer() :: {ok, Length :: non_neg_integer()}
                | {bad_arguments | bad_result, barrel_quic_data:fault() | no_room}
                | {no_such_name | overloaded | failed | bad_request, none}.

-define(KINDS, {call, send, stream, ping}).
-define(STATUSES, {ok, no_such_name, bad_arguments, bad_result, overloaded, failed, bad_request}).
%% These follow the faults of native/data.
-define(OVER_MAX_SIZE, 11).
-define(NO_ROOM, 12).

-spec request(#request{}) -> iodata().
request(#request{kind = Kind, name = Name, body = Body, lane = Lane}) ->
    [<<(13 + byte_size(Name)):16, (position(Kind, ?KINDS, 1)), (byte_size(Body)):32, Lane:64>>, Name, Body].

%% The lane stays a binary. OTP 25 does not survive every pair of integers as the keys of a map.
-spec read_request(binary()) ->
    {call | send | stream | ping, Name :: binary(), Length :: non_neg_integer(), Lane :: <<_:64>>} | error.
read_request(<<Kind, Length:32, Lane:8/binary, Name/binary>>) when Kind =:= 1; Kind =:= 2;
                                                                   Kind >= 3, Kind =< 4, Length =:= 0 ->
    {element(Kind, ?KINDS), Name, Length, Lane};
read_request(_Other) ->
    error.

-spec answer(answer()) -> binary().
answer({Status, Detail}) ->
    {Fault, Number} = case Detail of
                          none -> {0, 0};
                          no_room -> {?NO_ROOM, 0};
                          {size, Limit} -> {?OVER_MAX_SIZE, Limit};
                          {_, _} -> Detail;
                          Length -> {0, Length}
                      end,
    <<6:16, (code(Status)), Fault, Number:32>>.

-spec read_answer(binary()) -> answer().
read_answer(<<Code, Fault, Number:32, _ForLaterReleases/binary>>) ->
    case status(Code) of
        ok -> {ok, Number};
        Status when Status =:= bad_arguments; Status =:= bad_result -> {Status, fault(Fault, Number)};
        Status -> {Status, none}
    end;
read_answer(_Short) ->
    {failed, none}.

%% A stream is broken with a status too, and with that of `ok' if there is nothing to say.
-spec code(status()) -> non_neg_integer().
code(Status) ->
    position(Status, ?STATUSES, 1) - 1.

-spec status(non_neg_integer()) -> status().
status(Code) when Code < tuple_size(?STATUSES) -> element(Code + 1, ?STATUSES);
status(_OfALaterRelease) -> failed.

fault(?NO_ROOM, _) -> no_room;
fault(?OVER_MAX_SIZE, Limit) -> {size, Limit};
fault(Fault, Offset) -> {max(Fault, 1), Offset}.

position(Item, Tuple, Index) when element(Index, Tuple) =:= Item -> Index;
position(Item, Tuple, Index) when Index < tuple_size(Tuple) -> position(Item, Tuple, Index + 1).
