%% Tells subscribers, and `telemetry' where it is loaded, of links, guests, refusals and discovered peers.
-module(barrel_quic_events).
-behaviour(gen_server).

-export([subscribe/0, unsubscribe/0, publish/2]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

-type subscribers() :: #{pid() => reference()}.

-spec subscribe() -> ok | barrel_quic:error().
subscribe() ->
    barrel_quic_node:call(?MODULE, {subscribe, self()}).

-spec unsubscribe() -> ok.
unsubscribe() ->
    _ = barrel_quic_node:call(?MODULE, {unsubscribe, self()}),
    ok.

-spec publish(barrel_quic:event(), map()) -> ok.
publish(Event, Info) ->
    gen_server:cast(?MODULE, {Event, Info}).

-spec init([]) -> {ok, subscribers()}.
init([]) ->
    ok = net_kernel:monitor_nodes(true, [{node_type, all}, nodedown_reason]),
    {ok, #{}}.

-spec handle_call({subscribe | unsubscribe, pid()}, gen_server:from(), subscribers()) -> {reply, ok, subscribers()}.
handle_call({subscribe, Pid}, _From, Subscribers) ->
    {reply, ok, (without(Pid, Subscribers))#{Pid => monitor(process, Pid)}};
handle_call({unsubscribe, Pid}, _From, Subscribers) ->
    {reply, ok, without(Pid, Subscribers)}.

-spec handle_cast({barrel_quic:event(), map()}, subscribers()) -> {noreply, subscribers()}.
handle_cast({Event, Info}, Subscribers) ->
    maps:foreach(fun(Pid, _) -> Pid ! {barrel_quic, Event, Info} end, Subscribers),
    _ = has_telemetry() andalso execute(telemetry, Event, Info),
    {noreply, Subscribers}.

-spec handle_info(term(), subscribers()) -> {noreply, subscribers()}.
handle_info({nodeup, Node, _}, Subscribers) when Node =/= node() ->
    case (map_size(Subscribers) > 0 orelse has_telemetry()) andalso barrel_quic_peers:find(Node) of
        false -> {noreply, Subscribers};
        {ok, Peer} -> handle_cast({link_up, Peer}, Subscribers);
        {error, closed} -> handle_cast({link_up, #{node => Node}}, Subscribers)
    end;
handle_info({nodedown, Node, Info}, Subscribers) when Node =/= node() ->
    handle_cast({link_down, #{node => Node, reason => proplists:get_value(nodedown_reason, Info)}}, Subscribers);
handle_info({'DOWN', _, process, Pid, _}, Subscribers) ->
    {noreply, maps:remove(Pid, Subscribers)};
handle_info(_Other, Subscribers) ->
    {noreply, Subscribers}.

has_telemetry() ->
    erlang:module_loaded(telemetry).

%% The module is an argument, so that xref and Dialyzer do not look for it in a user's project. It may be
%% loaded before its application has started, and a failure then must not cost the subscribers their place.
execute(Telemetry, Event, Info) ->
    try
        Telemetry:execute([barrel_quic, Event], #{count => 1, system_time => erlang:system_time()}, Info)
    catch
        _:_ -> ok
    end.

without(Pid, Subscribers) ->
    _ = [demonitor(Monitor, [flush]) || #{Pid := Monitor} <- [Subscribers]],
    maps:remove(Pid, Subscribers).
