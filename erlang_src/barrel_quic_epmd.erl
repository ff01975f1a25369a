%% @doc Finds nodes without epmd. Start with `-epmd_module barrel_quic_epmd -start_epmd false'.
%%
%% The exported functions are the callbacks of an epmd module; nothing else needs to call them.
-module(barrel_quic_epmd).

-export([start_link/0, register_node/2, register_node/3, listen_port_please/2, address_please/3,
         port_please/2, port_please/3, names/1]).
-export([configure/1, add/2, remove/1, addresses/3]).

-define(DIST_VERSION, 6).

%% @doc There is no process to start.
-spec start_link() -> ignore.
start_link() ->
    ignore.

%% @doc There is nowhere to register. A negative creation has `net_kernel' draw a random one.
-spec register_node(atom() | string(), inet:port_number()) -> {ok, -1}.
register_node(_Name, _Port) ->
    {ok, -1}.

%% @doc The same as {@link register_node/2}.
-spec register_node(atom() | string(), inet:port_number(), atom()) -> {ok, -1}.
register_node(Name, Port, _Family) ->
    register_node(Name, Port).

%% @doc The port to listen on when `listen_port' is not set: that of `-erl_epmd_port', else any.
-spec listen_port_please(atom() | string(), string()) -> {ok, inet:port_number()}.
listen_port_please(Name, Host) ->
    erl_epmd:listen_port_please(Name, Host).

%% @doc The first of a node's addresses. barrel_quic itself tries them all.
-spec address_please(string(), string(), inet | inet6) ->
    {ok, inet:ip_address(), inet:port_number(), pos_integer()} | {error, nxdomain}.
address_please(Name, Host, Family) ->
    case [Address || {_, Port} = Address <- addresses(Name, Host, Family), Port =/= unknown] of
        [{Ip, Port} | _] -> {ok, Ip, Port, ?DIST_VERSION};
        [] -> {error, nxdomain}
    end.

%% @doc The port of a node of which nothing else is known: this node's own `listen_port'.
-spec port_please(atom() | string(), term()) -> {port, inet:port_number(), pos_integer()} | noport.
port_please(_Name, _Host) ->
    case common_port() of
        unknown -> noport;
        Port -> {port, Port, ?DIST_VERSION}
    end.

%% @doc The same as {@link port_please/2}.
-spec port_please(atom() | string(), term(), timeout()) -> {port, inet:port_number(), pos_integer()} | noport.
port_please(Name, Host, _Timeout) ->
    port_please(Name, Host).

%% @doc No host keeps a list of its nodes.
-spec names(term()) -> {error, address}.
names(_Host) ->
    {error, address}.

%% @private
-spec configure(barrel_quic_config:options()) -> ok.
configure(Options) ->
    persistent_term:put(?MODULE, maps:with([nodes, listen_port], Options)).

%% @private
%% Added addresses outlive any process of ours, so they are kept as the environment of a name that
%% no application has.
-spec add(node(), {string() | inet:ip_address(), inet:port_number()}) -> ok.
add(Node, Address) ->
    application:set_env(?MODULE, Node, Address).

%% @private
-spec remove(node()) -> ok.
remove(Node) ->
    application:unset_env(?MODULE, Node).

%% @private
-spec addresses(string(), string(), inet | inet6) -> [{inet:ip_address(), inet:port_number() | unknown}].
addresses(Name, Host, Family) ->
    Node = list_to_atom(Name ++ "@" ++ Host),
    Added = [Address || {ok, Address} <- [application:get_env(?MODULE, Node)]],
    Listed = proplists:get_all_values(atom_to_binary(Node), option(nodes, [])),
    [Places | _] = [Found || Found <- [Added, Listed, [{Host, common_port()}]], Found =/= []],
    [{Ip, Port} || {Place, Port} <- Places, lists:member(Family, barrel_quic_resolve:families(Place)),
                   {ok, Ips} <- [inet:getaddrs(Place, Family)], Ip <- Ips].

common_port() ->
    case {option(listen_port, nil), listen_port_please("", "")} of
        {Port, _} when is_integer(Port), Port > 0 -> Port;
        {_, {ok, 0}} -> unknown;
        {_, {ok, Port}} -> Port
    end.

option(Key, Default) ->
    maps:get(Key, persistent_term:get(?MODULE, #{}), Default).
