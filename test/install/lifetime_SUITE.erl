%% The life of a deployment whose certificates last seconds. Three replicas have no disk, devices dial them by role, and
%% a node of release 0.2.0 is in the cluster. The only recurring job is `ca renew' and `ca bundle', and only the
%% replicas get the bundle, as they would from a ConfigMap.
-module(lifetime_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [on/2, on/4, eventually/2]).
-import(test_ca, [ca/2]).

%% A node reads a changed file within 4 s, so a renewal may be some 20 s late before a certificate runs out.
-define(LIFETIME_SECONDS, 30).
-define(JOB_EVERY, 5000).
-define(PATIENCE, 60000).

-define(REPLICAS, ['app1@127.0.0.1', 'app2@127.0.0.1', 'app3@127.0.0.1']).
-define(OLD, 'old@127.0.0.1').
-define(NODES, [?OLD | ?REPLICAS]).
%% `with_folder' is the only VM that has a disk. `sleeper' is switched off for a while, and `stolen' is revoked.
-define(DEVICES, [steady, with_folder, sleeper, stolen]).
-define(GOOD_DEVICES, [steady, with_folder, sleeper]).

suite() -> [{timetrap, {minutes, 10}}].

all() -> [a_deployment_lives_on_renewals_and_a_bundle].

a_deployment_lives_on_renewals_and_a_bundle(Config) ->
    Site = deploy(Config),
    Steps = [fun ten_renewals_disturb_nothing/1, fun a_device_that_slept_comes_back/1,
             fun a_revocation_outlasts_a_restart_of_all_replicas/1, fun the_hubs_get_a_new_key/1,
             fun only_a_device_with_a_folder_remembers_a_revocation/1],
    [begin ct:log("~p", [Step]), Step(Site) end || Step <- Steps],
    ?assertEqual([], filelib:wildcard("*", path(Site, "cwd"))).

%%% The steps

%% On the way, one device is switched off, the CA is rotated, and another device is revoked.
ten_renewals_disturb_nothing(#{ca := Ca} = Site) ->
    Healthy = [steady, with_folder | ?NODES],
    Keys = lists:map(fun harness:key/1, Healthy),
    undisturbed(Site, Healthy, fun() ->
        await_renewal(),
        kill(sleeper),
        ca(Ca, ["rotate", "--grace", lifetime()]),
        GraceEnds = erlang:monotonic_time(second) + ?LIFETIME_SECONDS,
        await_renewal(),
        revoke(Site, path(Site, stolen)),
        await_refusals(Site, stolen),
        [await_renewal() || _ <- lists:seq(3, 10)],
        ?assert(erlang:monotonic_time(second) > GraceEnds)
    end),
    ?assertEqual(Keys, lists:map(fun harness:key/1, Healthy)),
    %% Release 0.2.0 has learnt the revocation from its peers. Its own certificate is still the one in its line.
    ?assertEqual([harness:key(stolen)], test_ca:revoked_keys(?OLD)),
    ?assertEqual(0, seconds_left(?OLD)).

%% The device's line has expired, and names only the CA's retired key.
a_device_that_slept_comes_back(Site) ->
    boot(Site, sleeper),
    harness:says(1, "expired", harness:command(["inspect", path(Site, sleeper), "--dir", maps:get(ca, Site)])),
    work(Site, sleeper),
    await_answers(Site, sleeper),
    eventually(fun() -> seconds_left(sleeper) > 0 end, ?PATIENCE),
    ?assertEqual([], failures(sleeper)).

%% Every VM that could tell the replicas of the revocation is down too, so only the bundle holds it.
a_revocation_outlasts_a_restart_of_all_replicas(Site) ->
    lists:foreach(fun kill/1, ?NODES ++ ?DEVICES),
    [boot(Site, Name) || Name <- ?REPLICAS ++ [stolen]],
    [serve(Replica) || Replica <- ?REPLICAS],
    work(Site, stolen),
    await_refusals(Site, stolen),
    [boot(Site, Name) || Name <- [?OLD | ?GOOD_DEVICES]],
    join(),
    [work(Site, Name) || Name <- ?NODES ++ ?GOOD_DEVICES],
    undisturbed(Site, ?NODES ++ ?GOOD_DEVICES, fun await_renewal/0),
    ?assertEqual([], [Target || {Target, {ok, _}} <- outcomes(stolen)]),
    kill(stolen).

%% A thief has the hubs' first line, and a copy of the bundle from before its revocation.
the_hubs_get_a_new_key(Site) ->
    OldKey = harness:key(hd(?REPLICAS)),
    {ok, _} = file:copy(path(Site, "secret/identity"), path(Site, thief)),
    ok = file:change_mode(path(Site, thief), 8#600),
    undisturbed(Site, ?NODES ++ ?GOOD_DEVICES, fun() ->
        issue_hub_line(Site),
        [eventually(fun() -> maps:get(key, harness:peer(At, Of)) =/= OldKey end, ?PATIENCE)
         || At <- ?NODES, Of <- ?REPLICAS -- [At]]
    end),
    NewKey = harness:key(hd(?REPLICAS)),

    %% Until the revocation, nothing keeps the thief out.
    {ok, _} = file:copy(path(Site, "trust/bundle.pem"), path(Site, "stale.pem")),
    boot(Site, thief),
    [?assertEqual({ok, OldKey}, call_thief(Site, Device)) || Device <- ?GOOD_DEVICES],

    %% The devices' links were made under the old key, so they end here, and the devices dial again.
    undisturbed(Site, ?NODES, fun() ->
        revoke(Site, path(Site, thief)),
        [await_outcomes(Device, hubs(Site), fun(Outcome) -> Outcome =:= {ok, NewKey} end) || Device <- ?GOOD_DEVICES],
        [await_keys(Device, [NewKey]) || Device <- ?GOOD_DEVICES]
    end),
    [refuses_thief(Site, Device) || Device <- ?GOOD_DEVICES],
    ?assert(lists:member(OldKey, test_ca:revoked_keys(?OLD))),
    undisturbed(Site, ?NODES ++ ?GOOD_DEVICES, fun await_renewal/0).

only_a_device_with_a_folder_remembers_a_revocation(Site) ->
    [begin kill(Device), boot(Site, Device) end || Device <- [steady, with_folder]],
    refuses_thief(Site, with_folder),
    ?assertEqual([], test_ca:revoked_keys(steady)),
    work(Site, steady),
    eventually(fun() -> length(test_ca:revoked_keys(steady)) =:= 2 end, ?PATIENCE),
    refuses_thief(Site, steady).

%% The thief is started anew, so that no earlier link has told it of its revocation, and the refusal is the device's.
refuses_thief(Site, Device) ->
    kill(thief),
    boot(Site, thief),
    guests:fails(not_admitted, "revoked", call_thief(Site, Device)),
    ?assertNot(lists:member(harness:key(thief), test_ca:revoked_keys(thief))),
    ?assertEqual([], guests:notes(thief)).

call_thief(Site, Device) ->
    guests:call(Device, hub(Site, thief), report, [], ?PATIENCE).

%%% What the operator does

deploy(Config) ->
    Ports = maps:from_list([{Name, harness:free_port()} || Name <- [thief | ?NODES]]),
    #{ca := Ca} = Site = #{folder => harness:scratch(Config), ca => test_ca:new_ca(Config), ports => Ports},
    ok = file:make_dir(path(Site, "cwd")),
    issue_hub_line(Site),
    Issue = fun(Name, Terms) -> ca(Ca, ["issue", "--expires", lifetime(), "--out", path(Site, Name) | Terms]) end,
    Issue(?OLD, ["--name", "old@*"]),
    [Issue(Device, ["--guest", "--meta", "role=sensor"]) || Device <- ?DEVICES],
    job(Site),
    Case = self(),
    spawn_link(fun() -> repeat_job(Site, monitor(process, Case)) end),
    [boot(Site, Name) || Name <- ?NODES ++ ?DEVICES],
    ?assertEqual(["0.2.0", new, new, new], lists:map(fun released:running/1, ?NODES)),
    [serve(Replica) || Replica <- ?REPLICAS],
    join(),
    [work(Site, Name) || Name <- ?NODES ++ ?DEVICES],
    [await_answers(Site, Name) || Name <- ?NODES ++ ?DEVICES],
    Site.

job(#{ca := Ca} = Site) ->
    ca(Ca, ["renew"]),
    ca(Ca, ["bundle", "--out", path(Site, "bundle.pem")]),
    {ok, Bundle} = file:read_file(path(Site, "bundle.pem")),
    kubelet:project(path(Site, "trust"), [{"bundle.pem", Bundle}]).

repeat_job(Site, Case) ->
    receive
        {'DOWN', Case, process, _, _} -> ok
    after ?JOB_EVERY ->
        job(Site),
        repeat_job(Site, Case)
    end.

issue_hub_line(#{ca := Ca} = Site) ->
    ca(Ca, ["issue", "--name", "app*@*", "--meta", "role=hub", "--expires", lifetime(), "--out", path(Site, "issued")]),
    {ok, Line} = file:read_file(path(Site, "issued")),
    kubelet:project(path(Site, "secret"), [{"identity", Line}], #{mode => 8#440}).

%% The revocation is given to no node. The job's next bundle carries it.
revoke(#{ca := Ca}, LineFile) ->
    ca(Ca, ["revoke", LineFile]).

lifetime() -> lists:concat([?LIFETIME_SECONDS, "s"]).

path(#{folder := Folder}, Name) -> filename:join(Folder, lists:concat([Name])).

%%% The VMs

%% Every VM runs in one empty folder, which shows at the end that none has written a default key folder.
boot(#{ports := Ports} = Site, Name) ->
    Naming = ["-name", atom_to_list(Name), "-proto_dist", "barrel_quic", "-setcookie", "test", "-start_epmd", "false",
              "-epmd_module", "barrel_quic_epmd"],
    Env = [{"BARREL_QUIC_LISTEN_ADDRESS", "127.0.0.1"} | variables(Site, Name)],
    Peer = case lists:member(Name, ?NODES) of
               true ->
                   Port = {"BARREL_QUIC_LISTEN_PORT", integer_to_list(maps:get(Name, Ports))},
                   harness:without_folder(Name, Naming, [Port | Env], path(Site, "cwd"));
               false ->
                   harness:without_folder(Name, [], Env, path(Site, "cwd"))
           end,
    put({peer, Name}, Peer),
    guests:new_log(Name),
    [harness:point(Name, Other, maps:get(Other, Ports)) || lists:member(Name, ?NODES), Other <- ?NODES -- [Name]],
    [serve_as_thief(maps:get(thief, Ports)) || Name =:= thief].

variables(Site, ?OLD) ->
    [{"BARREL_QUIC_AUTH_IDENTITY_FILE", path(Site, ?OLD)} | maps:get(env, released:node_options("0.2.0"))];
variables(Site, thief) ->
    [{"BARREL_QUIC_AUTH_IDENTITY_FILE", path(Site, thief)}, {"BARREL_QUIC_AUTH_BUNDLE_FILE", path(Site, "stale.pem")}];
variables(Site, Name) ->
    case lists:member(Name, ?REPLICAS) of
        true ->
            [{"BARREL_QUIC_AUTH_IDENTITY_FILE", path(Site, "secret/identity")},
             {"BARREL_QUIC_AUTH_BUNDLE_FILE", path(Site, "trust/bundle.pem")}];
        false ->
            {ok, Line} = file:read_file(path(Site, Name)),
            [{"BARREL_QUIC_AUTH_IDENTITY", binary_to_list(Line)}
             | [{"BARREL_QUIC_AUTH_KEY_DIR", path(Site, "keys")} || Name =:= with_folder]]
    end.

kill(Name) ->
    Monitor = monitor(process, erase({peer, Name})),
    harness:signal("KILL", on(Name, os, getpid, [])),
    receive {'DOWN', Monitor, process, _, _} -> ok end.

join() ->
    [?assertEqual(pong, harness:ping(From, To)) || From <- ?NODES, To <- ?NODES, From < To].

hub(#{ports := Ports}, Name) -> {{role, hub}, {"127.0.0.1", maps:get(Name, Ports)}}.
hubs(Site) -> [hub(Site, Replica) || Replica <- ?REPLICAS].

%% A hub calls the device back before it answers, so each call rests on the roles of both ends.
serve(Replica) ->
    guests:expose(Replica, report, fun(Device, []) ->
        {ok, HubKey} = barrel_quic_rpc:call(Device, command, [], ?PATIENCE),
        HubKey
    end, #{roles => [sensor]}).

serve_as_thief(Port) ->
    Key = harness:key(thief),
    guests:expose(thief, report, fun(_Device, []) -> guests:note(called), Key end, #{roles => [sensor]}),
    {ok, Port} = on(thief, barrel_quic_rpc, listen, [Port]).

%%% Calls in flight

%% Keeps one slow call in flight from this VM to each of its targets, and notes each outcome.
work(Site, Name) ->
    case lists:member(Name, ?NODES) of
        true ->
            Call = fun(Node) -> try {ok, erpc:call(Node, timer, sleep, [200])} catch _:Why -> {error, Why} end end,
            keep_calling(Name, targets(Site, Name), Call);
        false ->
            guests:expose(Name, command, fun(#{key := Key}, []) -> timer:sleep(200), Key end, #{roles => [hub]}),
            keep_calling(Name, targets(Site, Name), fun(Hub) -> barrel_quic_rpc:call(Hub, report, [], ?PATIENCE) end)
    end.

targets(Site, Name) ->
    case lists:member(Name, ?NODES) of
        true -> ?NODES -- [Name];
        false -> hubs(Site)
    end.

keep_calling(Name, Targets, Call) ->
    on(Name, fun() -> [spawn(fun() -> call_forever(Target, Call) end) || Target <- Targets], ok end).

call_forever(Target, Call) ->
    Outcome = Call(Target),
    guests:note({Target, Outcome}),
    case Outcome of
        {ok, _} -> ok;
        {error, _} -> timer:sleep(1000)
    end,
    call_forever(Target, Call).

outcomes(Name) -> guests:notes(Name).
failures(Name) -> [Failure || {_, {error, _}} = Failure <- outcomes(Name)].

%% Waits until a call to each target has ended, from now on, in a way that passes `Check'.
await_outcomes(Name, Targets, Check) ->
    Earlier = length(outcomes(Name)),
    eventually(fun() ->
        Latest = maps:from_list(lists:nthtail(Earlier, outcomes(Name))),
        Missing = [Target || Target <- Targets,
                             not (is_map_key(Target, Latest) andalso Check(map_get(Target, Latest)))],
        [timer:sleep(100) || Missing =/= []],
        ?assertEqual([], Missing, {Name, Latest})
    end, ?PATIENCE).

await_answers(Site, Name) ->
    await_outcomes(Name, targets(Site, Name), fun({Tag, _}) -> Tag =:= ok end).

%% Each replica refuses the device because it is revoked, and has no link to it.
await_refusals(Site, Device) ->
    Key = harness:key(Device),
    await_outcomes(Device, hubs(Site), fun({error, {not_admitted, Text}}) -> string:find(Text, "revoked") =/= nomatch;
                                          (_) -> false
                                       end),
    [begin
         harness:logged(Replica, #{what => refused, reason => revoked, refused_by => local}),
         ?assertEqual([], [Link || #{key := Other} = Link <- on(Replica, barrel_quic, guests, []), Other =:= Key])
     end || Replica <- ?REPLICAS].

%% While a fun runs, no call of these VMs fails, and each of their links stays the same link.
undisturbed(Site, Names, Meanwhile) ->
    [await_answers(Site, Name) || Name <- Names],
    State = fun() -> [{Name, failures(Name), link_ids(Name)} || Name <- Names] end,
    Before = State(),
    harness:stay_up(?NODES, Meanwhile),
    [await_answers(Site, Name) || Name <- Names],
    ?assertEqual(Before, State()).

%% `harness:stay_up/2' checks the links of the nodes.
link_ids(Name) ->
    lists:sort([Id || lists:member(Name, ?DEVICES), #{link := Id} <- on(Name, barrel_quic, guests, [])]).

await_keys(Device, Keys) ->
    eventually(fun() ->
        ?assertEqual(Keys, lists:usort([Key || #{key := Key} <- on(Device, barrel_quic, guests, [])]))
    end, ?PATIENCE).

%% Waits until every link of the nodes and of two devices rests on a later certificate, at both of its ends.
await_renewal() ->
    Before = expiries(),
    eventually(fun() ->
        timer:sleep(200),
        Now = expiries(),
        ?assertEqual([], [Link || {Link, Expiry} <- maps:to_list(Before), maps:get(Link, Now, 0) =< Expiry])
    end, ?PATIENCE).

expiries() ->
    Devices = [steady, with_folder],
    Keys = lists:map(fun harness:key/1, Devices),
    Dist = [{{At, Node}, Expiry} || At <- ?NODES,
                                    #{node := Node, expires_at := Expiry} <- on(At, barrel_quic, peers, [])],
    Guest = [{{At, Id}, Expiry} || At <- ?REPLICAS ++ Devices,
                                   #{link := Id, key := Key, expires_at := Expiry} <- on(At, barrel_quic, guests, []),
                                   lists:member(At, Devices) orelse lists:member(Key, Keys)],
    ?assertEqual({12, 12}, {length(Dist), length(Guest)}, Dist ++ Guest),
    ?assertEqual([], [Link || {Link, undefined} <- Dist ++ Guest]),
    maps:from_list(Dist ++ Guest).

seconds_left(Name) ->
    #{certificate_expires_in_s := Seconds} = on(Name, barrel_quic, metrics, []),
    Seconds.
