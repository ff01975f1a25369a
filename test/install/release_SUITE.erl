%% Releases in embedded mode and in `strict', set up by the lines in docs/deployment.md, and by those of 0.1.0.
-module(release_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(project, [sh/3]).

suite() -> [{timetrap, {minutes, 5}}].

all() ->
    [{group, Group} || {Group, _, _} <- groups()]
        ++ [the_step_joins_released_lines, the_step_allows_no_other_carrier, the_step_says_how_it_is_misused,
            tools_with_one_carrier_reach_a_node_with_two,
            an_escript_names_its_archive_or_uses_erl_libs, iex_is_a_remote_shell].

groups() ->
    [{Group, [], [a_relx_release_works, a_mix_release_works]}
     || Group <- [with_epmd_and_erts, without_epmd_or_erts, released_lines_as_they_are, released_lines_without_erts]].

init_per_group(with_epmd_and_erts, Config) -> [{lines, current}, epmd, erts | Config];
init_per_group(without_epmd_or_erts, Config) -> [{lines, current} | Config];
init_per_group(released_lines_as_they_are, Config) -> [{lines, {released, "0.1.0"}}, epmd, erts | Config];
init_per_group(released_lines_without_erts, Config) -> [{lines, {released, version()}} | Config].

end_per_group(_, _) -> ok.

version() ->
    _ = application:load(barrel_quic),
    element(2, application:get_key(barrel_quic, vsn)).

doc(Kind) -> project:doc_block("docs/deployment.md", Kind).

%% What a user writes, as {File, Text}. The released lines are those that 0.1.0 documents, and never change.
lines(relx, current, Has) ->
    [{"config/vm.args", [doc("vm.args"), [doc("no-epmd.vm.args") || not Has(epmd)]]},
     {"env.sh", [doc("keys.env"), doc("relx.env"), "export BARREL_QUIC_AUTH_TRUST_MODE=strict\n",
                 [doc("no-epmd.env") || not Has(epmd)]]}];
lines(mix, current, Has) ->
    [{"config/runtime.exs", doc("runtime.exs")}, {"env.sh", [doc("keys.env"), [doc("no-epmd.env") || not Has(epmd)]]}];
lines(mix, moving, _Has) ->
    [{"rel/vm.args.eex", "-proto_dist inet_tcp barrel_quic -kernel inet_dist_use_interface {127,0,0,1}\n"},
     {"config/runtime.exs", doc("runtime.exs")},
     {"env.sh", [doc("keys.env"), doc("no-epmd.env"), "export BARREL_QUIC_ACCEPT_ONLY=true\n"]}];
lines(relx, {released, Version}, Has) ->
    %% In later releases, relx's tools have the system's root even beside an ERTS, so a stale path fails them.
    NeedsLibs = Version =/= version() andalso list_to_integer(erlang:system_info(otp_release)) > 27,
    [{"config/vm.args", ["-proto_dist barrel_quic -pa lib/barrel_quic-", Version, "/ebin\n", released_flags(Has)]},
     {"env.sh", ["export USE_NODETOOL=1\n", ["export ERL_LIBS=lib\n" || NeedsLibs], released_env(Has)]}];
lines(mix, {released, Version}, Has) ->
    [{"rel/vm.args.eex", ["-proto_dist barrel_quic\n", released_flags(Has)]},
     {"rel/remote.vm.args.eex",
      ["-proto_dist barrel_quic -dist_listen false -pa \"<%= @release.path %>/lib/barrel_quic-", Version, "/ebin\"\n",
       released_flags(Has)]},
     {"rel/env.sh.eex", released_env(Has)}, {"env.sh", released_env(Has)}].

released_flags(Has) ->
    ["-epmd_module barrel_quic_epmd\n-start_epmd false\n" || not Has(epmd)].

released_env(Has) ->
    ["export BARREL_QUIC_AUTH_KEY_DIR=/var/lib/app/keys\nexport BARREL_QUIC_AUTH_TRUST_MODE=strict\n",
     ["export BARREL_QUIC_LISTEN_PORT=4433\n" || not Has(epmd)]].

%% A project with those lines, for its own key folder and a free port.
set_up(Tool, Config) ->
    #{folder := Folder} = Project = project:new(atom_to_list(Tool)),
    Own = [{"4433", integer_to_list(harness:free_port())}, {"/var/lib/app", Folder}],
    Lines = lines(Tool, proplists:get_value(lines, Config), fun(What) -> proplists:get_bool(What, Config) end),
    project:write(Project, [{File, project:replace(Text, Own)} || {File, Text} <- Lines]),
    {Project, project:unpack(Project)}.

%% Starts the release, tries each of its commands from another folder, and stops it.
exercise(#{folder := Folder, env := Env} = Project, Root, Commands, Config) ->
    Options = [{cd, "/"}, {env, [{"RELEASE_DISTRIBUTION", "name"}, {"RELEASE_NODE", "app@127.0.0.1"},
                                 {"RELEASE_COOKIE", "demo"} | Env]}],
    Script = fun(Redirect) -> ["-c", ". \"$0/env.sh\"; exec \"$@\"" ++ Redirect, Folder, Root ++ "/bin/app"] end,
    Run = fun(Args) -> harness:run("sh", Script("") ++ Args, Options) end,
    Release = program:start("sh", Script("") ++ maps:get(start, Commands), Options),
    harness:eventually(fun() -> harness:says(0, maps:get(facts, Commands), Run(maps:get(eval, Commands))) end),
    Shell = program:in_terminal("sh", Script("") ++ maps:get(shell, Commands), Options),
    program:await(Shell, "1> "),
    program:type(Shell, [lists:last(maps:get(eval, Commands)), "\n"]),
    program:await(Shell, maps:get(facts, Commands)),
    program:stop(Shell),
    [Call] = filelib:wildcard("lib/barrel_quic-*/priv/bin/barrel-quic-call", Root),
    NoEpmd = [{"ERL_FLAGS", "-epmd_module barrel_quic_epmd"} || not proplists:get_bool(epmd, Config)],
    ?assertEqual(<<"embedded\n">>,
                 sh(Project, [". ./env.sh; '", Root, "'/", Call, " -name app@127.0.0.1 -c demo -a 'code get_mode'"],
                    NoEpmd)),
    ?assertEqual(proplists:get_bool(epmd, Config), lists:keymember("app", 1, private_epmd:names(Env))),

    %% A key that others can read draws a warning from each tool.
    ok = file:change_mode(filename:join(Folder, "keys/node.key"), 8#644),
    {0, Warned} = harness:run("sh", Script(" >/dev/null") ++ maps:get(eval, Commands), Options),
    ?assertMatch([_], binary:matches(Warned, <<"barrel_quic: ">>), Warned),
    [?assertMatch({0, match}, {Status, re:run(Output, "\\A\\d+\n\\z", [{capture, none}])}, {Args, Output})
     || Args <- [["pid"] | maps:get(numbers, Commands)],
        {Status, Output} <- [harness:run("sh", Script(" 2>/dev/null") ++ Args, Options)]],

    ?assertMatch({0, _}, Run(["stop"])),
    ?assertMatch({0, _}, program:await_exit(Release)),
    ?assertEqual(["node.key", "node.pub", "trusted"], filelib:wildcard("**", filename:join(Folder, "keys"))).

a_relx_release_works(Config) ->
    {#{folder := Folder} = Project, App} = set_up(relx, Config),
    ok = file:write_file(filename:join(Folder, "config/vm.args"), "-name app@127.0.0.1\n-setcookie demo\n", [append]),
    project:write(Project, [
        {"rebar.config", ["{relx, [{release, {app, \"1\"}, [app]}, {dev_mode, false}, {include_erts, ",
                          atom_to_list(proplists:get_bool(erts, Config)), "}]}."]},
        {"src/app.app.src", "{application, app, [{description, \"\"}, {vsn, \"1\"}, {registered, []},"
                            " {applications, [kernel, stdlib, barrel_quic]}]}."}]),
    sh(Project, "rebar3 release; mv _build/default/rel/app moved", [{"ERL_LIBS", filename:dirname(App)}]),
    exercise(Project, filename:join(Folder, "moved"),
             #{start => ["foreground"], shell => ["remote_console"],
               eval => ["eval", "{barrel_quic:trust_mode(), [M || #{method := M} <- barrel_quic:peers()]}."],
               facts => "{strict,[key", numbers => [["eval", "6 * 7."], ["rpc", "erlang", "abs", "[42]"]]}, Config).

%% With the current lines, the mode comes from config/runtime.exs alone.
a_mix_release_works(Config) ->
    {#{folder := Folder} = Project, App} = set_up(mix, Config),
    Erts = ["[app: [include_erts: ", atom_to_list(proplists:get_bool(erts, Config)), ", "],
    case proplists:get_value(lines, Config) =:= current orelse proplists:get_bool(step, Config) of
        true ->
            mix_project(Project, App, "", project:replace(doc("mix.exs"), [{"[app: [", Erts}])),
            sh(Project, "MIX_ENV=prod mix release; mv _build/prod/rel/app 'moved here'", []),
            exercise_mix(Project, filename:join(Folder, "moved here"), Config),
            harness:contains("node id", sh(Project, ". ./env.sh; 'moved here/bin/barrel-quic' show", []));
        false ->
            mix_project(Project, App, "", ["releases: ", Erts, "]]"]),
            sh(Project, "MIX_ENV=prod mix release", []),
            exercise_mix(Project, filename:join(Folder, "_build/prod/rel/app"), Config)
    end.

mix_project(Project, App, DependencyOptions, Releases) ->
    project:write(Project, [
        {"mix.exs", ["defmodule App.MixProject do\nuse Mix.Project\ndef project, do: [app: :app, version: \"1.0.0\", "
                     "deps: [{:barrel_quic, path: \"", App, "\", compile: \"true\"", DependencyOptions, "}],\n",
                     Releases, "]\nend\n"]}]).

exercise_mix(Project, Root, Config) ->
    %% The node that `eval' starts has no name, until it is given one.
    Named = "{:ok, _} = :net_kernel.start(:\"e@127.0.0.1\", %{dist_listen: false}); "
            ":sys.get_state(:barrel_quic_node); IO.puts(42)",
    exercise(Project, Root,
             #{start => ["start"], shell => ["remote"],
               eval => ["rpc", "IO.puts(\"#{:barrel_quic.trust_mode()}-#{hd(:barrel_quic.peers()).method}\")"],
               facts => "strict-key", numbers => [["rpc", "IO.puts(42)"], ["eval", Named]]}, Config).

%% No flag is given twice, and the stale path does no harm even without an ERTS.
the_step_joins_released_lines(Config) ->
    a_mix_release_works([{lines, {released, "0.1.0"}}, step | Config]).

%% The tools do not read vm.args, but they do inherit the node's accept_only.
tools_with_one_carrier_reach_a_node_with_two(Config) ->
    a_mix_release_works([{lines, moving}, step, epmd, erts | Config]).

the_step_allows_no_other_carrier(_) ->
    #{folder := Folder, env := Env} = Project = project:new("carrier"),
    mix_project(Project, project:unpack(Project), "", doc("mix.exs")),
    project:write(Project, [{"rel/vm.args.eex", "# -proto_dist inet_tls\n"}, {"own.args", "-proto_dist inet_tls"}]),
    sh(Project, "MIX_ENV=prod mix release", []),
    Run = fun(Variables) ->
        harness:run(Folder ++ "/_build/prod/rel/app/bin/app", ["eval", "IO.inspect(:init.get_argument(:proto_dist))"],
                    [{cd, Folder}, {env, Variables ++ Env}])
    end,
    harness:says(0, "barrel_quic", Run([])),
    harness:says(0, "inet_tcp", Run([{"ERL_FLAGS", "-proto_dist inet_tcp barrel_quic"}])),
    harness:says(1, "names another carrier", Run([{"ERL_AFLAGS", "-proto_dist inet6_tcp"}])),
    [harness:says(1, "after barrel_quic", Run([{"ERL_AFLAGS", "-proto_dist " ++ Carriers}]))
     || Carriers <- ["barrel_quic inet_tcp", "inet_tcp barrel_quic inet6_tcp", "inet6_tcp barrel_quic inet_tcp"]],
    harness:says(1, "names another carrier", Run([{"RELEASE_VM_ARGS", "own.args"}])),
    harness:says(1, "given twice", Run([{"ERL_AFLAGS", "-proto_dist barrel_quic"}, {"RELEASE_VM_ARGS", "own.args"}])).

the_step_says_how_it_is_misused(_) ->
    #{folder := Folder, env := Env} = Project = project:new("misuse"),
    App = project:unpack(Project),
    Build = fun(DependencyOptions, Releases) ->
        mix_project(Project, App, DependencyOptions, Releases),
        harness:run("mix", ["release", "--overwrite"], [{cd, Folder}, {env, Env}])
    end,
    harness:says(1, "(Mix) barrel_quic: it is not among", Build(", runtime: false", doc("mix.exs"))),
    harness:says(1, "(Mix) barrel_quic: list its step after :assemble",
                 Build("", "releases: [app: [steps: [&:barrel_quic_release.step/1, :assemble]]]")).

an_escript_names_its_archive_or_uses_erl_libs(_) ->
    #{folder := Folder, env := Env} = Project = project:new("escript"),
    App = project:unpack(Project),
    project:write(Project, [{"tool.erl", "-module(tool). -export([main/1]).\n"
                                         "main(_) -> {Result, _} = net_kernel:start('t@127.0.0.1', #{}),\n"
                                         "    logger_std_h:filesync(default),\n"
                                         "    io:format(\"~s ~w~n\", [Result, barrel_quic_nif:load()])."}]),
    {ok, tool, Tool} = compile:file(filename:join(Folder, "tool.erl"), [binary]),
    Files = [{"barrel_quic/" ++ File, element(2, file:read_file(filename:join(App, File)))}
             || File <- ["priv/barrel_quic.so" | filelib:wildcard("ebin/*", App)]],
    ok = escript:create(filename:join(Folder, "cmd"),
                        [shebang, {emu_args, "-escript main tool -proto_dist barrel_quic -setcookie demo"},
                         {archive, [{"tool/ebin/tool.beam", Tool} | Files], [{compress, []}]}]),
    Run = fun(Libs) -> harness:run("escript", ["cmd"], [{cd, Folder}, {env, [{"ERL_LIBS", Libs} | Env]}]) end,
    harness:says(0, "cannot be loaded from inside an escript", Run(false)),
    harness:says(0, "set ERL_LIBS", Run("nowhere")),
    harness:says(0, "ok ok", Run("nowhere:libs")),
    %% As Mix packs one. A library that lies beside it is not taken.
    Flat = [{filename:basename(Name), Bytes} || {Name, Bytes} <- Files],
    ok = escript:create(filename:join(Folder, "cmd"),
                        [shebang, {emu_args, "-escript main tool -proto_dist barrel_quic -setcookie demo"},
                         {archive, [{"tool.beam", Tool} | Flat], [{compress, []}]}]),
    ok = file:make_symlink(filename:join(App, "priv"), filename:join(Folder, "priv")),
    harness:says(0, "cannot be loaded from inside an escript", Run(false)).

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
