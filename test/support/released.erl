%% Release 0.1.0: its files, and nodes that run it.
-module(released).

-export([file/1, stored/1, ebin/0, node_options/1, hide/1, version/1]).

file(Name) ->
    filename:join([harness:root(), "test", "compat", "0.1.0", Name]).

%% A copy of what it has stored. Git keeps no modes, so the private keys get theirs here.
stored(Config) ->
    Folder = harness:scratch(Config),
    {0, _} = harness:run("cp", ["-R", file("stored") ++ "/.", Folder], []),
    [ok = file:change_mode(filename:join(Folder, Key), 8#600) || Key <- filelib:wildcard("**/*.key", Folder)],
    Folder.

%% What scripts/build-released.sh has built.
ebin() ->
    Path = filename:join([harness:root(), "_build", "released", "_build", "otp" ++ erlang:system_info(otp_release),
                          "default", "lib", "barrel_quic", "ebin"]),
    filelib:is_dir(Path) orelse error({missing, Path, "run: sh scripts/build-released.sh"}),
    Path.

%% For barrel_quic_cluster. An old node has none of today's modules on its path.
node_options(old) ->
    #{env => [{"ERL_ZFLAGS", lists:concat(["-pa ", ebin(), " -run released hide ", harness:ebin()])}]};
node_options(new) ->
    #{env => []}.

hide([Ebin]) ->
    true = code:del_path(Ebin).

version(Node) ->
    {ok, Version} = harness:on(Node, application, get_key, [barrel_quic, vsn]),
    Version.
