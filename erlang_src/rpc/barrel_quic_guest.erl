%% The process of one peer's key, or "key process". It owns the ports of all guest links to that key, so the key's
%% limits hold across its links. It passes each message to the module for outgoing requests, incoming requests or open
%% streams. It runs no handler, and it exits when it has no link and no work left.
-module(barrel_quic_guest).
-behaviour(gen_server).

-export([start_link/1, call/4, dial/2, describe/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2, terminate/2, format_status/1]).

-export_type([route/0]).

-include("barrel_quic_guest.hrl").

%% Selects one of a key's links: the newest, the one with this number, or the one dialled to these addresses.
-type route() :: any | {link, barrel_quic_nif:link_id()} | {at, [barrel_quic_addresses:host_port()]}.

-record(link, {id :: barrel_quic_nif:link_id(), route :: route(), guest :: barrel_quic:guest()}).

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
%% The most keys whose last addresses are remembered after their links have ended.
-define(MAX_DIALLED_KEYS, 4096).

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

-spec handle_call({adopt, barrel_quic_nif:link_id()}, gen_server:from(), #st{}) -> outcome().
handle_call({adopt, Id}, From, #st{} = State) ->
    Next = case add_link(Id, {link, Id}, State) of {ok, _Port, Linked} -> Linked; error -> State end,
    gen_server:reply(From, ok),
    continue(Next, 0);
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
    continue(State, infinity);
handle_info(Message, #st{} = State) -> continue(handle(Message, State), 0);
handle_info(_Message, StateOfOldRelease) -> {stop, {shutdown, upgraded}, StateOfOldRelease}.

-spec terminate(term(), #st{}) -> ok.
terminate(_Reason, #st{links = Links, peers = Peers}) ->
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
handle({incoming, Handler, Report}, #st{incoming = Incoming} = State) ->
    State#st{incoming = barrel_quic_guest_incoming:handle_report(Handler, Report, Incoming)};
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
    #{Port := #link{id = Link}} = Links,
    {Waiting, Opened} = barrel_quic_guest_outgoing:handle_event(Id, Event, Link, Outgoing, Streams),
    State#st{outgoing = Waiting, streams = Opened};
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
    publish_down(Guest, Reason, Detail),
    Lost = {lost, Reason, Detail},
    Waiting = barrel_quic_guest_outgoing:fail(Port, Lost, Outgoing),
    with_incoming(barrel_quic_guest_incoming:link_closed(Port, Lost, Incoming, Streams),
                  State#st{links = Rest, outgoing = Waiting}).

publish_down(Guest, Reason, Detail) ->
    barrel_quic_events:publish(guest_down, Guest#{reason => Reason, detail => Detail}).

%% If several links match, the newest is chosen: an older link may be left over from a peer that has restarted.
choose_link(Route, Links) ->
    case [{Id, Port} || {Port, #link{id = Id, route = Own}} <- maps:to_list(Links),
                        Route =:= any orelse Route =:= Own orelse Route =:= {link, Id}] of
        [] -> error;
        Matches -> {ok, element(2, lists:max(Matches))}
    end.

start_dial({at, Addresses} = Route, #st{key = Key, dials = Dials} = State) ->
    case lists:member(Route, maps:values(Dials)) of
        true ->
            State;
        false ->
            try spawn_link(erlang, apply, [fun run_dial/2, [Key, Addresses]]) of
                Pid -> State#st{dials = Dials#{Pid => Route}}
            catch
                error:system_limit -> dial_ended(Route, barrel_quic_rpc_error:no_process(), State)
            end
    end.

-spec run_dial(binary(), [barrel_quic_addresses:host_port()]) -> no_return().
run_dial(Key, Addresses) -> exit(dial(Key, Addresses)).

%% Dials a guest link in the calling process, and first starts a carrier if the VM has none.
-spec dial(binary() | {role, binary()}, [barrel_quic_addresses:host_port()]) ->
    {ok, barrel_quic_nif:link_id()} | {error, term()}.
dial(Host, Addresses) ->
    case barrel_quic_guests:need_carrier() of
        ok -> barrel_quic_dialler:dial_guest(Host, Addresses);
        {error, _} = Error -> Error
    end.

dial_ended({at, Addresses} = Route, {ok, Id}, #st{key = Key, outgoing = Outgoing} = State) ->
    remember_addresses(Key, Addresses),
    case add_link(Id, Route, State) of
        {ok, Port, Linked} -> Linked#st{outgoing = barrel_quic_guest_outgoing:send_waiting(Route, Port, Outgoing)};
        error -> dial_ended(Route, barrel_quic_error:new(unreachable, "the link ended as it came up", []), State)
    end;
dial_ended(Route, {error, Why}, #st{outgoing = Outgoing} = State) ->
    State#st{outgoing = barrel_quic_guest_outgoing:fail(Route, {dial, Why}, Outgoing)};
dial_ended(Route, Crash, State) ->
    dial_ended(Route, barrel_quic_error:new(internal_error, "the dial has crashed: ~tP", [Crash, 20]), State).

remember_addresses(Key, Addresses) ->
    IsNew = barrel_quic_guest_table:get({dialled, Key}) =:= undefined,
    barrel_quic_guest_table:put({dialled, Key}, {erlang:monotonic_time(), Addresses}),
    case IsNew andalso barrel_quic_guest_table:all(dialled) of
        Rows when length(Rows) > ?MAX_DIALLED_KEYS ->
            {_, Oldest} = lists:min([{Time, Dialled} || {Dialled, {Time, _}} <- Rows]),
            barrel_quic_guest_table:remove({dialled, Oldest});
        _ ->
            ok
    end.

forget_routes(Peers) ->
    lists:foreach(fun(Peer) -> barrel_quic_guest_table:remove({route, Peer}) end, Peers).
