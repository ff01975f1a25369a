%% What a large trust bundle costs a node's start, a handshake, and the calls that are made while nodes read it.
-module(bench_bundle).

-export([run/1]).

-import(harness, [on/2, on/4]).

-define(TARGET_MS, 500).
%% A node reads a changed file within 4 s. Calls are timed for at least this long, with a reload and without.
-define(WINDOW, 6000).

%% A size is the number of certificates in a bundle, and also the number of its revocations.
run(Parent) ->
    Folder = filename:join(Parent, "bundle"),
    test_ca:ca(filename:join(Folder, "ca"), ["init"]),
    [test_ca:ca(filename:join(Folder, "ca"), ["issue", "--expires", "1d", "--out", filename:join(Folder, Name) | Terms])
     || {Name, Terms} <- [{"node", ["--name", "*@*", "--meta", "role=hub"]},
                          {"device", ["--guest", "--meta", "role=sensor"]}]],
    [Small | _] = Sizes = bench:setting("BUNDLES", [10000, 100000]),
    write_bundles(Folder, [0 | Sizes]),
    starts(Folder, [{line, Size} || Size <- [0 | Sizes]] ++ [{key_folder, 0}, {key_folder, Small}]),
    bench_report:table(["certificates, and revocations", "longest dist call, ms", "during a reload",
                        "longest guest call, ms", "during a reload", "time to connect before, ms", "after"],
                       [reload(Folder, Size) || Size <- Sizes]).

starts(Folder, Rivals) ->
    #{start := Times} = bench:compare(Rivals, bench:setting("ROUNDS", 3), [start], fun(Rival, start) ->
        #{start => time_start(Folder, Rival)}
    end),
    Extra = fun({Kind, _} = Rival) -> maps:get(Rival, Times) - maps:get({Kind, 0}, Times) end,
    bench_report:table(["a node with a", "certificates, and revocations", "KiB", "time to start, ms", "extra, ms",
                        "extra for each 10,000, ms", "to the target", "target", "verdict"],
                       [[Kind, Size, filelib:file_size(bundle(Folder, Size)) div 1024, maps:get(Rival, Times)
                         | case Size of
                               0 -> ["", "", "", "", ""];
                               _ -> [Extra(Rival), Extra(Rival) * 10000 / Size
                                     | bench_report:judge(Extra(Rival) * 10000 / Size, ?TARGET_MS, {at_most, 1})]
                           end] || {Kind, Size} = Rival <- Rivals]).

%% A node with a key folder saves the revocations in its first round, and finds them there in the later rounds.
time_start(Folder, {Kind, Size}) ->
    Env = variables(Folder, "node") ++ [{"BARREL_QUIC_AUTH_BUNDLE_FILE", bundle(Folder, Size)} || Size > 0]
        ++ [{"BARREL_QUIC_AUTH_KEY_DIR", filename:join(Folder, lists:concat([keys, Size]))} || Kind =:= key_folder],
    Check = lists:concat(["#{revocations := ", Size, "} = barrel_quic:metrics()"]),
    {Microseconds, {0, _}} = timer:tc(harness, erl, [["-name", "timed@127.0.0.1"], Check, [{env, Env}]]),
    Microseconds / 1000.

%% Two nodes change from an empty bundle to the full one, so all of it is new. A device, which has no bundle, gets the
%% revocations over the link on which it is calling.
reload(Folder, Size) ->
    Volume = filename:join(Folder, lists:concat([volume, Size])),
    Publish = fun(Which) ->
        {ok, Text} = file:read_file(bundle(Folder, Which)),
        kubelet:project(Volume, [{"bundle.pem", Text}])
    end,
    Publish(0),
    [Near, Hub] = Nodes = ['near@127.0.0.1', 'hub@127.0.0.1'],
    Peers = [harness:without_folder(device, [], variables(Folder, "device"), Folder)
             | [start_node(Folder, Node, filename:join(Volume, "bundle.pem")) || Node <- Nodes]],
    harness:point(Near, Hub, harness:port(Hub)),
    guests:expose(Hub, echo, fun(_Caller, Args) -> Args end, #{roles => [sensor]}),
    Address = {{role, hub}, {"127.0.0.1", harness:port(Hub)}},
    Calls = [{Near, fun() -> ok = erpc:call(Hub, timer, sleep, [0]) end},
             {device, fun() -> {ok, 1} = barrel_quic_rpc:call(Address, echo, 1, 60000) end}],
    Connect = fun() -> maps:get(connect, on(Near, bench_load, run, [connect, Hub, 0])) end,
    ConnectBefore = Connect(),
    [on(Vm, Call) || {Vm, Call} <- Calls],
    [Dist, Guest] = longest_calls(Calls, fun() -> timer:sleep(?WINDOW) end),
    [DistReload, GuestReload] = longest_calls(Calls, fun() ->
        Publish(Size),
        timer:sleep(?WINDOW),
        [await_revocations(Vm, Size) || Vm <- [device | Nodes]]
    end),
    ConnectAfter = Connect(),
    lists:foreach(fun peer:stop/1, Peers),
    [Size, Dist, DistReload, Guest, GuestReload, ConnectBefore, ConnectAfter].

await_revocations(Vm, Size) ->
    harness:eventually(fun() ->
        timer:sleep(100),
        maps:get(revocations, on(Vm, barrel_quic, metrics, [])) =:= Size
    end, 60000).

start_node(Folder, Node, Bundle) ->
    Args = ["-name", atom_to_list(Node), "-proto_dist", "barrel_quic", "-setcookie", "bench", "-start_epmd", "false",
            "-epmd_module", "barrel_quic_epmd"],
    harness:without_folder(Node, Args, [{"BARREL_QUIC_AUTH_BUNDLE_FILE", Bundle} | variables(Folder, "node")], Folder).

variables(Folder, Line) ->
    [{"BARREL_QUIC_AUTH_IDENTITY_FILE", filename:join(Folder, Line)}, {"BARREL_QUIC_LISTEN_ADDRESS", "127.0.0.1"}].

%% Each VM makes its call again and again while a fun runs. Returns the longest time of each, in milliseconds.
longest_calls(Calls, Meanwhile) ->
    [on(Vm, fun() -> register(?MODULE, spawn(fun() -> time_calls(Call, 0) end)) end) || {Vm, Call} <- Calls],
    Meanwhile(),
    [on(Vm, fun() ->
         Monitor = monitor(process, ?MODULE),
         ?MODULE ! stop,
         receive {'DOWN', Monitor, process, _, Reason} -> {longest, Time} = Reason, Time / 1000 end
     end) || {Vm, _} <- Calls].

time_calls(Call, Longest) ->
    {Time, _} = timer:tc(Call),
    receive
        stop -> exit({longest, max(Time, Longest)})
    after 1 ->
        time_calls(Call, max(Time, Longest))
    end.

%% The documents are signed here, in the form that docs/protocol.md gives, as a run of the command for each of them
%% would take too long.
write_bundles(Folder, Sizes) ->
    {ok, Seed} = file:read_file(filename:join([Folder, "ca", "ca.key"])),
    {Ca, _} = crypto:generate_key(eddsa, ed25519, Seed),
    Now = os:system_time(millisecond),
    Sign = fun(Label, Code, Number, Terms) ->
        Body = <<Code, 1, Ca/binary, (crypto:hash(sha256, <<Code, Number:64>>))/binary, Now:64, Terms/binary>>,
        <<Body/binary, (crypto:sign(eddsa, none, ["barrel_quic ", Label, " v1", 0, Body], [Seed, ed25519]))/binary>>
    end,
    Terms = <<(Now + 86400000):64, 7, "guest@*", 1, 4, "role", 6, "sensor">>,
    Numbers = lists:seq(1, lists:max(Sizes)),
    Lists = bench_load:in_parallel([fun() -> [Sign("revocation", 2, Number, <<>>) || Number <- Numbers] end,
                                    fun() -> [Sign("guest certificate", 4, Number, Terms) || Number <- Numbers] end]),
    [harness:write(bundle(Folder, Size), armour([1, Ca | [lists:sublist(Documents, Size) || Documents <- Lists]]))
     || Size <- Sizes].

armour(Contents) ->
    Text = base64:encode(iolist_to_binary([Contents, crypto:hash(sha256, Contents)])),
    ["-----BEGIN BARREL QUIC BUNDLE-----\n", lines(Text), "-----END BARREL QUIC BUNDLE-----\n"].

lines(<<Line:64/binary, Rest/binary>>) when Rest =/= <<>> -> [Line, "\n" | lines(Rest)];
lines(Last) -> [Last, "\n"].

bundle(Folder, Size) -> filename:join(Folder, lists:concat([Size, ".pem"])).
