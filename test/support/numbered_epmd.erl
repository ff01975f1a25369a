%% An epmd module as people write them for inet_tcp: the port is the number in the node's name, and
%% there is no thought of IPv6.
-module(numbered_epmd).

-export([start_link/0, register_node/3, listen_port_please/2, address_please/3, port_please/2, names/1]).

start_link() -> ignore.
register_node(_Name, _Port, inet_tcp) -> {ok, 1}.
listen_port_please(Name, _Host) -> {ok, port(Name)}.
address_please(_Name, "service.test", inet) -> {ok, {127, 0, 0, 1}}.
port_please(Name, {127, 0, 0, 1}) -> {port, port(Name), 5}.
names(_Host) -> {error, address}.

port(Name) ->
    "n" ++ Digits = lists:concat([Name]),
    list_to_integer(Digits).
