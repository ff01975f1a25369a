%% The bodies of the processes in which an application's code runs for a peer, and the log of their failures.
%% Each is linked to the process of that peer's key.
-module(barrel_quic_handler).

-export([authorize/2, call/4, send/5, stream/3, log/3]).

-include("barrel_quic_guest.hrl").

-type origin() :: {Guest :: pid(), id()}.
-type caller() :: barrel_quic_rpc:caller().

%% A body up to this size decodes to too little to be counted.
-define(SMALL, 256).
%% A sender waits once so many of its messages do.
-define(QUEUED_SENDS, 16).
%% So many failures of one key are logged in each period, lest it drown the rest of the log.
-define(LOG_BURST, 10).
-define(LOG_PERIOD, 10000).

%% Only `true' lets the caller in.
-spec authorize(#exposed{}, caller()) -> no_return().
authorize(#exposed{authorize = Authorize}, Caller) ->
    case guarded(fun() -> Authorize(Caller) end) of
        true -> exit({shutdown, authorized});
        No when No =:= false; No =:= nil -> exit({shutdown, forbidden});
        Other -> fail("its authorize has returned ~0P, and not true or false", [Other, 20])
    end.

-spec call(origin(), #exposed{}, caller(), binary()) -> ok.
call(Origin, #exposed{max_size = MaxSize} = Exposed, Caller, Body) ->
    with_arguments(Origin, Exposed, Body, fun(Args) ->
        case encode(Origin, run(Exposed, Caller, Args), MaxSize) of
            {ok, Result} -> tell(Origin, {result, Result});
            %% Where in the result it lies is none of the caller's business.
            {error, {Fault, _Offset}} when is_integer(Fault) -> tell(Origin, {refused, {bad_result, {Fault, 0}}});
            {error, Fault} -> tell(Origin, {refused, {bad_result, Fault}})
        end
    end).

%% `Before' has the processes of the same sender's earlier messages, newest first.
-spec send(origin(), #exposed{}, caller(), binary(), [pid()]) -> ok.
send(Origin, Exposed, Caller, Body, Before) ->
    with_arguments(Origin, Exposed, Body, fun(Args) ->
        {Recent, Older} = lists:split(min(?QUEUED_SENDS, length(Before)), Before),
        lists:foreach(fun await/1, Older),
        tell(Origin, taken),
        lists:foreach(fun await/1, Recent),
        _ = run(Exposed, Caller, Args),
        ok
    end).

%% An error is no orderly end. One that is about a stream's end has had its cause elsewhere.
-spec stream(#exposed{}, caller(), barrel_quic_stream:stream()) -> ok.
stream(Exposed, Caller, Stream) ->
    case run(Exposed, Caller, Stream) of
        {error, {closed, _}} -> ok;
        {error, _} = Error -> fail("it has returned ~0P", [Error, 20]);
        _ -> _ = barrel_quic_guest_streams:ask(Stream, leave, infinity), ok
    end.

%% A count outlasts its key's links. Keys share a fixed number of counts, which therefore need no clearing.
-spec log(#exposed{}, caller(), {exit, term()} | {bad_result, term()}) -> ok.
log(#exposed{name = Name}, #{node_id := Id}, Failure) ->
    Period = erlang:monotonic_time(millisecond) div ?LOG_PERIOD,
    Entry = {failures, erlang:phash2(Id, 4096)},
    Count = case barrel_quic_guest_table:get(Entry) of {Period, Before} -> Before + 1; _ -> 1 end,
    barrel_quic_guest_table:put(Entry, {Period, Count}),
    Last = << <<". More of this key's failures may go unlogged for 10 s">> || Count =:= ?LOG_BURST >>,
    _ = Count =< ?LOG_BURST
        andalso barrel_quic_log:notice({handler_failed, Name, Id, <<(describe(Failure))/binary, Last/binary>>}),
    ok.

describe({exit, {shutdown, {?MODULE, Text}}}) when is_binary(Text) -> Text;
describe({exit, Reason}) -> text("its process has exited with ~0P", [Reason, 20]);
describe({bad_result, Fault}) -> element(2, element(2, barrel_quic_rpc_error:of_data("its result", Fault, <<>>))).

%% Room comes first, or each call in progress could hold a copy of the largest result. The VM's estimate is
%% a little high. The arguments give up their room, so they are collected.
encode({Guest, Id}, Result, MaxSize) ->
    case erlang:external_size(Result) of
        Size when Size =< ?UNCOUNTED ->
            barrel_quic_data:encode(Result, MaxSize);
        Size when Size > 2 * MaxSize ->
            {error, {size, MaxSize}};
        Size ->
            true = garbage_collect(),
            case gen_server:call(Guest, {reserve, Id, {result, Size}}, infinity) of
                true -> barrel_quic_data:encode(Result, MaxSize);
                false -> {error, no_room}
            end
    end.

with_arguments({Guest, Id} = Origin, #exposed{max_size = MaxSize}, Body, Use) ->
    HasRoom = byte_size(Body) =< ?SMALL orelse
        case barrel_quic_data:measure(Body, MaxSize) of
            {ok, Size} -> gen_server:call(Guest, {reserve, Id, {arguments, Size}}, infinity);
            {error, _} -> true
        end,
    case HasRoom andalso barrel_quic_data:decode(Body, MaxSize) of
        {ok, Args} -> Use(Args);
        {error, Fault} -> tell(Origin, {refused, {bad_arguments, Fault}});
        false -> tell(Origin, {refused, {overloaded, none}})
    end.

run(#exposed{handler = {Module, Function, Extra}}, Caller, Second) ->
    guarded(fun() -> apply(Module, Function, [Caller, Second | Extra]) end);
run(#exposed{handler = Fun}, Caller, Second) ->
    guarded(fun() -> Fun(Caller, Second) end).

%% The VM's own report would have the arguments in full. Processes that are linked to this one still end with it.
guarded(Fun) ->
    try
        Fun()
    catch
        Class:Reason:Stack ->
            Frames = [barrel_quic_error:without_arguments(Frame) || Frame <- Stack, element(1, Frame) =/= ?MODULE],
            fail("~s:~0P in ~0P", [Class, Reason, 20, Frames, 40])
    end.

-spec fail(io:format(), [term()]) -> no_return().
fail(Format, Arguments) ->
    exit({shutdown, {?MODULE, text(Format, Arguments)}}).

%% A reason may hold what the peer has sent. Without the modifier `t', all of that is escaped.
text(Format, Arguments) ->
    barrel_quic_error:redact(unicode:characters_to_binary(io_lib:format(Format, Arguments, [{chars_limit, 2000}]))).

await(Pid) ->
    Monitor = monitor(process, Pid),
    receive {'DOWN', Monitor, process, _, _} -> ok end.

tell({Guest, Id}, News) ->
    Guest ! {served, Id, News},
    ok.
