%% What has come on a stream and has not been read, and the credit that bounds it.
-module(barrel_quic_guest_inbox).

-export([first_window/0, new/0, add/2, take/3]).

-export_type([inbox/0]).

-include("barrel_quic_guest.hrl").

%% The protocol fixes the first.
-define(FIRST_WINDOW, (64 bsl 10)).
-define(LARGEST_WINDOW, (8 bsl 20)).
%% Smaller pieces are joined, as each has a cost beside its bytes.
-define(SMALL, 4096).

-record(inbox, {pieces = queue:new() :: queue:queue(binary()),
                window = ?FIRST_WINDOW :: pos_integer(),
                %% What has been read since the peer last got credit.
                read = 0 :: non_neg_integer()}).

-opaque inbox() :: #inbox{}.

-spec first_window() -> pos_integer().
first_window() -> ?FIRST_WINDOW.

-spec new() -> inbox().
new() -> #inbox{}.

-spec add(binary(), inbox()) -> inbox().
add(Bytes, #inbox{pieces = Pieces} = Inbox) ->
    case queue:out_r(Pieces) of
        {{value, Last}, Before} when byte_size(Last) + byte_size(Bytes) =< ?SMALL ->
            Inbox#inbox{pieces = queue:in(iolist_to_binary([Last, Bytes]), Before)};
        _ ->
            Inbox#inbox{pieces = queue:in(Bytes, Pieces)}
    end.

%% While more may come, what is taken goes back to the peer as credit.
-spec take(id(), IsOpen :: boolean(), inbox()) -> {binary(), inbox()} | empty.
take(Id, IsOpen, #inbox{pieces = Pieces, window = Window, read = Read} = Inbox) ->
    case queue:out(Pieces) of
        {{value, Bytes}, Rest} when IsOpen, Read + byte_size(Bytes) >= Window div 4 ->
            More = growth(Id, Window, queue:is_empty(Rest)),
            barrel_quic_guest_port:credit(Id, Read + byte_size(Bytes) + More),
            {Bytes, #inbox{pieces = Rest, window = Window + More}};
        {{value, Bytes}, Rest} ->
            {Bytes, Inbox#inbox{pieces = Rest, read = Read + byte_size(Bytes)}};
        {empty, _} ->
            empty
    end.

%% Only a reader that keeps up gains by a larger window.
growth(Id, Window, KeepsUp) ->
    More = min(3 * Window, ?LARGEST_WINDOW - Window),
    case KeepsUp andalso More > 0 andalso barrel_quic_guest_budget:take_spare(Id, More) of
        true -> More;
        false -> 0
    end.
