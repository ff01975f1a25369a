%% Supervises the services that run beside the carrier. Distribution's own supervisor restarts
%% nothing, so without this one a crash in any of them would end the node.
-module(barrel_quic_sup).
-behaviour(supervisor).

-export([start_link/0, start_services/1, init/1]).

-spec start_link() -> supervisor:startlink_ret().
start_link() ->
    supervisor:start_link({local, ?MODULE}, ?MODULE, []).

%% They need the carrier, which starts after this supervisor does.
-spec start_services(barrel_quic_config:options()) -> ok | barrel_quic:error().
start_services(#{discovery := Discovery, auto_connect := AutoConnect}) ->
    Services = [barrel_quic_events, barrel_quic_gossip, barrel_quic_config_late]
        ++ [barrel_quic_auto_connect || AutoConnect =/= <<"false">>]
        ++ [barrel_quic_discovery || Discovery =:= <<"lan">>],
    lists:foldl(fun(Service, ok) -> start(Service); (_, Error) -> Error end, ok, Services).

-spec init([]) -> {ok, {supervisor:sup_flags(), []}}.
init([]) ->
    {ok, {#{intensity => 1000, period => 1}, []}}.

start(Service) ->
    Start = {gen_server, start_link, [{local, Service}, Service, [], []]},
    case supervisor:start_child(?MODULE, #{id => Service, start => Start, modules => [Service]}) of
        {ok, _} -> ok;
        {error, {already_started, _}} -> ok;
        %% Guest links have needed it before distribution started.
        {error, {{already_started, _}, _Child}} -> ok;
        {error, {{shutdown, Reason}, _Child}} -> {error, Reason}
    end.
