%% A replacement for `erl_epmd' that finds nodes from configuration, so that no epmd daemon is needed.
%%
%% While a cluster moves from inet_tcp, or away from epmd, some nodes know only epmd and others run none. A node that
%% "keeps epmd" links with both kinds: it listens on `listen_port' with every carrier, registers that port with epmd,
%% and asks a peer's epmd before it assumes the common port.
-module(barrel_quic_epmd).

-include("barrel_quic_doc.hrl").

?MODULEDOC("
Finds nodes without epmd.

```sh
erl -proto_dist barrel_quic -epmd_module barrel_quic_epmd -start_epmd false \\
    -barrel_quic listen_port 4433 -name app@10.0.0.1
```

A node's address is looked up in the addresses given to `barrel_quic:add_address/2`, then in the `nodes` option, and
then by LAN discovery. If none of them has the node, the host in its name is dialled on this node's `listen_port`.

A node *keeps epmd* as well if it is started with `-start_epmd true`, or with two carriers, as in
`-proto_dist inet_tcp barrel_quic`. Such a node links both with nodes that use epmd and with nodes that do not.

The functions are the callbacks that OTP requires of an epmd module, so your code need not call them. The examples are
for a node that does not keep epmd.
").

-export([start_link/0, register_node/2, register_node/3, listen_port_please/2, address_please/3,
         port_please/2, port_please/3, names/1]).

-define(DIST_VERSION, 6).
%% How long to wait for the answer of a peer's epmd, in milliseconds. If a firewall drops the query, most of the
%% default `net_setuptime' is left for the dial to the common port.
-define(EPMD_TIMEOUT, 2500).

?DOC("
Starts OTP's epmd client if the node keeps epmd. Otherwise the result is `ignore`, because no process is needed.

```erlang
ignore = barrel_quic_epmd:start_link().
```
").
-spec start_link() -> gen_server:start_ret().
start_link() ->
    case keeps_epmd() of
        true -> erl_epmd:start_link();
        false -> ignore
    end.

?DOC("
Works like `register_node/3`, for IPv4.

```erlang
{ok, -1} = barrel_quic_epmd:register_node(\"app\", 4433).
```
").
-spec register_node(atom() | string(), inet:port_number()) -> {ok, integer()} | {error, duplicate_name}.
register_node(Name, Port) ->
    register_node(Name, Port, inet).

?DOC("
Registers the node with epmd, but only if the node keeps epmd. A negative creation makes `net_kernel` pick a random one.

```erlang
{ok, -1} = barrel_quic_epmd:register_node(\"app\", 4433, inet).
```

The error is `duplicate_name` if epmd has that name already. A missing epmd only causes a warning.
").
-spec register_node(atom() | string(), inet:port_number(), atom()) -> {ok, integer()} | {error, duplicate_name}.
register_node(Name, Port, Family) ->
    case keeps_epmd() of
        true -> register_with_epmd(Name, Port, Family);
        false -> {ok, -1}
    end.

?DOC("
Returns the value of `-erl_epmd_port`. Without that flag, a second carrier is given `listen_port`. The port 0 means any
free port.

```erlang
{ok, Port} = barrel_quic_epmd:listen_port_please(\"app\", \"host\").
```
").
-spec listen_port_please(atom() | string(), string()) -> {ok, inet:port_number()}.
listen_port_please(Name, Host) ->
    case {erl_epmd:listen_port_please(Name, Host), keeps_epmd() andalso is_moving()} of
        {{ok, 0}, true} -> {ok, barrel_quic_listener:port_for_other_carrier()};
        {Given, _} -> Given
    end.

?DOC("
Returns the first of a node's addresses, or `{error, nxdomain}` if none is known.

```erlang
ok = barrel_quic:add_address('db@host', {\"127.0.0.1\", 4434}),
{ok, {127, 0, 0, 1}, 4434, _Version} = barrel_quic_epmd:address_please(\"db\", \"host\", inet).
```

Only other carriers call this function, because barrel_quic itself tries all of the addresses. If the node keeps epmd
and no address is configured, the result has no port, and the carrier then calls `port_please/2`.
").
-spec address_please(string(), string(), inet | inet6) ->
    {ok, inet:ip_address()} | {ok, inet:ip_address(), inet:port_number(), pos_integer()} | {error, nxdomain}.
address_please(Name, Host, Family) ->
    case [Address || HostPort <- host_ports(Name, Host), Address <- barrel_quic_resolve:lookup(HostPort, Family)] of
        [{Ip, unknown} | _] -> {ok, barrel_quic_ip:plain(Ip)};
        [{Ip, Port} | _] -> {ok, barrel_quic_ip:plain(Ip), Port, ?DIST_VERSION};
        [] -> {error, nxdomain}
    end.

?DOC("
Returns the port of a node that has no configured address. Such a node is assumed to use this node's `listen_port`.

```erlang
{port, 4433, _Version} = barrel_quic_epmd:port_please(\"app\", \"host\").
```

A node that keeps epmd asks the peer's epmd first. The result is `noport` if no port is known.
").
-spec port_please(atom() | string(), term()) -> {port, inet:port_number(), pos_integer()} | noport.
port_please(Name, Host) ->
    case {keeps_epmd() andalso ask_epmd(Name, Host), common_port()} of
        {{port, _, _} = Registered, _} -> Registered;
        {_, unknown} -> noport;
        {_, Port} -> {port, Port, ?DIST_VERSION}
    end.

?DOC("
Works like `port_please/2`, and ignores the timeout.

```erlang
{port, 4433, _Version} = barrel_quic_epmd:port_please(\"app\", \"host\", 5000).
```
").
-spec port_please(atom() | string(), term(), timeout()) -> {port, inet:port_number(), pos_integer()} | noport.
port_please(Name, Host, _Timeout) ->
    port_please(Name, Host).

?DOC("
Asks a host's epmd for its nodes if this node keeps epmd. Otherwise the call fails, because no host has such a list.

```erlang
{error, address} = barrel_quic_epmd:names(\"host\").
```
").
-spec names(term()) -> {ok, [{string(), inet:port_number()}]} | {error, atom()}.
names(Host) ->
    case keeps_epmd() of
        true -> erl_epmd:names(Host);
        false -> {error, address}
    end.

keeps_epmd() ->
    init:get_argument(no_epmd) =:= error andalso (is_epmd_requested() orelse is_moving()).

%% `erl' obeys the last `-start_epmd' flag.
is_epmd_requested() ->
    case init:get_argument(start_epmd) of
        {ok, Flags} -> lists:last(Flags) =:= ["true"];
        error -> false
    end.

%% True if a single `-proto_dist' flag names another carrier and then barrel_quic. With a second flag, or with
%% barrel_quic first, the node dials in cleartext by mistake, and the other carrier must not get `listen_port'.
is_moving() ->
    case init:get_argument(proto_dist) of
        {ok, [[_OtherCarrier, "barrel_quic"]]} -> true;
        _ -> false
    end.

%% OTP's own timeout covers only the connection, and a proxy may accept that connection and then stay silent. The query
%% therefore runs in a process that can be killed.
ask_epmd(Name, Host) ->
    {Pid, Monitor} = spawn_monitor(erlang, apply, [fun exit_with_port/2, [Name, Host]]),
    receive
        {'DOWN', Monitor, process, Pid, Answer} -> Answer
    after ?EPMD_TIMEOUT ->
        demonitor(Monitor, [flush]),
        exit(Pid, kill),
        noport
    end.

-spec exit_with_port(atom() | string(), term()) -> no_return().
exit_with_port(Name, Host) ->
    exit(erl_epmd:port_please(Name, Host, ?EPMD_TIMEOUT)).

%% A missing epmd does not stop the node, because a cluster whose ports are all configured can move without one.
register_with_epmd(Name, Port, Family) ->
    case erl_epmd:register_node(Name, Port, Family) of
        {ok, Creation} ->
            {ok, Creation};
        {error, duplicate_name} ->
            {error, duplicate_name};
        %% The carrier that `-proto_dist' names first has registered the node.
        {error, already_registered} ->
            {ok, -1};
        _NoEpmd ->
            barrel_quic_log:warning(<<"this node could not register with epmd, so nodes that ask epmd cannot find it; "
                                      "start epmd, and leave out -start_epmd false until the move is finished">>),
            {ok, -1}
    end.

%% A port of `unknown' makes the other carrier call `port_please/2'. Do not ask epmd here: inet_tcp's
%% `select/1' calls `address_please/3' in `net_kernel', which must not block.
host_ports(Name, Host) ->
    case {barrel_quic_resolve:given(list_to_atom(Name ++ "@" ++ Host)), keeps_epmd(), common_port()} of
        {[], true, _} -> [{Host, unknown}];
        {[], false, unknown} -> [];
        {[], false, Port} -> [{Host, Port}];
        {Given, _, _} -> Given
    end.

%% Returns the fixed port on which this node listens, and on which the other nodes are assumed to listen too.
common_port() ->
    case {barrel_quic_config:running(listen_port), erl_epmd:listen_port_please("", "")} of
        {Port, _} when is_integer(Port), Port > 0 -> Port;
        {_, {ok, 0}} -> unknown;
        {_, {ok, Port}} -> Port
    end.
