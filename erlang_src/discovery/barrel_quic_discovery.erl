%% LAN discovery: announces this node each second, and notes what others announce.
-module(barrel_quic_discovery).
-behaviour(gen_server).

-export([is_on/0, await/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

-record(state, {lan :: barrel_quic_lan:lan(), ticks = 0 :: non_neg_integer()}).

-define(INTERVAL, 1000).
%% Listening begins at the first tick, and by this one every node has had its turn, even a late one.
-define(SETTLED_TICK, 3).
%% The rest after each batch of datagrams, so that a flood cannot take a whole core.
-define(REST, 10).

-spec is_on() -> boolean().
is_on() ->
    barrel_quic_config:running(discovery) =:= <<"lan">>.

%% Looks something up in the cache. On a node that has only just started, such as a remote
%% shell, it waits for the first announcements.
-spec await(fun(() -> [Found])) -> [Found].
await(Look) ->
    case Look() of
        [] ->
            case barrel_quic_node:call(?MODULE, is_young) of
                true -> timer:sleep(20), await(Look);
                _ -> Look()
            end;
        Found ->
            Found
    end.

-spec init([]) -> {ok, #state{}} | {stop, {shutdown, term()}}.
init([]) ->
    case barrel_quic_lan:open(barrel_quic_config:running(discovery_port)) of
        {ok, Lan} ->
            self() ! tick,
            {ok, #state{lan = Lan}};
        {error, Reason} ->
            {stop, {shutdown, Reason}}
    end.

-spec handle_call(is_young, gen_server:from(), #state{}) -> {reply, boolean(), #state{}}.
handle_call(is_young, _From, #state{ticks = Ticks} = State) ->
    {reply, Ticks < ?SETTLED_TICK, State}.

-spec handle_cast(term(), #state{}) -> {noreply, #state{}}.
handle_cast(_Request, State) ->
    {noreply, State}.

-spec handle_info(term(), #state{}) -> {noreply, #state{}}.
handle_info(tick, #state{lan = Lan, ticks = Ticks} = State) ->
    %% `net_kernel' answers once it has started, and only then is there a name and a port.
    _ = try sys:statistics(net_kernel, get, infinity) catch exit:_ -> stopping end,
    announce(Lan),
    _ = [barrel_quic_events:publish(peer_lost, Lost) || Lost <- barrel_quic_discovery_cache:sweep(now_ms())],
    erlang:send_after(?INTERVAL, self(), tick),
    {noreply, State#state{ticks = Ticks + 1}};
handle_info({udp, _Socket, Source, _Port, Datagram}, State) ->
    #{name := OwnName} = Own = barrel_quic_node:own(node(), normal),
    case barrel_quic_nif_compat:read_announcement(Own, {Source, Datagram}) of
        #{name := Name} = Announcement when Name =/= OwnName -> remember(Announcement);
        _ -> ok
    end,
    {noreply, State};
handle_info({udp_passive, _Socket}, State) ->
    erlang:send_after(?REST, self(), resume),
    {noreply, State};
handle_info(resume, #state{lan = Lan} = State) ->
    barrel_quic_lan:resume(Lan),
    {noreply, State};
handle_info(_Other, State) ->
    {noreply, State}.

announce(Lan) ->
    Ips = barrel_quic_lan:join(Lan),
    _ = [barrel_quic_lan:send(Lan, Ip, Datagram)
         || is_alive(), {_, Port} <- [barrel_quic_nif:listen_address()],
            {ok, Datagrams} <- [barrel_quic_nif:announce(barrel_quic_node:own(node(), normal), Ips, Port)],
            {Ip, Datagram} <- lists:zip(Ips, Datagrams)],
    ok.

remember(Announcement) ->
    HasClock = barrel_quic_config:running(auth_timestamp_window) =/= nil,
    case barrel_quic_discovery_cache:insert(Announcement, now_ms(), HasClock) of
        {Change, Info} ->
            _ = Change =:= discovered andalso barrel_quic_events:publish(peer_discovered, Info),
            barrel_quic_auto_connect:notify(Change, Info);
        ignored ->
            ok
    end.

now_ms() ->
    erlang:monotonic_time(millisecond).
