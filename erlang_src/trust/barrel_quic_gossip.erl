%% Spreads the CA's statements, and new keys and certificates, over live links. Each is verified by
%% the node that gets it. The messages are part of the protocol, and docs/protocol.md specifies them.
-module(barrel_quic_gossip).
-behaviour(gen_server).

-export([accept/2, greet_all/0]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

-import(barrel_quic_error, [then/2]).

-type kind() :: revocation | endorsement.

%% A frozen peer must not hold up `barrel_quic:reload/0', or keep a process waiting for long.
-define(REPLY_TIMEOUT, 2000).

%% Takes an operator's statement. Without distribution it is only stored.
-spec accept(term(), kind()) -> ok | barrel_quic:error().
accept(Statement, Kind) ->
    barrel_quic_args:with_source(Statement, fun(Source) ->
        barrel_quic_node:change(fun
            (running) -> take_and_spread(Source, Kind);
            (Stopped) -> store(Stopped, Source, Kind)
        end)
    end).

take_and_spread(Source, Kind) ->
    then(barrel_quic_node:call(?MODULE, {accept, Source, Kind}), fun(ok) -> assess(Source, Kind) end).

%% A carrier for guest links alone holds it in memory, and applies it to those.
store(#{auth_key_dir := Folder} = Options, Source, Kind) ->
    case {barrel_quic_nif_compat:has_carrier(), Folder} of
        {false, nil} ->
            barrel_quic_error:new(no_key_folder, "distribution is not running, and there is no key folder to keep "
                                                 "that in", []);
        {HasCarrier, _} ->
            then(take(Options, Source, Kind), fun({_Fresh, Saved}) ->
                _ = HasCarrier andalso barrel_quic_nif:review(),
                barrel_quic_log:caution([<<"this VM has no key folder, so that holds only until it stops">>
                                         || Folder =:= nil]),
                Saved
            end)
    end.

%% A statement that was taken may still not do what was meant.
assess(Source, Kind) ->
    Doubts = [Doubt || Kind =:= revocation, {ok, Policy} <- [barrel_quic_nif:policy(running)], Doubt <- doubts(Policy)],
    then(barrel_quic_nif_compat:shortfalls(Source), fun(Warnings) -> barrel_quic_log:caution(Warnings ++ Doubts) end).

doubts(#{mode := Mode, key_dir := Folder}) ->
    [<<"the mode is tofu, so a revoked node can come back with a new key. Close that door: "
       "barrel_quic:set_trust_mode(strict)">> || Mode =:= tofu]
        ++ [<<"this node has no key folder, so the revocation lasts only while some node that has it runs. Lines "
              "that are issued from now on carry it: roll one out">> || Folder =:= undefined].

%% Shows every peer what this node has now, and waits until each has taken it.
-spec greet_all() -> ok.
greet_all() ->
    Greeters = [spawn_monitor(fun() -> [greet_and_wait(Node, Greeting) || Greeting <- greeting(Node)] end)
                || {Node, _} <- barrel_quic_port:all()],
    _ = [receive {'DOWN', Monitor, process, _, _} -> ok end || {_, Monitor} <- Greeters],
    ok.

-spec init([]) -> {ok, no_state}.
init([]) ->
    ok = net_kernel:monitor_nodes(true, [{node_type, all}]),
    %% After a crash, these links have missed whatever came meanwhile.
    _ = nodes(connected) =/= [] andalso spawn(fun() -> _ = barrel_quic_nif:review(), greet_all() end),
    {ok, no_state}.

-spec handle_call({accept, barrel_quic_nif:source(), kind()}, gen_server:from(), no_state) ->
    {reply, ok | barrel_quic:error(), no_state}.
handle_call({accept, Source, Kind}, _From, State) ->
    {reply, spread(take(running, Source, Kind), node()), State}.

-spec handle_cast(term(), no_state) -> {noreply, no_state}.
handle_cast(greet_all, State) ->
    _ = spawn(fun greet_all/0),
    {noreply, State};
handle_cast(_Request, State) ->
    {noreply, State}.

-spec handle_info(term(), no_state) -> {noreply, no_state}.
handle_info({nodeup, Node, _}, State) ->
    _ = [post(Node, {greet, self(), Renewal, Digest}) || #{renewal := Renewal, digest := Digest} <- greeting(Node)],
    {noreply, State};
handle_info({greet, From, Renewal, Digest}, State) when is_pid(From), is_binary(Renewal) ->
    Node = node(From),
    _ = [barrel_quic_nif:renew(Id, Renewal) || #{id := Id} <- [barrel_quic_peers:link_info(Node)]],
    _ = [begin
             _ = [post(Node, Message) || Own =/= Digest, Message <- statements()],
             post(From, {greeted, Own})
         end || {ok, Own} <- [barrel_quic_nif:statements_digest()]],
    {noreply, State};
handle_info({statements, From, Bytes}, State) when is_pid(From), is_binary(Bytes) ->
    case take(running, Bytes, nil) of
        {error, _Unreadable} -> ok;
        Taken -> lists:foreach(fun barrel_quic_log:warning/1, faults(spread(Taken, node(From)), Taken, node(From)))
    end,
    {noreply, State};
handle_info(_Other, State) ->
    {noreply, State}.

%% What keeps a peer's statements from counting here.
faults({error, {_, NotStored}}, _Taken, _Origin) ->
    [NotStored];
faults(ok, {ok, {<<>>, _}}, Origin) ->
    [<<(atom_to_binary(Origin))/binary, " has revocations or endorsements of a CA's. This node has no ca.pub to "
       "check them against, so they do not count here">>
     || {ok, #{ca := undefined}} <- [barrel_quic_nif_compat:authority(running)]];
faults(ok, {ok, {Fresh, _}}, _Origin) ->
    case barrel_quic_nif_compat:shortfalls(Fresh) of
        {ok, Warnings} -> Warnings;
        {error, {_, Why}} -> [Why]
    end.

take(Scope, Source, nil) -> barrel_quic_nif:accept_statements(Scope, Source, nil);
take(Scope, Source, Kind) -> barrel_quic_nif:accept_statements(Scope, Source, atom_to_binary(Kind)).

spread({ok, {Fresh, Saved}}, Origin) ->
    _ = Fresh =/= <<>> andalso begin
        _ = [post(Node, {statements, self(), Fresh}) || Node <- nodes(connected) -- [Origin]],
        barrel_quic_log:notice({statements, Origin}),
        barrel_quic_nif:review()
    end,
    case Saved of
        ok -> ok;
        {error, {Kind, Why}} ->
            barrel_quic_error:new(Kind, "the CA's statement holds here and is passed on, but will not "
                                        "outlive a restart: ~ts", [Why])
    end;
spread({error, _} = Error, _Origin) ->
    Error.

greeting(Node) ->
    [Greeting || #{id := Id} <- [barrel_quic_peers:link_info(Node)],
                 {ok, #{} = Greeting} <- [barrel_quic_nif:greeting(Id)]].

statements() ->
    [{statements, self(), Bytes} || {ok, <<_, _/binary>> = Bytes} <- [barrel_quic_nif:statements()]].

%% No answer would be delivered on a link that is held.
greet_and_wait(Node, #{renewal := Renewal, digest := Digest, is_held := IsHeld}) ->
    post(Node, {greet, self(), Renewal, Digest}),
    receive
        {greeted, Theirs} -> [post(Node, Message) || Theirs =/= Digest, Message <- statements()]
    after if IsHeld -> 0; true -> ?REPLY_TIMEOUT end -> []
    end.

%% Never dials, and never waits: for a busy link, a process of its own does the waiting.
post(Node, Message) when is_atom(Node) ->
    post({?MODULE, Node}, Message);
post(To, Message) ->
    _ = erlang:send(To, Message, [noconnect, nosuspend]) =:= nosuspend
        andalso spawn(erlang, send, [To, Message, [noconnect]]),
    ok.
