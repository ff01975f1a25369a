%% The process of one peer's key, or "key process". It owns the ports of all guest links to that key, so the key's
%% limits hold across its links. It passes each message to the module for outgoing requests, incoming requests or open
%% streams. It runs no handler, and it exits when it has no link and no work left.
-module(barrel_quic_guest).
-behaviour(gen_server).

-export([start_link/1, call/4, disconnect/2, describe/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2, terminate/2, format_status/1]).

-export_type([route/0]).

-include("barrel_quic_guest.hrl").

%% Selects one of a key's links: the newest, the one with this number, or the one dialled to these addresses. Only
%% `{link, Id}' also selects a link that is no longer live.
-type route() :: any | {link | live, barrel_quic_nif:link_id()} | {at, [barrel_quic_addresses:host_port()]}.

%% A link is `retired' if its peer is unavailable or has clogged it. It is then closed once its requests have ended.
-record(link, {id :: barrel_quic_nif:link_id(),
               route :: route(),
               guest :: barrel_quic:guest(),
               status = live :: live | retired | ending}).

%% The name of this record must differ from that of 0.2.0, which is `state'. See `handle_info/2'.
-record(st, {key :: binary(),
             links = #{} :: #{port() => #link{}},
             dials = #{} :: #{pid() => route()},
             %% The `Peer' terms for which this process has put a route into the guest table, newest first.
             peers = [] :: [term()],
             outgoing = barrel_quic_guest_outgoing:new() :: barrel_quic_guest_outgoing:outgoing(),
             incoming = #{} :: barrel_quic_guest_incoming:jobs(),
             streams = #{} :: barrel_quic_guest_streams:streams()}).

-type outcome() :: {noreply, #st{}, timeout()} | {stop, normal | {shutdown, upgraded}, #st{}}.

%% Stop if no message arrives in this time: the caller that had this process started may have died.
-define(FIRST_TIMEOUT, 5000).
%% The most routes that are cached for one key. Callers may name the same key in any number of ways.
-define(MAX_ROUTES, 16).

-spec start_link(binary()) -> gen_server:start_ret().
start_link(Key) ->
    gen_server:start_link(?MODULE, Key, [{hibernate_after, 5000}, {spawn_opt, [{min_heap_size, 10000}]}]).

%% Asks a key's process to act on a request or a stream. That process replies exactly once, even after a timeout. So no
%% reply is left in the caller's mailbox, and a timeout loses no bytes. With `no_process', nothing has been done.
-spec call(pid(), {outgoing, non_neg_integer()} | {stream, id()}, term(), timeout()) -> term().
call(Pid, Target, Request, Timeout) ->
    Ref = monitor(process, Pid),
    Pid ! {Target, {self(), Ref}, Request},
    await(Pid, Target, Ref, Timeout).

await(Pid, Target, Ref, Timeout) ->
    receive
        {Ref, Reply} -> demonitor(Ref, [flush]), Reply;
        {'DOWN', Ref, _, _, Why} when Why =:= normal; Why =:= noproc; Why =:= {shutdown, upgraded} -> no_process;
        {'DOWN', Ref, _, _, _Crash} -> {error, {lost, closed, <<>>}}
    after Timeout ->
        Pid ! {Target, {self(), Ref}, timed_out},
        await(Pid, Target, Ref, infinity)
    end.

-spec disconnect(binary(), barrel_quic_nif:link_id() | all) -> ok.
disconnect(Key, Which) ->
    try gen_server:call(barrel_quic_guest_table:get({process, Key}), {disconnect, Which}, infinity)
    catch exit:_NoProcess -> ok
    end.

%% Turns the native library's description of a link into the map that `barrel_quic:guests/0' and the events show.
-spec describe(barrel_quic_nif:guest_info()) -> barrel_quic:guest().
describe(#{id := Number, key := #{public_key := Key, node_id := Id}, certificate := Certificate} = Link) ->
    Certified = case Certificate of
                    undefined -> #{metadata => #{}, expires_at => undefined};
                    _ -> maps:with([metadata, expires_at], Certificate)
                end,
    %% The library of 0.2.0 links only over UDP, and does not say so.
    Transport = maps:get(transport, Link, udp),
    maps:merge(maps:with([keys, granted, member, rule, name, direction, address, scope], Link),
               Certified#{key => Key, node_id => Id, link => Number, transport => Transport}).

-spec init(binary()) -> {ok, #st{}, timeout()}.
init(Key) ->
    process_flag(trap_exit, true),
    %% A crash report would otherwise show the mailbox, which holds the arguments of calls.
    process_flag(sensitive, true),
    {ok, #st{key = Key}, ?FIRST_TIMEOUT}.

-spec handle_call(term(), gen_server:from(), #st{}) -> outcome().
handle_call({adopt, Id}, From, #st{} = State) ->
    Next = case add_link(Id, {link, Id}, State) of {ok, _Port, Linked} -> Linked; error -> State end,
    gen_server:reply(From, ok),
    continue(Next, 0);
handle_call({disconnect, Which}, From, #st{links = Links, dials = Dials} = State) ->
    Ports = [Port || {Port, #link{id = Id}} <- maps:to_list(Links), Which =:= all orelse Which =:= Id],
    Next = lists:foldl(fun close_link/2, State, Ports),
    Rest = case Which of all -> maps:fold(fun cancel_dial/3, Next, Dials); _ -> Next end,
    gen_server:reply(From, ok),
    continue(Rest, 0);
handle_call({count_work, Which}, {Asker, _} = From, #st{incoming = Incoming} = State) ->
    gen_server:reply(From, barrel_quic_guest_incoming:count(Which, maps:remove(Asker, Incoming))),
    continue(State, 0);
handle_call(_Request, _From, StateOfOldRelease) ->
    {stop, {shutdown, upgraded}, StateOfOldRelease}.

-spec handle_cast(term(), #st{}) -> outcome().
handle_cast(Message, State) ->
    handle_info(Message, State).

%% The timeout of 0 fires when the mailbox is empty, and the ports then send what they have gathered.
%% After a hot upgrade from 0.2.0, the state is that release's record. The process then exits, and callers dial again.
-spec handle_info(term(), #st{}) -> outcome().
handle_info(timeout, #st{links = Links} = State) ->
    lists:foreach(fun barrel_quic_guest_port:idle/1, maps:keys(Links)),
    continue(maps:fold(fun close_if_done/3, State, Links), infinity);
handle_info(Message, #st{} = State) -> continue(handle(Message, State), 0);
handle_info(_Message, StateOfOldRelease) -> {stop, {shutdown, upgraded}, StateOfOldRelease}.

-spec terminate(term(), #st{}) -> ok.
terminate(Reason, #st{links = Links, peers = Peers, incoming = Incoming}) ->
    case Reason =:= shutdown andalso barrel_quic_guest_incoming:count(unanswered, Incoming) of
        0 -> lists:foreach(fun barrel_quic_guest_port:mark_drained/1, maps:keys(Links));
        _ -> ok
    end,
    maps:foreach(fun(_Port, #link{guest = Guest}) -> publish_down(Guest, closed, <<>>) end, Links),
    forget_routes(Peers);
terminate(_Reason, _StateOfOldRelease) ->
    ok.

%% Keeps the state and the last message out of crash reports, because they hold the arguments of calls.
-spec format_status(Status) -> Status when Status :: #{state => term(), message => term(), reason => term(),
                                                       log => [sys:system_event()]}.
format_status(Status) ->
    maps:merge(Status, maps:map(fun(log, _) -> []; (_, _) -> not_shown end, maps:with([state, message, log], Status))).

%% A request that is still in the mailbox at a normal exit has not been sent, so its caller safely tries again.
continue(#st{links = Links, dials = Dials, incoming = Incoming, streams = Streams} = State, _Timeout)
  when Links =:= #{}, Dials =:= #{}, Incoming =:= #{}, Streams =:= #{} -> {stop, normal, State};
continue(State, Timeout) -> {noreply, State, Timeout}.

handle({Port, Kind, Handle, Value}, #st{links = Links} = State) when is_map_key(Port, Links) ->
    Id = {Port, Handle},
    handle_event(Id, barrel_quic_guest_port:event(Id, Kind, Value), State);
handle({{outgoing, Handle}, {Pid, Ref}, {send, Route, Request}}, #st{links = Links, outgoing = Outgoing} = State) ->
    Caller = {Handle, Pid, Ref},
    case {choose_link(Route, Links), Route} of
        {{ok, Port}, _} ->
            State#st{outgoing = barrel_quic_guest_outgoing:add(Port, Caller, Request, Outgoing)};
        {error, {at, _}} ->
            start_dial(Route, State#st{outgoing = barrel_quic_guest_outgoing:add(Route, Caller, Request, Outgoing)});
        {error, _} ->
            Pid ! {Ref, no_link},
            State
    end;
handle({{outgoing, Handle}, _From, _TimedOutOrDown}, #st{outgoing = Outgoing} = State) ->
    State#st{outgoing = barrel_quic_guest_outgoing:cancel(Handle, Outgoing)};
handle(monitor_callers, #st{outgoing = Outgoing} = State) ->
    State#st{outgoing = barrel_quic_guest_outgoing:monitor_callers(Outgoing)};
handle({incoming, Handler, Report}, #st{incoming = Incoming, streams = Streams} = State) ->
    with_incoming(barrel_quic_guest_incoming:handle_report(Handler, Report, Incoming, Streams), State);
handle({cast, {Port, _} = Id, Request}, #st{links = Links, incoming = Incoming, streams = Streams} = State) ->
    case Links of
        #{Port := #link{guest = Guest}} ->
            with_incoming(barrel_quic_guest_incoming:handle_event(Id, {request, Request}, Guest, Incoming, Streams),
                          State);
        #{} ->
            barrel_quic_guest_port:command(Id, {answer, unavailable, <<>>}),
            State
    end;
handle({grace_over, Id}, #st{incoming = Incoming, streams = Streams} = State) ->
    State#st{incoming = barrel_quic_guest_incoming:grace_over(Id, Incoming),
             streams = barrel_quic_guest_streams:handle_event(Id, grace_over, Streams)};
handle({{stream, Id}, From, Request}, #st{incoming = Incoming, streams = Streams} = State) ->
    case barrel_quic_guest_streams:handle_request(Id, From, Request, Streams) of
        #{Id := _} = StillOpen -> State#st{streams = StillOpen};
        Rest -> State#st{streams = Rest, incoming = barrel_quic_guest_incoming:stream_closed(Id, Incoming)}
    end;
handle({{_, _} = Target, Monitor, process, Pid, Reason}, State) ->
    handle({Target, {Pid, Monitor}, {down, Reason}}, State);
handle({cache_route, Peer, Cached}, #st{peers = Peers} = State) ->
    barrel_quic_guest_table:put({route, Peer}, {self(), Cached}),
    Newest = [Peer | lists:delete(Peer, Peers)],
    {Kept, Dropped} = lists:split(min(?MAX_ROUTES, length(Newest)), Newest),
    forget_routes(Dropped),
    State#st{peers = Kept};
handle({'EXIT', Port, _}, #st{links = Links} = State) when is_map_key(Port, Links) ->
    remove_link(Port, closed, <<>>, State);
handle({'EXIT', Pid, Outcome}, #st{dials = Dials} = State) when is_map_key(Pid, Dials) ->
    dial_ended(map_get(Pid, Dials), Outcome, State#st{dials = maps:remove(Pid, Dials)});
handle({'EXIT', Pid, Reason}, #st{incoming = Incoming, streams = Streams} = State) when is_map_key(Pid, Incoming) ->
    with_incoming(barrel_quic_guest_incoming:handle_exit(Pid, Reason, Incoming, Streams), State);
handle(_Other, State) ->
    State.

handle_event({Port, _}, {closed, Reason, Detail}, State) ->
    remove_link(Port, Reason, Detail, State);
handle_event({Port, _}, rights_changed, #st{links = Links, incoming = Incoming, streams = Streams} = State) ->
    #{Port := #link{id = Id, guest = Before} = Link} = Links,
    case barrel_quic_nif:guest_link(Id) of
        undefined ->
            %% The link has ended, and its `closed' event will say why. Until then the guest may start nothing new.
            Guest = Before#{member := false, granted := [], metadata := #{}},
            State#st{links = Links#{Port := Link#link{guest = Guest}}};
        Info ->
            Guest = describe(Info),
            with_incoming(barrel_quic_guest_incoming:review(Port, Guest, Incoming, Streams),
                          State#st{links = Links#{Port := Link#link{guest = Guest}}})
    end;
handle_event(Id, Event, #st{streams = Streams} = State) when is_map_key(Id, Streams) ->
    State#st{streams = barrel_quic_guest_streams:handle_event(Id, Event, Streams)};
handle_event({Port, Handle} = Id, Event, #st{links = Links, outgoing = Outgoing, streams = Streams} = State)
  when Handle rem 2 =:= 0 ->
    #{Port := #link{id = Number} = Link} = Links,
    Updated = case Event of {body, _} -> Links; _ -> Links#{Port := retire_after(Event, Link)} end,
    {Waiting, Opened} = barrel_quic_guest_outgoing:handle_event(Id, Event, Number, Outgoing, Streams),
    State#st{links = Updated, outgoing = Waiting, streams = Opened};
handle_event({Port, _} = Id, Event, #st{links = Links, incoming = Incoming, streams = Streams} = State) ->
    #{Port := #link{guest = Guest}} = Links,
    with_incoming(barrel_quic_guest_incoming:handle_event(Id, Event, Guest, Incoming, Streams), State).

with_incoming({Incoming, Streams}, State) -> State#st{incoming = Incoming, streams = Streams}.

%% The link's rights are read after its port has been opened, so that no change of them can be missed.
add_link(Id, Route, #st{links = Links} = State) ->
    Attached = barrel_quic_guest_port:attach(Id),
    case {Attached, barrel_quic_nif:guest_link(Id)} of
        {{ok, Port}, #{} = Info} ->
            Guest = describe(Info),
            barrel_quic_guest_table:put({port, Id}, {self(), Port}),
            barrel_quic_events:publish(guest_up, Guest),
            barrel_quic_guest_gossip:link_up(Guest),
            {ok, Port, State#st{links = Links#{Port => #link{id = Id, route = Route, guest = Guest}}}};
        {{ok, Port}, undefined} ->
            exit(Port, kill),
            error;
        {error, _} ->
            error
    end.

remove_link(Port, Reason, Detail,
            #st{links = Links, outgoing = Outgoing, incoming = Incoming, streams = Streams} = State) ->
    {#link{id = Id, guest = Guest}, Rest} = maps:take(Port, Links),
    barrel_quic_guest_table:remove({port, Id}),
    barrel_quic_guest_table:remove({retired, Id}),
    publish_down(Guest, Reason, Detail),
    Lost = {lost, Reason, Detail},
    Waiting = barrel_quic_guest_outgoing:fail(Port, Lost, Outgoing),
    with_incoming(barrel_quic_guest_incoming:link_closed(Port, Lost, Incoming, Streams),
                  State#st{links = Rest, outgoing = Waiting}).

%% A link that this node has dialled to an unavailable peer is given up, so that the next dial may reach another host.
retire_after({answer, unavailable}, #link{guest = #{direction := outgoing, address := Address}} = Link) ->
    barrel_quic_guest_dial:avoid(Address),
    retire(retired, Link);
retire_after({not_sent, clogged}, Link) -> retire(retired, Link);
retire_after({not_sent, ending}, Link) -> retire(ending, Link);
retire_after(_Event, Link) -> Link.

retire(Status, #link{id = Id} = Link) ->
    barrel_quic_guest_table:put({retired, Id}, {self(), Status}),
    Link#link{status = Status}.

close_if_done(Port, #link{status = retired}, State) ->
    #st{outgoing = Outgoing, incoming = Incoming, streams = Streams} = State,
    case barrel_quic_guest_outgoing:is_using(Port, Outgoing) orelse barrel_quic_guest_incoming:is_using(Port, Incoming)
         orelse barrel_quic_guest_streams:is_using(Port, Streams) of
        true -> State;
        false -> close_link(Port, State)
    end;
close_if_done(_Port, _Link, State) ->
    State.

%% The port goes on delivering the streams that have been finished.
close_link(Port, State) ->
    try port_close(Port) catch error:badarg -> already_closed end,
    remove_link(Port, closed, <<>>, State).

%% Subscribers see an orderly stop of the peer as `closed', whether or not the peer has drained.
publish_down(Guest, unavailable, Detail) ->
    publish_down(Guest, closed, Detail);
publish_down(Guest, Reason, Detail) ->
    barrel_quic_events:publish(guest_down, Guest#{reason => Reason, detail => Detail}).

%% If several links match, the newest is chosen: an older link may be left over from a peer that has restarted.
choose_link(Route, Links) ->
    case [{Id, Port} || {Port, #link{id = Id} = Link} <- maps:to_list(Links), is_on_route(Route, Link)] of
        [] -> error;
        Matches -> {ok, element(2, lists:max(Matches))}
    end.

is_on_route({link, Wanted}, #link{id = Id}) -> Id =:= Wanted;
is_on_route(Route, #link{id = Id, route = Own, status = Status}) ->
    Status =:= live andalso (Route =:= any orelse Route =:= Own orelse Route =:= {live, Id}).

start_dial({at, Addresses} = Route, #st{key = Key, dials = Dials} = State) ->
    case lists:member(Route, maps:values(Dials)) of
        true ->
            State;
        false ->
            try spawn_link(barrel_quic_guest_dial, run, [Key, Addresses]) of
                Pid -> State#st{dials = Dials#{Pid => Route}}
            catch
                error:system_limit -> dial_ended(Route, barrel_quic_rpc_error:no_process(), State)
            end
    end.

%% The dial may have succeeded just before it was killed, and its link must then not stay behind.
cancel_dial(Pid, Route, #st{dials = Dials} = State) ->
    exit(Pid, kill),
    receive {'EXIT', Pid, {ok, Id}} -> barrel_quic_nif:discard(Id); {'EXIT', Pid, _} -> ok end,
    dial_ended(Route, barrel_quic_error:new(unreachable, "disconnect/1 has ended the dial, and nothing was sent", []),
               State#st{dials = maps:remove(Pid, Dials)}).

dial_ended({at, Addresses} = Route, {ok, Id}, #st{key = Key, outgoing = Outgoing} = State) ->
    barrel_quic_guest_dial:remember(Key, Addresses),
    case add_link(Id, Route, State) of
        {ok, Port, Linked} -> Linked#st{outgoing = barrel_quic_guest_outgoing:send_waiting(Route, Port, Outgoing)};
        error -> dial_ended(Route, barrel_quic_error:new(unreachable, "the link ended as it came up", []), State)
    end;
dial_ended(Route, {error, Why}, #st{outgoing = Outgoing} = State) ->
    State#st{outgoing = barrel_quic_guest_outgoing:fail(Route, {dial, Why}, Outgoing)};
dial_ended(Route, Crash, State) ->
    dial_ended(Route, barrel_quic_error:new(internal_error, "the dial has crashed: ~tP", [Crash, 20]), State).

forget_routes(Peers) ->
    lists:foreach(fun(Peer) -> barrel_quic_guest_table:remove({route, Peer}) end, Peers).
