%% A real epmd on a loopback port of its own, which ends with the test case.
-module(private_epmd).

-export([start/0, names/1]).

%% Gives the environment in which nodes and tools use it.
start() ->
    Port = harness:free_port(),
    Env = [{"ERL_EPMD_PORT", integer_to_list(Port)}, {"ERL_EPMD_ADDRESS", "127.0.0.1"}],
    program:start(epmd(), [], [{env, Env}]),
    harness:eventually(fun() -> names(Env) end),
    Env.

%% What is registered, as {Name, Port}.
names(Env) ->
    {0, Output} = harness:run(epmd(), ["-names"], [{env, Env}]),
    lists:sort([{Name, list_to_integer(Port)} || Line <- string:lexemes(binary_to_list(Output), "\n"),
                                                 ["name", Name, "at", "port", Port] <- [string:lexemes(Line, " ")]]).

epmd() ->
    filename:join([code:root_dir(), "erts-" ++ erlang:system_info(version), "bin", "epmd"]).
