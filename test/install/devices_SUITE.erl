%% The guide for devices and a hub, as it is written, in Erlang and in Elixir.
-module(devices_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

suite() -> [{timetrap, {minutes, 3}}].

all() -> [the_guide_works_in_erlang, the_guide_works_in_elixir].

the_guide_works_in_erlang(_) ->
    follow("erl", ["hub.erl", "device.erl"], "#{<<\"fetched\">> => 100000000}").

the_guide_works_in_elixir(_) ->
    follow("exs", ["report.exs", "hub.exs", "device.exs"], "%{\"fetched\" => 100000000}").

follow(Language, Files, Answer) ->
    #{folder := Folder, env := Env} = Project = project:new("devices"),
    Port = integer_to_list(harness:free_port()),
    Block = fun(Kind) -> project:replace(project:doc_block("docs/guides/devices.md", Kind), [{"4433", Port}]) end,
    ok = filelib:ensure_path(filename:join(Folder, "_build/default/lib")),
    ok = file:make_symlink(filename:dirname(harness:ebin()), filename:join(Folder, "_build/default/lib/barrel_quic")),
    project:write(Project, [{File, Block(File)} || File <- Files]),
    project:sh(Project, [Block("path.sh"), Block("keys.sh")], []),
    Start = fun(Name) ->
        Script = iolist_to_binary([Block("path.sh"), Block(lists:concat([Name, ".", Language, ".sh"]))]),
        program:start("bash", ["-ec", Script], [{cd, Folder}, {env, Env}])
    end,
    Hub = Start(hub),
    program:await(Hub, "hub: ready"),
    Device = Start(device),
    program:await(Hub, "runs version 1"),
    program:await(Hub, ["hub: the device says ", Answer]),
    project:sh(Project, "cmp firmware.bin fetched.bin", []),

    %% This node has the hub's cookie, because the two share a home folder.
    Stranger = ["BARREL_QUIC_NODES=hub@127.0.0.1=127.0.0.1:", Port, " erl -noshell -proto_dist barrel_quic "
                "-name stranger@127.0.0.1 -eval \"pang = net_adm:ping('hub@127.0.0.1'), halt().\""],
    project:sh(Project, [Block("path.sh"), Stranger], []),
    program:await(Hub, "no_certificate"),

    project:sh(Project, [Block("path.sh"), Block("revoke.sh")], []),
    program:await(Device, "revoked"),
    [program:stop(Each) || Each <- [Device, Hub]].
