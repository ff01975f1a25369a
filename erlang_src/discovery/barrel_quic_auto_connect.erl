%% Dials the nodes that discovery finds. Each announcement is a chance to, within a back-off.
-module(barrel_quic_auto_connect).
-behaviour(gen_server).

-export([notify/2]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

-type id() :: {Name :: binary(), Key :: binary()}.

-record(state, {dialling = #{} :: #{reference() => {id(), Trust :: atom()}},
                failed = #{} :: #{id() => {At :: integer(), Wait :: pos_integer()}}}).

%% Just under the time between two announcements.
-define(FIRST_WAIT, 900).
-define(LONGEST_WAIT, 16000).
%% Strangers have their own, smaller share, so that they cannot keep a trusted node waiting.
-define(MOST_DIALS, #{pinned => 32, certified => 32, unknown => 8}).

-spec notify(discovered | moved | refreshed, barrel_quic:discovered()) -> ok.
notify(Change, Info) ->
    gen_server:cast(?MODULE, {Change, Info}).

-spec init([]) -> {ok, #state{}}.
init([]) ->
    {ok, #state{}}.

-spec handle_call(term(), gen_server:from(), #state{}) -> {reply, ignored, #state{}}.
handle_call(_Request, _From, State) ->
    {reply, ignored, State}.

-spec handle_cast({discovered | moved | refreshed, barrel_quic:discovered()}, #state{}) -> {noreply, #state{}}.
handle_cast({Change, #{name := Name, public_key := Key} = Info}, #state{failed = Failed} = State) ->
    Id = {Name, Key},
    Eased = case Failed of
                #{Id := {At, _}} when Change =/= refreshed -> State#state{failed = Failed#{Id := {At, ?FIRST_WAIT}}};
                _ -> State
            end,
    {noreply, case is_wanted(Info) andalso is_due(Id, Info, Eased) of
                  true -> dial(Id, Info, Eased);
                  false -> Eased
              end}.

-spec handle_info(term(), #state{}) -> {noreply, #state{}}.
handle_info({'DOWN', Monitor, process, _, Outcome}, #state{dialling = Dialling, failed = Failed})
  when is_map_key(Monitor, Dialling) ->
    {{Id, _}, Others} = maps:take(Monitor, Dialling),
    Now = erlang:monotonic_time(millisecond),
    Wait = case Failed of
               #{Id := {_, Before}} -> min(2 * Before, ?LONGEST_WAIT);
               _ -> ?FIRST_WAIT
           end,
    %% A node that is still announced has been tried again by now, so older records are of nodes that left.
    Recent = maps:filter(fun(Of, {At, _}) -> Of =/= Id andalso Now - At < 4 * ?LONGEST_WAIT end, Failed),
    {noreply, #state{dialling = Others,
                     failed = if Outcome =:= linked -> Recent; true -> Recent#{Id => {Now, Wait}} end}};
handle_info(_Other, State) ->
    {noreply, State}.

%% Hidden nodes are tools, or have their own reasons to keep out of the mesh.
is_wanted(#{name := Name, hidden := Hidden, trust := Trust}) ->
    Trusts = [pinned, certified | [unknown || barrel_quic_config:running(auto_connect) =:= <<"any">>]],
    lists:member(Trust, Trusts) andalso not Hidden andalso is_alive()
        andalso not maps:get(hidden, barrel_quic_node:own(node(), normal))
        andalso not lists:member(barrel_quic_args:existing_node(Name), nodes(connected)).

is_due(Id, #{trust := Trust}, #state{dialling = Dialling, failed = Failed}) ->
    Dials = maps:values(Dialling),
    not lists:keymember(Id, 1, Dials)
        andalso length([Same || {_, Same} <- Dials, Same =:= Trust]) < maps:get(Trust, ?MOST_DIALS)
        andalso case Failed of
                    #{Id := {At, Wait}} -> erlang:monotonic_time(millisecond) - At >= Wait;
                    _ -> true
                end.

dial(Id, #{trust := Trust} = Info, #state{dialling = Dialling} = State) ->
    {_, Monitor} = spawn_monitor(barrel_quic_dial_by_key, join, [Info]),
    State#state{dialling = Dialling#{Monitor => {Id, Trust}}}.
