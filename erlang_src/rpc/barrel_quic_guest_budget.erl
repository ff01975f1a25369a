%% The bytes that are held for one key: bodies, what they decode to, answers and the buffers of streams.
%% They are counted in the dictionary of that key's process.
-module(barrel_quic_guest_budget).

-export([take/2, take_spare/2, free/1, free_when_gone/1, link_closed/1, reclaim/1]).

-include("barrel_quic_guest.hrl").

-record(budget, {total = 0 :: non_neg_integer(), held = #{} :: #{id() => {pos_integer(), in_use | leaving}}}).

%% So much is each key's own, so that it can work while others have taken all that is shared.
-define(OWN, (512 bsl 10)).
-define(MOST_FOR_A_KEY, (64 bsl 20)).
-define(MOST_SHARED, (512 bsl 20)).

%% Adds to what a stream holds, if there is room.
-spec take(id(), non_neg_integer()) -> boolean().
take(_Id, Bytes) when Bytes =< ?UNCOUNTED -> true;
take(Id, Bytes) -> take(Id, Bytes, 1).

%% The same for what only adds speed, which may have half of the room.
-spec take_spare(id(), pos_integer()) -> boolean().
take_spare(Id, Bytes) ->
    take(Id, Bytes, 2).

-spec free(id()) -> ok.
free(Id) ->
    case budget() of
        #budget{total = Total, held = #{Id := {Bytes, _}} = Held} ->
            _ = share(Total, Total - Bytes),
            put(?MODULE, #budget{total = Total - Bytes, held = maps:remove(Id, Held)}),
            ok;
        _ ->
            ok
    end.

%% What the stream holds is the port's now, until that says `gone' or ends. Says whether it holds any.
-spec free_when_gone(id()) -> boolean().
free_when_gone(Id) ->
    case budget() of
        #budget{held = #{Id := {Bytes, _}} = Held} = Budget ->
            put(?MODULE, Budget#budget{held = Held#{Id := {Bytes, leaving}}}),
            true;
        _ ->
            false
    end.

-spec link_closed(port()) -> ok.
link_closed(Port) ->
    #budget{held = Held} = budget(),
    lists:foreach(fun free/1, [Id || {{Of, _} = Id, {_, leaving}} <- maps:to_list(Held), Of =:= Port]).

%% Gives back the share of a process that has ended.
-spec reclaim(pid()) -> ok.
reclaim(Pid) ->
    _ = barrel_quic_guest_table:add(buffered, -barrel_quic_guest_table:add({share, Pid}, 0)),
    barrel_quic_guest_table:remove({share, Pid}).

take(Id, Bytes, Divisor) ->
    #budget{total = Total, held = Held} = budget(),
    case Total + Bytes =< ?MOST_FOR_A_KEY div Divisor andalso share(Total, Total + Bytes) of
        false ->
            false;
        Shared when Shared =< ?MOST_SHARED div Divisor ->
            {Before, _} = maps:get(Id, Held, {0, in_use}),
            put(?MODULE, #budget{total = Total + Bytes, held = Held#{Id => {Before + Bytes, in_use}}}),
            true;
        _TooMuch ->
            _ = share(Total + Bytes, Total),
            false
    end.

%% Gives what all keys share now, or 0 if this takes nothing of that.
share(Before, After) when Before =< ?OWN, After =< ?OWN ->
    0;
share(Before, After) ->
    More = max(After, ?OWN) - max(Before, ?OWN),
    _ = barrel_quic_guest_table:add({share, self()}, More),
    barrel_quic_guest_table:add(buffered, More).

budget() ->
    case get(?MODULE) of
        undefined -> #budget{};
        Budget -> Budget
    end.
