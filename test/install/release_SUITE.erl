%% Releases in embedded mode and in `strict', set up by the lines in docs/deployment.md.
-module(release_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(project, [sh/3]).

suite() -> [{timetrap, {minutes, 5}}].

all() -> [{group, with_epmd}, {group, without_epmd}, iex_is_a_remote_shell].

groups() -> [{Group, [], [a_relx_release_works, a_mix_release_works]} || Group <- [with_epmd, without_epmd]].

init_per_group(Group, Config) -> [{epmd, Group =:= with_epmd} | Config].
end_per_group(_, _) -> ok.

%% The docs' lines, for a project's own key folder and a free port.
lines(Kinds, #{folder := Folder}, Port) ->
    Text = [project:doc_block("docs/deployment.md", Kind) || Kind <- Kinds],
    _ = application:load(barrel_quic),
    {ok, Version} = application:get_key(barrel_quic, vsn),
    lists:foldl(fun({From, To}, Lines) -> string:replace(Lines, From, To) end, Text,
                [{"VERSION", Version}, {"4433", integer_to_list(Port)}, {"/var/lib/app", Folder}]).

set_up(Name, Config) ->
    {Project, Port, HasEpmd} = {project:new(Name), harness:free_port(), proplists:get_value(epmd, Config)},
    {Project, project:unpack(Project),
     fun(Kind, WithoutEpmd) -> lines([Kind | [WithoutEpmd || not HasEpmd]], Project, Port) end}.

%% Starts the release, tries each of its commands from another folder, and stops it.
exercise(#{folder := Folder, env := Env} = Project, Script, Commands, Config) ->
    Options = [{cd, "/"}, {env, Env}],
    Run = fun(Args) -> harness:run("sh", Script ++ Args, Options) end,
    Release = program:start("sh", Script ++ maps:get(start, Commands), Options),
    harness:eventually(fun() -> ?assertMatch({0, _}, Run(maps:get(ping, Commands))) end),
    harness:says(0, maps:get(facts, Commands), Run(maps:get(eval, Commands))),
    Shell = program:in_terminal("sh", Script ++ maps:get(shell, Commands), Options),
    program:await(Shell, "1" ++ maps:get(prompt, Commands)),
    program:type(Shell, [lists:last(maps:get(eval, Commands)), "\n"]),
    program:await(Shell, maps:get(facts, Commands)),
    program:stop(Shell),
    [Call] = filelib:wildcard(Folder ++ "/_build/*/rel/app/lib/barrel_quic-*/priv/bin/barrel-quic-call"),
    NoEpmd = [{"ERL_FLAGS", "-epmd_module barrel_quic_epmd"} || not proplists:get_value(epmd, Config)],
    ?assertEqual(<<"embedded\n">>,
                 sh(Project, [". ./env.sh; ", Call, " -name app@127.0.0.1 -c demo -a 'code get_mode'"], NoEpmd)),
    ?assertEqual(proplists:get_value(epmd, Config), lists:keymember("app", 1, private_epmd:names(Env))),
    ?assertMatch({0, _}, Run(["stop"])),
    ?assertMatch({0, _}, program:await_exit(Release)),
    ?assertEqual(["node.key", "node.pub", "trusted"], filelib:wildcard("**", filename:join(Folder, "keys"))).

a_relx_release_works(Config) ->
    {#{folder := Folder} = Project, App, Lines} = set_up("relx", Config),
    project:write(Project, [
        {"rebar.config", "{relx, [{release, {app, \"1\"}, [app]}, {include_erts, false}, {dev_mode, false}]}."},
        {"src/app.app.src", "{application, app, [{description, \"\"}, {vsn, \"1\"}, {registered, []},"
                            " {applications, [kernel, stdlib, barrel_quic]}]}."},
        {"config/vm.args", ["-name app@127.0.0.1\n-setcookie demo\n", Lines("vm.args", "no-epmd.vm.args")]},
        {"env.sh", Lines("relx.env", "no-epmd.env")}]),
    sh(Project, "rebar3 release", [{"ERL_LIBS", filename:dirname(App)}]),
    exercise(Project, ["-c", ". \"$0/env.sh\"; exec \"$0/_build/default/rel/app/bin/app\" \"$@\"", Folder],
             #{start => ["foreground"], ping => ["ping"], shell => ["remote_console"], prompt => "> ",
               eval => ["eval", "{barrel_quic:trust_mode(), [M || #{method := M} <- barrel_quic:peers()]}."],
               facts => "{strict,[key"}, Config).

a_mix_release_works(Config) ->
    {#{folder := Folder} = Project, App, Lines} = set_up("mix", Config),
    Env = ["export RELEASE_DISTRIBUTION=name RELEASE_NODE=app@127.0.0.1 RELEASE_COOKIE=demo\n",
           Lines("env.sh.eex", "no-epmd.env")],
    project:write(Project, [
        {"mix.exs", ["defmodule App.MixProject do\nuse Mix.Project\ndef project, do: [app: :app, version: \"1.0.0\", "
                     "deps: [{:barrel_quic, path: \"", App, "\", compile: \"true\"}]]\nend\n"]},
        {"rel/vm.args.eex", Lines("vm.args.eex", "no-epmd.vm.args")},
        {"rel/remote.vm.args.eex", Lines("remote.vm.args.eex", "no-epmd.vm.args")},
        {"rel/env.sh.eex", Env}, {"env.sh", Env}]),
    sh(Project, "MIX_ENV=prod mix release", []),
    exercise(Project, [filename:join(Folder, "_build/prod/rel/app/bin/app")],
             #{start => ["start"], ping => ["pid"], shell => ["remote"], prompt => "> ",
               eval => ["rpc", "IO.puts(\"#{:barrel_quic.trust_mode()}-#{hd(:barrel_quic.peers()).method}\")"],
               facts => "strict-key"}, Config).

iex_is_a_remote_shell(_) ->
    #{env := Env} = project:new("iex"),
    {0, Elixir} = harness:run("elixir", ["-e", "IO.write(Path.expand(\"..\", :code.lib_dir(:elixir)))"], [{env, Env}]),
    Spec = #{name => app, args => ["-epmd_module", "erl_epmd", "-setcookie", "demo"],
             env => [{"ERL_LIBS", binary_to_list(Elixir)} | Env]},
    {_, [Node]} = harness:cluster([Spec], #{trust => strict}),
    Shell = program:in_terminal("iex", ["--erl", "-pa " ++ harness:ebin() ++ " -proto_dist barrel_quic", "--hidden",
                                        "--name", "me@127.0.0.1", "--cookie", "demo", "--remsh", atom_to_list(Node)],
                                [{env, [{"BARREL_QUIC_AUTH_KEY_DIR", harness:key_dir(Node)} | Env]}]),
    program:await(Shell, "1> "),
    program:type(Shell, "IO.puts(\"#{node()} is #{:barrel_quic.trust_mode()}\")\n"),
    program:await(Shell, "app@127.0.0.1 is strict"),
    ?assertEqual([], harness:pin_files(Node)).
