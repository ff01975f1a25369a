%% The CA's statements and renewed certificates on guest links, and dialling by role.
-module(statements_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [on/2, on/4, eventually/1]).
-import(guests, [call/4, fails/2, fails/3]).
-import(test_ca, [ca/2, issue/2, bundle/2, node_id/1]).

suite() -> [{timetrap, {minutes, 2}}].

all() ->
    [a_dial_by_role_takes_any_key_with_that_role, a_dial_by_role_sends_nothing_to_any_other_host,
     a_dial_by_role_goes_on_to_the_next_address, a_link_by_role_follows_the_hosts_certificate,
     a_dial_by_key_warns_of_an_expired_host, a_revocation_reaches_devices_and_the_cluster_behind_them,
     a_device_that_slept_is_handed_its_certificate, a_lesser_role_ends_a_guests_right,
     revoke_tells_of_a_guest_link_that_stays_up, a_members_key_has_a_limit_of_links,
     the_built_in_handler_takes_any_bytes_and_is_not_counted].

init_per_testcase(_Case, Config) ->
    Ca = test_ca:new_ca(Config),
    {Cluster, []} = harness:cluster(0, #{connect_all => false}),
    [{setting, {Cluster, Ca, bundle(Ca, filename:join(harness:scratch(Config), "bundle.pem"))}} | Config].

end_per_testcase(_Case, _Config) ->
    ok.

setting(Config) -> proplists:get_value(setting, Config).

hub_line(Ca) -> hub_line(Ca, "hub", "99d").
hub_line(Ca, Role, Life) -> issue(Ca, ["--name", "*", "--meta", "role=" ++ Role, "--expires", Life]).

device_line(Ca) -> device_line(Ca, "99d").
device_line(Ca, Life) -> issue(Ca, ["--guest", "--meta", "role=sensor", "--expires", Life]).

hub(Cluster, Line) -> hub(Cluster, Line, #{}).

hub(Cluster, Line, Options) ->
    Hub = harness:add(Cluster, #{options => Options#{auth_identity => Line, auth_trust_mode => ca}}),
    guests:new_log(Hub),
    guests:expose(Hub, report, fun(Caller, _) -> guests:note(Caller), atom_to_binary(node()) end, #{roles => [sensor]}),
    Hub.

device(Cluster, Line) ->
    Device = harness:guest(Cluster, #{options => #{auth_identity => Line}}),
    guests:expose(Device, upgrade, fun(_, _) -> ok end, #{roles => [hub]}),
    Device.

address(Hub) -> {{127, 0, 0, 1}, harness:port(Hub)}.
by_role(Hub) -> {{role, hub}, address(Hub)}.
by_key(Hub) -> {harness:key(Hub), address(Hub)}.

reports(Device, Peer, Hub) -> ?assertEqual({ok, atom_to_binary(Hub)}, call(Device, Peer, report, 1)).

links(At) -> [Link || #{link := Link} <- on(At, barrel_quic, guests, [])].

publish(Ca, File, Hub) ->
    bundle(Ca, File),
    ok = on(Hub, barrel_quic, reload, []).

a_dial_by_role_takes_any_key_with_that_role(Config) ->
    {Cluster, Ca, _} = setting(Config),
    {[A, B], Device} = {[hub(Cluster, hub_line(Ca)) || _ <- [1, 2]], device(Cluster, device_line(Ca))},
    Peers = [{{role, Role}, address(A)} || Role <- [hub, <<"hub">>, "hub"], _ <- lists:seq(1, 20)],
    Answers = on(Device, fun() ->
        Calls = [erpc:send_request(node(), barrel_quic_rpc, call, [Peer, report, 1]) || Peer <- Peers],
        lists:map(fun erpc:receive_response/1, Calls)
    end),
    ?assertEqual({[{ok, atom_to_binary(A)}], 1}, {lists:usort(Answers), length(links(Device))}),
    reports(Device, harness:key(A), A),
    ?assertEqual({ok, ok}, call(A, hd(guests:notes(A)), upgrade, 1)),
    reports(Device, by_role(B), B),
    %% A hub with a new key takes over the first one's address.
    {{_, Port} = Address, Processes} = {address(A), fun() -> on(Device, barrel_quic_guest_table, all, [process]) end},
    [barrel_quic_cluster:stop_node(Cluster, Hub) || Hub <- [A, B]],
    eventually(fun() -> ?assertEqual([], Processes()) end),
    Successor = hub(Cluster, hub_line(Ca), #{listen_port => Port}),
    reports(Device, {{role, hub}, Address}, Successor).

a_dial_by_role_sends_nothing_to_any_other_host(Config) ->
    {Cluster, Ca, _} = setting(Config),
    [Revoked, Expired] = [hub_line(Ca), hub_line(Ca, "hub", "1s")],
    Hosts = [{hub(Cluster, Line), Words}
             || {Line, Words} <- [{hub_line(Ca, "worker", "1d"), "has the role \"worker\""}, {Revoked, "revoked"},
                                  {Expired, "expired"}, {hub_line(test_ca:new_ca(Config)), "bad_certificate"}]],
    ca(Ca, ["revoke", Revoked]),
    {Device, Uncertified} = {device(Cluster, device_line(Ca)), harness:add(Cluster, #{})},
    ok = on(Uncertified, barrel_quic, grant, [harness:key(Device), [report]]),
    test_ca:await_expiry(Ca, Expired),
    %% The host of another CA would refuse the device first, so it is given a grant too.
    [ok = on(Host, barrel_quic, grant, [harness:key(Device), [report]]) || {Host, _} <- Hosts],
    [fails(not_admitted, Words, call(Device, by_role(Host), report, 1))
     || {Host, Words} <- [{Uncertified, "no_certificate"} | Hosts]],
    ?assertEqual([], lists:append([guests:notes(Host) || {Host, _} <- Hosts])),
    fails(no_ca, call(harness:guest(Cluster, #{}), by_role(Uncertified), report, 1)),
    [fails(bad_peer, call(Device, {{role, Role}, address(Uncertified)}, report, 1)) || Role <- [nil, "", 7.0]].

a_dial_by_role_goes_on_to_the_next_address(Config) ->
    {Cluster, Ca, _} = setting(Config),
    Stolen = hub_line(Ca),
    [Bad, Good] = [hub(Cluster, Line) || Line <- [Stolen, hub_line(Ca)]],
    ca(Ca, ["revoke", Stolen]),
    Device = device(Cluster, device_line(Ca)),
    ?assertMatch({ok, _},
                 on(Device, barrel_quic_guest_dial, dial, [{role, <<"hub">>}, [address(Bad), address(Good)]])).

a_link_by_role_follows_the_hosts_certificate(Config) ->
    {Cluster, Ca, File} = setting(Config),
    Line = hub_line(Ca),
    {Hub, Device} = {hub(Cluster, Line, #{auth_bundle_file => File}), device(Cluster, device_line(Ca))},
    reports(Device, by_role(Hub), Hub),
    [#{link := Link, expires_at := First}] = on(Device, barrel_quic, guests, []),
    guests:new_log(Device),
    guests:subscribe(Device),
    ca(Ca, ["renew", "--expires", "200d"]),
    publish(Ca, File, Hub),
    eventually(fun() ->
        [#{link := Link, expires_at := Later}] = on(Device, barrel_quic, guests, []),
        Later > First
    end),
    ca(Ca, ["sign", node_id(Line), "--name", "*", "--meta", "role=worker", "--expires", "1d"]),
    publish(Ca, File, Hub),
    ?assertMatch(#{link := Link, reason := role_not_allowed}, guests:event(Device, guest_down)),
    fails(not_admitted, "role_not_allowed", call(Device, by_role(Hub), report, 1)).

a_dial_by_key_warns_of_an_expired_host(Config) ->
    {Cluster, Ca, _} = setting(Config),
    Line = hub_line(Ca, "hub", "1s"),
    {Hub, Device} = {hub(Cluster, Line), device(Cluster, device_line(Ca))},
    test_ca:await_expiry(Ca, Line),
    reports(Device, by_key(Hub), Hub),
    harness:contains("has expired", harness:warned(Device, node_id(Line))),
    fails(no_such_name, call(Hub, harness:key(Device), upgrade, 1)).

a_revocation_reaches_devices_and_the_cluster_behind_them(Config) ->
    {Cluster, Ca, _} = setting(Config),
    Stolen = hub_line(Ca),
    [Good, Bad, Far, Behind] = [hub(Cluster, Line) || Line <- [hub_line(Ca), Stolen, hub_line(Ca), hub_line(Ca)]],
    [Linked, Late] = [device(Cluster, device_line(Ca)) || _ <- [1, 2]],
    pong = harness:ping(Far, Behind),
    [reports(Linked, by_key(Hub), Hub) || Hub <- [Good, Bad, Far]],
    ?assertEqual({ok, ok}, call(Bad, harness:key(Linked), upgrade, 1)),
    ok = on(Good, barrel_quic, revoke, [ca(Ca, ["revoke", Stolen])]),
    guests:await_links(Linked, 2),
    reports(Late, by_role(Good), Good),
    [eventually(fun() -> test_ca:revoked_keys(At) =:= [harness:key(Bad)] end) || At <- [Linked, Late, Far, Behind]],
    [fails(not_admitted, "revoked", call(At, Peer, report, 1)) || At <- [Linked, Late],
                                                                   Peer <- [by_key(Bad), by_role(Bad)]],
    %% A revocation that is given to a VM without distribution spreads too.
    ok = on(Late, barrel_quic, revoke, [ca(Ca, ["revoke", hub_line(Ca)])]),
    eventually(fun() -> length(test_ca:revoked_keys(Behind)) =:= 2 end).

a_device_that_slept_is_handed_its_certificate(Config) ->
    {Cluster, Ca, File} = setting(Config),
    Line = device_line(Ca, "1s"),
    [Hub, Plain] = [hub(Cluster, hub_line(Ca), Options) || Options <- [#{auth_bundle_file => File}, #{}]],
    Device = device(Cluster, Line),
    test_ca:await_expiry(Ca, Line),
    [fails(not_admitted, "expired", call(Device, by_role(At), report, 1)) || At <- [Hub, Plain]],
    ca(Ca, ["rotate", "--grace", "1d"]),
    ca(Ca, ["renew"]),
    ca(Ca, ["renew", node_id(Line), "--expires", "9d"]),
    publish(Ca, File, Hub),
    reports(Device, by_role(Hub), Hub),
    eventually(fun() -> maps:get(certificate_expires_in_s, on(Device, barrel_quic, metrics, [])) > 8 * 86400 end),
    reports(Device, by_role(Plain), Plain).

a_lesser_role_ends_a_guests_right(Config) ->
    {Cluster, Ca, File} = setting(Config),
    Line = device_line(Ca),
    {Hub, Device} = {hub(Cluster, hub_line(Ca), #{auth_bundle_file => File}), device(Cluster, Line)},
    reports(Device, by_role(Hub), Hub),
    ca(Ca, ["sign", node_id(Line), "--guest", "--meta", "role=viewer", "--expires", "1d"]),
    publish(Ca, File, Hub),
    guests:await_links(Device, 0),
    fails(not_admitted, call(Device, by_role(Hub), report, 1)),
    harness:contains("viewer", harness:logged(Hub, #{what => refused, reason => not_admitted})).

revoke_tells_of_a_guest_link_that_stays_up(Config) ->
    {Cluster, Ca, _} = setting(Config),
    Stale = harness:scratch(Config),
    {0, _} = harness:run("cp", ["-r", Ca ++ "/.", Stale], []),
    Effective = ca(Ca, ["revoke", device_line(Ca)]),
    ca(Ca, ["rotate", "--grace", "1d"]),
    {Standalone, Device} = {harness:guest(Cluster, #{options => #{auth_identity => hub_line(Ca)}}),
                            harness:guest(Cluster, #{options => #{auth_identity => device_line(Ca)}})},
    Hub = hub(Cluster, hub_line(Ca)),
    guests:expose(Standalone, report, fun(_, _) -> ok end, #{roles => [sensor]}),
    {ok, Port} = on(Standalone, barrel_quic_rpc, listen, [0]),
    Key = harness:write(filename:join(Stale, "device.pub"), harness:key(Device)),
    ByOldCa = ca(Stale, ["revoke", Key]),
    [begin
         {ok, _} = call(Device, {{role, hub}, {{127, 0, 0, 1}, At}}, report, 1),
         fails(superseded, "stays in", on(Host, barrel_quic, revoke, [ByOldCa])),
         ok = on(Host, barrel_quic, revoke, [Effective])
     end || {Host, At} <- [{Hub, harness:port(Hub)}, {Standalone, Port}]].

a_members_key_has_a_limit_of_links(Config) ->
    {Cluster, Ca, _} = setting(Config),
    Line = hub_line(Ca),
    Hub = hub(Cluster, hub_line(Ca), #{listen_address => {0, 0, 0, 0}}),
    [First, Second] = [hub(Cluster, Line) || _ <- [1, 2]],
    Copy = harness:guest(Cluster, #{options => #{auth_identity => Line}}),
    Dial = fun(Range) ->
        [on(Copy, barrel_quic_rpc, ping, [{harness:key(Hub), {{127, 0, 0, N}, harness:port(Hub)}}]) || N <- Range]
    end,
    pong = harness:ping(First, Hub),
    Dial(lists:seq(1, 20)),
    guests:await_links(Hub, 16),
    harness:logged(Hub, #{what => refused, reason => too_many_guests}),
    pong = harness:ping(Second, Hub),
    Dial(lists:seq(21, 25)),
    guests:await_links(Hub, 17).

the_built_in_handler_takes_any_bytes_and_is_not_counted(Config) ->
    {Cluster, Ca, _} = setting(Config),
    {Hub, Device} = {hub(Cluster, hub_line(Ca)), device(Cluster, device_line(Ca))},
    Peer = by_role(Hub),
    Ask = fun(Term) ->
        Request = {request, call, <<"$statements">>, term_to_binary(Term), <<0:64>>, 1 bsl 20},
        {ok, Answer} = on(Device, barrel_quic_route, request, [Peer, Request, 5000]),
        binary_to_term(Answer)
    end,
    [?assertEqual(<<>>, Ask(Junk)) || Junk <- [<<>>, [1], <<0:568>>, <<0:576, "no document">>]],
    ?assertMatch(<<_:72/binary>>, Ask(<<0:576>>)),
    fails(bad_name, on(Hub, barrel_quic_rpc, expose, ['$statements', fun(_, _) -> ok end])),
    #{guests := #{requests := Counts}} = on(Hub, barrel_quic, metrics, []),
    ?assertEqual(0, lists:sum(maps:values(Counts))).
