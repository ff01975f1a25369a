%% Starts a process for each key that has guest links, and keeps a carrier and a port for them where
%% distribution gives none. It is started at its first use, under the kernel, so that it needs no application
%% to be running and outlives distribution.
-module(barrel_quic_guests).
-behaviour(gen_server).

-export([expose/4, withdraw/2, listen/1, address/0, need_carrier/0, salt/0, process/1, accept/1]).
-export([start_link/0, init/1, handle_call/3, handle_cast/2, handle_info/2, terminate/2]).

-include("barrel_quic_guest.hrl").

-import(barrel_quic_error, [then/2]).

-record(state, {keys = #{} :: #{pid() => binary()},
                %% What `listen/1' has opened, and whether that has been lost.
                port = none :: inet:port_number() | none,
                is_lost = false :: boolean()}).

%% A start or a stop of distribution takes the port with it, and it is opened again within this time.
-define(LOOK, 500).

-spec expose(barrel_quic_exposed:type(), term(), term(), term()) -> ok | barrel_quic:error().
expose(Type, Name, Handler, Options) ->
    then(barrel_quic_rpc_options:for_expose(Type, Name, Handler, Options), fun(Exposed) ->
        then(call({expose, Type, Exposed}), fun(ok) -> barrel_quic_log:caution(idle_roles(Exposed)) end)
    end).

idle_roles(#exposed{name = Name, roles = Roles}) ->
    [<<Name/binary, " is exposed to roles, and this node has no ca.pub or identity line to check certificates">>
     || Roles =/= [], {ok, #{ca := undefined}} <- [barrel_quic_node:in_scope(fun barrel_quic_nif_compat:authority/1)]].

-spec withdraw(barrel_quic_exposed:type(), term()) -> ok | barrel_quic:error().
withdraw(Type, Name) ->
    case then(barrel_quic_rpc_options:name(Name), fun(Text) -> call({withdraw, Type, Text}) end) of
        true -> ok;
        false -> barrel_quic_log:caution([iolist_to_binary(io_lib:format("no ~s ~s is exposed, so none was withdrawn",
                                                                         [Type, Name]))]);
        Error -> Error
    end.

-spec listen(inet:port_number()) -> {ok, inet:port_number()} | barrel_quic:error().
listen(Port) ->
    call({listen, Port}).

%% Where guests alone are taken.
-spec address() -> barrel_quic_nif:address() | undefined.
address() ->
    case whereis(?MODULE) of
        undefined -> undefined;
        _ -> barrel_quic_nif:guest_address()
    end.

-spec need_carrier() -> ok | barrel_quic:error().
need_carrier() ->
    call(need_carrier).

%% Bytes that tell this VM from others. They are no secret.
-spec salt() -> {ok, binary()} | barrel_quic:error().
salt() ->
    case barrel_quic_guest_table:get(salt) of
        undefined -> call(salt);
        Salt -> {ok, Salt}
    end.

%% A key's process, which is started if there is none. It ends whenever it has nothing to do.
-spec process(binary()) -> {ok, pid()} | barrel_quic:error().
process(Key) ->
    call({process, Key}).

%% Gives a link that was accepted to its key's process.
-spec accept(barrel_quic_nif:guest_info()) -> ok.
accept(#{id := Id, key := #{public_key := Key}} = Link) ->
    try then(process(Key), fun(Pid) -> gen_server:call(Pid, {adopt, Id}, infinity) end) of
        ok -> ok;
        {error, _} -> barrel_quic_nif:discard(Id)
    catch
        exit:{Reason, _} when Reason =:= normal; Reason =:= noproc -> accept(Link)
    end.

call(Request) ->
    case whereis(?MODULE) =/= undefined orelse barrel_quic_guest_table:with_library(fun start/0) of
        {error, _} = Error -> Error;
        _ -> try gen_server:call(?MODULE, Request, infinity) catch exit:_ -> stopping() end
    end.

start() ->
    Child = #{id => ?MODULE, start => {?MODULE, start_link, []}, restart => temporary},
    try supervisor:start_child(kernel_safe_sup, Child) of
        _StartedOrThere -> ok
    catch
        exit:_ -> stopping()
    end.

stopping() ->
    barrel_quic_error:new(not_running, "the VM is starting or stopping", []).

-spec start_link() -> gen_server:start_ret().
start_link() ->
    gen_server:start_link({local, ?MODULE}, ?MODULE, [], []).

-spec init([]) -> {ok, #state{}}.
init([]) ->
    process_flag(trap_exit, true),
    ok = barrel_quic_nif:stop_standalone(),
    ok = barrel_quic_exposed:publish_roles(),
    ok = barrel_quic_guest_table:create(),
    ok = barrel_quic_guest_table:put(salt, rand:bytes(16)),
    {ok, #state{}}.

-spec handle_call(term(), gen_server:from(), #state{}) -> {reply, term(), #state{}}.
handle_call({expose, Type, Exposed}, _From, State) ->
    {reply, barrel_quic_exposed:store(Type, Exposed), State};
handle_call({withdraw, Type, Name}, _From, State) ->
    {reply, barrel_quic_exposed:remove(Type, Name), State};
handle_call(salt, _From, State) ->
    {reply, {ok, barrel_quic_guest_table:get(salt)}, State};
handle_call(need_carrier, _From, State) ->
    {reply, start_carrier(), State};
handle_call({listen, Wanted}, _From, #state{port = none} = State) ->
    case open(Wanted) of
        {ok, Port} ->
            _ = erlang:send_after(?LOOK, self(), look),
            {reply, {ok, Port}, State#state{port = Port}};
        Error ->
            {reply, Error, State}
    end;
handle_call({listen, Wanted}, _From, #state{port = Port} = State) when Wanted =:= Port; Wanted =:= 0 ->
    {reply, open(Port), State};
handle_call({listen, _Other}, _From, #state{port = Port} = State) ->
    {reply, barrel_quic_error:new(already_listening, "this VM takes guests on port ~b already", [Port]), State};
handle_call({process, Key}, _From, #state{keys = Keys} = State) ->
    Known = barrel_quic_guest_table:get({process, Key}),
    case is_pid(Known) andalso is_process_alive(Known) of
        true ->
            {reply, {ok, Known}, State};
        false ->
            {ok, Pid} = barrel_quic_guest:start_link(Key),
            barrel_quic_guest_table:put({process, Key}, Pid),
            {reply, {ok, Pid}, State#state{keys = Keys#{Pid => Key}}}
    end.

-spec handle_cast(term(), #state{}) -> {noreply, #state{}}.
handle_cast(_Request, State) ->
    {noreply, State}.

-spec handle_info(term(), #state{}) -> {noreply, #state{}}.
handle_info({barrel_quic_nif, {guest, Link}}, State) ->
    _ = spawn(?MODULE, accept, [Link]),
    {noreply, State};
handle_info({barrel_quic_nif, Notice}, State) ->
    barrel_quic_node:report(Notice),
    {noreply, State};
handle_info(look, #state{port = Port, is_lost = WasLost} = State) when Port =/= none ->
    Faults = [Why || {error, {_, Why}} <- [open(Port)]],
    _ = [barrel_quic_log:warning(<<"guests are not taken until this is mended: ", Why/binary>>)
         || not WasLost, Why <- Faults],
    _ = erlang:send_after(?LOOK, self(), look),
    {noreply, State#state{is_lost = Faults =/= []}};
handle_info({'EXIT', Pid, Reason}, #state{keys = Keys} = State) when is_map_key(Pid, Keys) ->
    Entry = {process, maps:get(Pid, Keys)},
    _ = barrel_quic_guest_table:get(Entry) =:= Pid andalso barrel_quic_guest_table:remove(Entry),
    _ = Reason =:= normal orelse barrel_quic_guest_table:forget(Pid),
    barrel_quic_guest_budget:reclaim(Pid),
    {noreply, State#state{keys = maps:remove(Pid, Keys)}};
handle_info({'EXIT', _Service, _}, State) ->
    start_services(),
    {noreply, State};
handle_info(_Other, State) ->
    {noreply, State}.

-spec terminate(term(), #state{}) -> ok.
terminate(_Reason, _State) ->
    ok = barrel_quic_nif:set_exposed_roles([]),
    barrel_quic_nif:stop_standalone().

%% Distribution's own port takes guests too.
open(Wanted) ->
    case [Port || {_, Port} <- [barrel_quic_nif:guest_address(), barrel_quic_nif:listen_address()], Port =:= Wanted] of
        [Port | _] -> {ok, Port};
        [] -> then(start_carrier(), fun(ok) -> bind(Wanted) end)
    end.

bind(Wanted) ->
    Bind = fun(Place) -> barrel_quic_nif:bind_for_guests(Place, Wanted) end,
    then(then(barrel_quic_socket_options:listener(barrel_quic_config:running()), Bind),
         fun({_, Port}) -> {ok, Port} end).

start_carrier() ->
    case barrel_quic_nif:has_carrier() of
        true -> ok;
        false -> then(barrel_quic_node:start_standalone(), fun(ok) -> start_services() end)
    end.

%% Distribution has its own, and takes these over if it starts later.
start_services() ->
    Services = [barrel_quic_events | [barrel_quic_discovery || barrel_quic_discovery:is_on()]],
    _ = [barrel_quic_log:warning(Why)
         || Service <- Services, whereis(Service) =:= undefined,
            {error, {shutdown, {_, Why}}} <- [start_service(Service)]],
    ok.

%% One that cannot start must not be taken for one that has crashed.
start_service(Service) ->
    then(gen_server:start({local, Service}, Service, [], []), fun(Pid) -> link(Pid) end).
