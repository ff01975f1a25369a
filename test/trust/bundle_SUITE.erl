%% The trust bundle on nodes of a cluster, and what a VM keeps when distribution starts and stops.
-module(bundle_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [on/2, on/4, ping/2, refused_both/4, says/3, eventually/1]).
-import(test_ca, [ca/2, issue/2, bundle/2, node_id/1]).

suite() -> [{timetrap, {minutes, 2}}].

all() ->
    [a_bundle_that_cannot_be_used_stops_the_start, a_bad_bundle_is_named_and_closes_no_link,
     a_revocation_in_the_bundle_holds_at_once_and_for_good, a_peer_is_judged_by_its_newest_certificate_and_is_handed_it,
     a_lesser_role_in_the_bundle_ends_a_link, a_vm_keeps_its_statements_when_distribution_starts_and_stops,
     a_guests_key_is_not_trusted_as_a_nodes_own, advice_about_expiry_fits_the_identity].

init_per_testcase(_Case, Config) ->
    Ca = test_ca:new_ca(Config),
    [{ca, Ca}, {bundle, bundle(Ca, filename:join(harness:scratch(Config), "bundle.pem"))} | Config].

end_per_testcase(_Case, _Config) ->
    ok.

setting(Config) -> {proplists:get_value(ca, Config), proplists:get_value(bundle, Config)}.

line(Ca, Role) -> issue(Ca, ["--name", "*", "--meta", "role=" ++ Role, "--expires", "99d"]).

with(Line) -> with(Line, #{}).
with(Line, Options) -> #{options => Options#{auth_identity => Line, auth_trust_mode => ca}}.

start(Line, Variables, Expression) ->
    harness:erl(["-name", "a@127.0.0.1"], Expression, [{env, [{"BARREL_QUIC_AUTH_IDENTITY", Line} | Variables]}]).

a_bundle_that_cannot_be_used_stops_the_start(Config) ->
    {Ca, File} = setting(Config),
    Line = line(Ca, "app"),
    Start = fun(Path) -> start(Line, [{"BARREL_QUIC_AUTH_BUNDLE_FILE", Path}], "io:put_chars(\"started\")") end,
    says(0, "started", Start("\"" ++ File ++ "\" ")),
    says(1, "No such file", Start(File ++ ".missing")),
    says(1, "not a regular file", Start(filename:dirname(File))),
    says(1, "cut short", Start(harness:write(File ++ ".cut", binary:part(read(File), 0, 60)))),
    says(1, "unknown_ca", Start(bundle(test_ca:new_ca(Config), File ++ ".foreign"))),
    says(1, "belongs in auth_identity_file", Start(harness:write(File ++ ".line", Line))),
    says(1, "no_ca", harness:erl(["-name", "a@127.0.0.1"], "ok",
                                 [{env, [{"BARREL_QUIC_AUTH_KEY_DIR", harness:scratch(Config)},
                                         {"BARREL_QUIC_AUTH_BUNDLE_FILE", File}]}])).

a_bad_bundle_is_named_and_closes_no_link(Config) ->
    {Ca, File} = setting(Config),
    Replica = with(line(Ca, "app"), #{auth_bundle_file => File}),
    {_, [A, B]} = harness:cluster([Replica, Replica], #{connect => true}),
    Whole = read(bundle(Ca, File)),
    harness:stays_up(A, B, fun() ->
        harness:write(File, binary:part(Whole, 0, 200)),
        harness:warned(A, File ++ ": the trust bundle is cut short"),
        ok = file:delete(File),
        ?assertMatch({error, {file_error, _}}, on(A, barrel_quic, reload, [])),
        bundle(test_ca:new_ca(Config), File),
        ?assertMatch({error, {unknown_ca, _}}, on(A, barrel_quic, reload, [])),
        harness:write(File, Whole),
        ok = on(A, barrel_quic, reload, [])
    end).

a_revocation_in_the_bundle_holds_at_once_and_for_good(Config) ->
    {Ca, File} = setting(Config),
    [Line, Stolen, Later] = [line(Ca, "app") || _ <- [1, 2, 3]],
    {Cluster, [A, Thief]} = harness:cluster([with(Line, #{auth_bundle_file => File}), with(Stolen)]),
    pong = ping(Thief, A),
    Old = read(bundle(Ca, File)),
    ca(Ca, ["revoke", Stolen]),
    New = read(bundle(Ca, File)),
    harness:refused(A, Thief, revoked, local),
    harness:write(File, Old),
    harness:warned(A, "is older than a bundle that this node has read before"),
    refused_both(Thief, A, A, revoked),
    %% This node's line is older than the revocation, and the node has heard from nobody.
    Fresh = harness:add(Cluster, with(Later, #{auth_bundle_file => harness:write(File ++ ".new", New)})),
    refused_both(Thief, Fresh, Fresh, revoked).

a_peer_is_judged_by_its_newest_certificate_and_is_handed_it(Config) ->
    {Ca, File} = setting(Config),
    Expired = issue(Ca, ["--name", "*", "--expires", "1s"]),
    {_, [Hub, Plain, Sleeper]} =
        harness:cluster([with(line(Ca, "app"), #{auth_bundle_file => File}), with(line(Ca, "app")), with(Expired)],
                        #{connect_all => false}),
    test_ca:await_expiry(Ca, Expired),
    [refused_both(Sleeper, At, At, expired) || At <- [Hub, Plain]],
    ca(Ca, ["rotate", "--grace", "1d"]),
    ca(Ca, ["renew", node_id(Expired), "--expires", "9d"]),
    bundle(Ca, File),
    ok = on(Hub, barrel_quic, reload, []),
    ?assertEqual(pong, ping(Sleeper, Hub)),
    eventually(fun() -> maps:get(certificate_expires_in_s, on(Sleeper, barrel_quic, metrics, [])) > 8 * 86400 end),
    %% This node has no bundle, and learns of the rotation from the sleeper's credentials.
    ?assertEqual(pong, ping(Sleeper, Plain)).

a_lesser_role_in_the_bundle_ends_a_link(Config) ->
    {Ca, File} = setting(Config),
    Admin = line(Ca, "admin"),
    {_, [A, B]} = harness:cluster([with(line(Ca, "admin"), #{auth_bundle_file => File, allowed_roles => [admin]}),
                                   with(Admin)], #{connect => true}),
    ca(Ca, ["sign", node_id(Admin), "--name", "*", "--meta", "role=viewer", "--expires", "1d"]),
    bundle(Ca, File),
    harness:refused(A, B, role_not_allowed, local),
    refused_both(B, A, A, role_not_allowed).

a_vm_keeps_its_statements_when_distribution_starts_and_stops(Config) ->
    {Ca, _} = setting(Config),
    [Line | Others] = [line(Ca, "app") || _ <- [1, 2, 3]],
    [First, Second] = [ca(Ca, ["revoke", Other]) || Other <- Others],
    Endorsement = ca(Ca, ["rotate", "--grace", "1d"]),
    {_, On} = harness:unnamed(Config, ["-kernel", "logger_level", "error"]),
    On(fun() ->
        os:unsetenv("BARREL_QUIC_AUTH_KEY_DIR"),
        os:putenv("BARREL_QUIC_AUTH_IDENTITY", Line),
        {ok, _} = barrel_quic_rpc:listen(0),
        ok = barrel_quic:revoke(First),
        OldCa = current_ca(),
        ok = barrel_quic:rotate_ca(Endorsement),
        NewCa = current_ca(),
        ?assertNotEqual(OldCa, NewCa),
        {ok, _} = net_kernel:start(['a@127.0.0.1', longnames]),
        ?assertEqual({1, NewCa}, {length(barrel_quic:revocations()), current_ca()}),
        ok = barrel_quic:revoke(Second),
        ok = net_kernel:stop(),
        ?assertEqual({2, NewCa}, {length(barrel_quic:revocations()), current_ca()}),
        {ok, _} = net_kernel:start(['a@127.0.0.1', longnames]),
        ?assertEqual({2, NewCa}, {length(barrel_quic:revocations()), current_ca()})
    end).

current_ca() ->
    {ok, #{ca := Ca}} = barrel_quic_node:in_scope(fun barrel_quic_nif_compat:authority/1),
    Ca.

a_guests_key_is_not_trusted_as_a_nodes_own(Config) ->
    {Ca, _} = setting(Config),
    Device = with(issue(Ca, ["--guest", "--meta", "role=sensor", "--expires", "1d"])),
    {_, [Visible, Hidden]} = harness:cluster([Device, Device#{args => ["-hidden"]}]),
    ?assertEqual(pang, ping(Hidden, Visible)),
    harness:refused(Visible, Hidden, bad_certificate, local),
    {ok, Signed} = on(Hidden, barrel_quic, sign, [reboot]),
    ?assertMatch({error, {bad_certificate, _}}, on(Visible, barrel_quic, verify, [Signed])).

advice_about_expiry_fits_the_identity(Config) ->
    {Ca, File} = setting(Config),
    Line = issue(Ca, ["--name", "*", "--expires", "1s"]),
    test_ca:await_expiry(Ca, Line),
    {0, Alone} = start(Line, [], "logger_std_h:filesync(default)"),
    {0, WithBundle} = start(Line, [{"BARREL_QUIC_AUTH_BUNDLE_FILE", File}], "logger_std_h:filesync(default)"),
    harness:contains("`barrel-quic ca renew LINE`", Alone),
    harness:contains("check that the new bundle reaches this node", WithBundle),
    ?assertEqual(nomatch, string:find([Alone, WithBundle], "node.cert")).

read(File) ->
    {ok, Bytes} = file:read_file(File),
    Bytes.
