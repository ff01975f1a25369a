%% @private
%% The carrier's lifetime. This process runs under distribution's own supervisor: the native
%% carrier reports to it, and stops with it.
-module(barrel_quic_node).
-behaviour(gen_server).

-export([start_link/0, start_carrier/0, own/2, in_scope/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2, terminate/2]).

-import(barrel_quic_error, [then/2]).

-spec start_link() -> gen_server:start_ret().
start_link() ->
    gen_server:start_link({local, ?MODULE}, ?MODULE, [], []).

%% Checks the options, and loads or makes the identity. It runs in `net_kernel', so that a failure
%% stops the start as the stock carrier's do.
-spec start_carrier() -> {ok, barrel_quic_config:options()} | barrel_quic_nif:error().
start_carrier() ->
    then(barrel_quic_nif:load(), fun(ok) ->
        then(barrel_quic_nif:load_driver(), fun(ok) ->
            then(barrel_quic_config:read(), fun start_carrier/1)
        end)
    end).

%% What the node says of itself in HELLO. To its peer, a node that asks for a hidden link is hidden;
%% relx's helper nodes do that.
-spec own(node(), normal | hidden) -> barrel_quic_nif:own().
own(Node, LinkType) ->
    #{name => atom_to_binary(Node), hidden => LinkType =:= hidden orelse not net_kernel:publish_on_node(Node)}.

%% Runs an operator's call on the running carrier, or else on the configured key folder.
-spec in_scope(fun((barrel_quic_nif:scope()) -> Result)) -> Result | barrel_quic_nif:error().
in_scope(Call) ->
    then(barrel_quic_nif:load(), fun(ok) ->
        case barrel_quic_nif:is_running() of
            true -> Call(running);
            false -> then(barrel_quic_config:read(), Call)
        end
    end).

-spec init([]) -> {ok, no_state}.
init([]) ->
    process_flag(trap_exit, true),
    {ok, no_state}.

-spec handle_call(term(), gen_server:from(), no_state) -> {reply, ignored, no_state}.
handle_call(_Request, _From, State) ->
    {reply, ignored, State}.

-spec handle_cast(term(), no_state) -> {noreply, no_state}.
handle_cast(_Request, State) ->
    {noreply, State}.

-spec handle_info(term(), no_state) -> {noreply, no_state}.
handle_info({barrel_quic_nif, Notice}, State) ->
    barrel_quic_log:notice(Notice),
    {noreply, State};
handle_info(_Other, State) ->
    {noreply, State}.

-spec terminate(term(), no_state) -> ok.
terminate(_Reason, _State) ->
    _ = then(barrel_quic_nif:load(), fun(ok) -> barrel_quic_nif:stop() end),
    ok.

start_carrier(Options) ->
    then(barrel_quic_nif:start(Options, whereis(?MODULE)), fun(Warnings) ->
        Keyless = [<<"auth_enabled is false: links are encrypted, but only the cookie says who gets in">>
                   || not maps:get(auth_enabled, Options)],
        lists:foreach(fun barrel_quic_log:warning/1, Keyless ++ Warnings),
        barrel_quic_epmd:configure(Options),
        {ok, maps:remove(cluster_secret, Options)}
    end).
