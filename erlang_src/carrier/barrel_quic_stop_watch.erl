%% Keeps a link that has had its nodedown from delaying a stop of the VM.
%%
%% A closed link goes on delivering, and waits 30 s for a paused peer. A stop should wait that long only for the links
%% that the stop itself closes. This server tells the driver of each link that closes earlier, through a port that
%% closes when the VM stops. The server runs under `kernel_safe_sup', so it outlives distribution.
-module(barrel_quic_stop_watch).
-moduledoc false.
-behaviour(gen_server).

-export([start/0, watch/2]).
-export([start_link/0, init/1, handle_call/3, handle_cast/2, handle_info/2]).

%% Starts the server unless it is running. A helper process does that, because at boot `kernel_safe_sup' starts after
%% distribution.
-spec start() -> ok.
start() ->
    _ = spawn(fun start_under_kernel/0),
    ok.

%% Watches a link that the VM has just been given.
-spec watch(port(), barrel_quic_nif:link_id()) -> ok.
watch(Port, Id) ->
    gen_server:cast(?MODULE, {watch, Port, Id}).

%% The server is temporary: `kernel_safe_sup' allows so few restarts that a permanent child could end the VM.
%% A failure to start is ignored, because it means that the server is already running or that the VM is stopping.
start_under_kernel() ->
    _ = application:ensure_started(kernel),
    Child = #{id => ?MODULE, start => {?MODULE, start_link, []}, restart => temporary},
    try supervisor:start_child(kernel_safe_sup, Child) catch exit:_ -> stopping end.

%% The high priority nearly always lets the server see a link close before a caller of `disconnect_node/1' goes on to
%% `halt/0'. That order is not certain, because the two may run on different schedulers. If the halt comes first, it
%% waits for the link as for any other.
-spec start_link() -> gen_server:start_ret().
start_link() ->
    gen_server:start_link({local, ?MODULE}, ?MODULE, [], [{spawn_opt, [{priority, max}]}]).

%% The server does not run on the library of an earlier release, which has no such port.
-spec init([]) -> {ok, port()} | ignore.
init([]) ->
    %% With exits trapped, the links that closed before a shutdown are handled before that shutdown.
    process_flag(trap_exit, true),
    case barrel_quic_port:open_stop_watch() of
        {ok, StopWatch} ->
            lists:foreach(fun watch_existing/1, barrel_quic_port:all()),
            {ok, StopWatch};
        {error, _} ->
            ignore
    end.

-spec handle_call(term(), gen_server:from(), port()) -> {reply, ignored, port()}.
handle_call(_Request, _From, StopWatch) ->
    {reply, ignored, StopWatch}.

-spec handle_cast({watch, port(), barrel_quic_nif:link_id()}, port()) -> {noreply, port()}.
handle_cast({watch, Port, Id}, StopWatch) ->
    _ = monitor(port, Port, [{tag, {closed, Id}}]),
    {noreply, StopWatch}.

-spec handle_info(term(), port()) -> {noreply, port()}.
handle_info({{closed, Id}, _Monitor, port, _Port, _Reason}, StopWatch) ->
    case is_closed_by_stop() of
        true -> ok;
        false -> hurry_at_stop(StopWatch, Id)
    end,
    {noreply, StopWatch};
handle_info(_Other, StopWatch) ->
    {noreply, StopWatch}.

%% `init:stop/0' ends distribution before this server if distribution was started after the boot. `init' is asked only
%% when `net_kernel' has gone, because waiting for its answer would let a `halt/0' overtake this server.
is_closed_by_stop() ->
    whereis(net_kernel) =:= undefined andalso element(1, init:get_status()) =:= stopping.

%% The command fails only if the VM is halting, and has closed the port.
hurry_at_stop(StopWatch, Id) ->
    _ = barrel_quic_port:hurry_at_stop(StopWatch, Id),
    ok.

watch_existing({_Node, Port}) ->
    case barrel_quic_port:info(Port) of
        {ok, {Id, _Path}} -> watch(Port, Id);
        {error, closed} -> ok
    end.
