%% The process that queues this VM's casts to one `Peer'.
%%
%% Each sending process has a queue, and at most one batch on its way. A cast that finds no batch on its way leaves at
%% once, and later casts gather until the peer has handled that batch. So small casts share packets, as under Nagle's
%% algorithm, and stay in order.
-module(barrel_quic_casts).
-behaviour(gen_server).

-export([add/3, flush/3, finish/2, start_link/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2, format_status/1]).

-record(sender, {worker :: pid(),
                 %% The number of casts in the batch that is on its way.
                 in_flight :: pos_integer(),
                 %% The casts that wait for the next batch, newest first.
                 queue = [] :: [barrel_quic_cast_batch:cast()],
                 bytes = 0 :: non_neg_integer(),
                 %% The sender's call, if it waits for room in the queue or for the outcome of its newest cast.
                 waiter = none :: {room | outcome, gen_server:from()} | none}).

-record(state, {peer :: term(),
                senders = #{} :: #{pid() => #sender{}},
                %% The names whose last cast was refused. The next cast to such a name waits for its outcome, and so
                %% the application learns of a refusal that lasts.
                refused = #{} :: #{binary() => true},
                %% The callers that wait for the casts of one sender, or of all.
                flushes = [] :: [{pid() | all, gen_server:from()}],
                %% The casts that were lost since the last warning, and when the next warning may be logged.
                unlogged = 0 :: non_neg_integer(),
                next_warning :: barrel_quic_route:deadline()}).

%% A sender waits once its queue has this many casts, or this many bytes.
-define(MAX_QUEUED, 128).
-define(MAX_QUEUED_BYTES, (60 bsl 10)).
%% While this many processes have casts on their way, any further process waits for the outcome of its cast.
-define(MAX_SENDERS, 64).
%% The process exits after this many milliseconds without work, and then forgets which names were refused.
-define(IDLE_TIMEOUT, 60000).
-define(WARNING_INTERVAL, 10000).

-spec add(term(), binary(), binary()) -> ok | barrel_quic:error().
add(Peer, Name, Body) ->
    try
        call(Peer, barrel_quic_guest_table:get({process, {casts, Peer}}), {add, {Name, Body}})
    catch
        exit:_Stopped -> barrel_quic_rpc_error:of_stream({lost, closed, <<>>})
    end.

call(Peer, Known, Request) ->
    try
        gen_server:call(Known, Request, infinity)
    catch
        exit:{Reason, _} when Reason =:= noproc; Reason =:= normal ->
            case barrel_quic_guests:process({casts, Peer}) of
                {ok, Pid} -> call(Peer, Pid, Request);
                Error -> Error
            end
    end.

%% Waits until the peer has handled the casts of one process. Returns what is left of the timeout.
-spec flush(term(), pid(), timeout()) -> {ok, timeout()} | timeout.
flush(Peer, Sender, Timeout) ->
    Row = {process, {casts, Peer}},
    case barrel_quic_guest_table:has(Row) of
        true -> await_flush(barrel_quic_guest_table:get(Row), Sender, barrel_quic_route:deadline(Timeout));
        false -> {ok, Timeout}
    end.

%% Waits for the casts of all processes, and drops those that are left at the deadline.
-spec finish(term(), barrel_quic_route:deadline()) -> ok | dropped.
finish(Peer, Deadline) ->
    Pid = barrel_quic_guest_table:get({process, {casts, Peer}}),
    case await_flush(Pid, all, Deadline) of
        {ok, _TimeLeft} -> ok;
        timeout -> exit(Pid, kill), dropped
    end.

await_flush(Pid, Sender, Deadline) ->
    try gen_server:call(Pid, {flush, Sender}, barrel_quic_route:time_left(Deadline)) of
        ok -> {ok, barrel_quic_route:time_left(Deadline)}
    catch
        exit:{timeout, _} -> timeout;
        exit:_NoCasts -> {ok, barrel_quic_route:time_left(Deadline)}
    end.

-spec start_link({casts, term()}) -> gen_server:start_ret().
start_link({casts, Peer}) -> gen_server:start_link(?MODULE, Peer, []).

-spec init(term()) -> {ok, #state{}, timeout()}.
init(Peer) ->
    process_flag(trap_exit, true),
    process_flag(sensitive, true),
    {ok, #state{peer = Peer, next_warning = barrel_quic_route:deadline(0)}, ?IDLE_TIMEOUT}.

-spec handle_call(term(), gen_server:from(), #state{}) -> {noreply, #state{}, timeout()}.
handle_call({add, {Name, _} = Cast}, {Pid, _} = From, #state{senders = Senders, refused = Refused} = State) ->
    IsCrowded = map_size(Senders) >= ?MAX_SENDERS andalso not is_map_key(Pid, Senders),
    Waiter = case IsCrowded orelse is_map_key(Name, Refused) of true -> {outcome, From}; false -> {room, From} end,
    case Senders of
        #{Pid := Sender} -> continue(State#state{senders = Senders#{Pid := enqueue(Cast, Waiter, Sender)}});
        #{} -> continue(start_batch(Pid, [Cast], Waiter, State))
    end;
handle_call({flush, Sender}, From, #state{flushes = Flushes} = State) ->
    continue(State#state{flushes = [{Sender, From} | Flushes]});
handle_call({count_work, _Which}, From, #state{senders = Senders} = State) ->
    gen_server:reply(From, lists:sum([Count + length(Queue)
                                      || #sender{in_flight = Count, queue = Queue} <- maps:values(Senders)])),
    continue(State).

-spec handle_cast(term(), #state{}) -> {noreply, #state{}, timeout()}.
handle_cast(_Request, State) -> continue(State).

-spec handle_info(term(), #state{}) -> {noreply, #state{}, timeout()} | {stop, normal, #state{}}.
handle_info({'EXIT', Worker, Reason}, #state{senders = Senders} = State) ->
    [{Pid, Sender}] = [Entry || {_, #sender{worker = Own}} = Entry <- maps:to_list(Senders), Own =:= Worker],
    Outcomes = case Reason of
                   {shutdown, [_ | _] = Reported} -> Reported;
                   _Killed -> lost(Sender#sender.in_flight, barrel_quic_rpc_error:of_stream({lost, closed, <<>>}))
               end,
    continue(end_batch(Pid, Sender, Outcomes, State#state{senders = maps:remove(Pid, Senders)}));
handle_info(timeout, State) ->
    {stop, normal, State};
handle_info(_Other, State) ->
    continue(State).

-spec format_status(Status) -> Status when Status :: #{state => term(), message => term(), reason => term(),
                                                       log => [sys:system_event()]}.
format_status(Status) -> barrel_quic_guest:format_status(Status).

continue(#state{senders = Senders, flushes = Flushes} = State) ->
    IsDone = fun({all, _}) -> Senders =:= #{}; ({Pid, _}) -> not is_map_key(Pid, Senders) end,
    {Done, Waiting} = lists:partition(IsDone, Flushes),
    lists:foreach(fun({_, From}) -> gen_server:reply(From, ok) end, Done),
    {noreply, State#state{flushes = Waiting}, case map_size(Senders) of 0 -> ?IDLE_TIMEOUT; _ -> infinity end}.

enqueue({Name, Body} = Cast, Waiter, #sender{queue = Queue, bytes = Before} = Sender) ->
    Bytes = Before + byte_size(Name) + byte_size(Body),
    HasRoom = length(Queue) + 1 < ?MAX_QUEUED andalso Bytes < ?MAX_QUEUED_BYTES,
    Sender#sender{queue = [Cast | Queue], bytes = Bytes,
                  waiter = case HasRoom of true -> release(Waiter); false -> Waiter end}.

release({room, From}) -> gen_server:reply(From, ok), none;
release(Waiter) -> Waiter.

start_batch(Pid, Casts, Waiter, #state{peer = Peer, senders = Senders} = State) ->
    try spawn_link(barrel_quic_cast_batch, run, [Peer, barrel_quic_request:lane(Pid), Casts]) of
        Worker ->
            Sender = #sender{worker = Worker, in_flight = length(Casts), waiter = release(Waiter)},
            State#state{senders = Senders#{Pid => Sender}}
    catch
        error:system_limit -> report(Waiter, lost(length(Casts), barrel_quic_rpc_error:no_process()), State)
    end.

%% A sender waits only for its newest cast, so a waiter belongs to the queue if that is not empty.
end_batch(_Pid, #sender{queue = [], waiter = Waiter}, Outcomes, State) ->
    report(Waiter, Outcomes, State);
end_batch(Pid, #sender{queue = Queue, waiter = Waiter}, Outcomes, State) ->
    start_batch(Pid, lists:reverse(Queue), Waiter, report(none, Outcomes, State)).

%% `Outcomes' has the newest cast first. A failure is logged unless the sender is told of it.
report({_, From}, [{_Name, Outcome} = Newest | Earlier], State) ->
    gen_server:reply(From, Outcome),
    note_refusal(Newest, report(none, Earlier, State));
report(none, Outcomes, State) ->
    warn([Error || {_Name, {error, _} = Error} <- Outcomes], lists:foldr(fun note_refusal/2, State, Outcomes)).

note_refusal({Name, Outcome}, #state{refused = Refused} = State) ->
    case Outcome of
        {error, {Kind, _}} when Kind =:= no_such_name; Kind =:= too_large; Kind =:= not_data ->
            State#state{refused = Refused#{Name => true}};
        _ ->
            State#state{refused = maps:remove(Name, Refused)}
    end.

warn([], State) ->
    State;
warn([{error, {Kind, Sentence}} | _] = Errors, #state{unlogged = Unlogged, next_warning = Due} = State) ->
    Count = Unlogged + length(Errors),
    case barrel_quic_route:time_left(Due) of
        0 ->
            Text = io_lib:format("casts have failed after they returned ok (~b since the last warning). The latest: "
                                 "~s, ~ts", [Count, Kind, Sentence]),
            barrel_quic_log:warning(unicode:characters_to_binary(Text)),
            State#state{unlogged = 0, next_warning = barrel_quic_route:deadline(?WARNING_INTERVAL)};
        _ ->
            State#state{unlogged = Count}
    end.

lost(Count, Error) -> lists:duplicate(Count, {<<>>, Error}).
