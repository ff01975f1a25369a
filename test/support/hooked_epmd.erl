%% An epmd module that runs a test's fun while the node registers. The fun is given the node's port.
-module(hooked_epmd).

-export([on_register/1, start_link/0, register_node/3]).

on_register(Fun) -> persistent_term:put(?MODULE, Fun).

start_link() -> ignore.

register_node(_Name, Port, _Family) ->
    (persistent_term:get(?MODULE))(Port),
    {ok, 1}.
