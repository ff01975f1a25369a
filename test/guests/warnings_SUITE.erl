%% What the log says to the operator of a hub or a device.
-module(warnings_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [on/4, warned/2, contains/2]).
-import(guests, [expose/3, expose/4, call/4, fails/2]).

-define(OPEN, "admits to distribution by the cookie alone").

suite() -> [{timetrap, {minutes, 2}}].

all() ->
    [a_vm_without_distribution_warns_of_its_expiry, a_vm_without_distribution_checks_each_new_certificate,
     an_unreadable_grant_is_logged_with_what_still_holds, advice_on_certificates_fits_lines_folders_and_bundles,
     an_open_hub_is_warned_once_at_a_grant_or_a_role, a_hub_is_warned_when_its_options_open_it,
     a_hub_is_warned_when_distribution_starts, a_hub_on_another_carrier_is_warned_when_it_listens,
     a_grant_from_the_command_is_noticed_at_the_first_guest, a_node_that_no_stranger_can_enter_is_not_warned,
     a_node_that_dials_a_host_by_role_is_not_warned, a_hub_with_a_second_carrier_is_warned].

echo(_Caller, Args) -> Args.

warnings(Node, Words) ->
    [Text || {#{what := warning}, Text} <- harness:logs(Node), string:find(Text, Words) =/= nomatch].

%%% A VM's own certificate

issue(Ca, File, Expires) ->
    test_ca:ca(Ca, ["issue", "--guest", "--meta", "role=sensor", "--expires", Expires, "--out", File]).

%% The VM is started first, so that the certificate is still young when the carrier starts.
a_vm_without_distribution_warns_of_its_expiry(Config) ->
    {Ca, File} = {test_ca:new_ca(Config), filename:join(harness:scratch(Config), "line")},
    {Cluster, []} = harness:cluster(0),
    [WithLine, WithFolder] = Devices = [harness:guest(Cluster, #{}) || _ <- [line, folder]],
    true = on(WithLine, os, putenv, ["BARREL_QUIC_AUTH_IDENTITY_FILE", File]),
    issue(Ca, File, "9s"),
    {ok, _} = file:copy(filename:join(Ca, "ca.pub"), test_ca:file(WithFolder, "ca.pub")),
    test_ca:ca(Ca, ["sign", test_ca:file(WithFolder, "node.pub"), "--guest", "--expires", "9s",
                    "--out", test_ca:file(WithFolder, "node.cert")]),
    [{ok, _} = on(Device, barrel_quic_rpc, listen, [0]) || Device <- Devices],
    [warned(Device, Words) || Words <- ["expires at", "expired"], Device <- Devices].

a_vm_without_distribution_checks_each_new_certificate(Config) ->
    {Ca, File} = {test_ca:new_ca(Config), filename:join(harness:scratch(Config), "line")},
    {Cluster, []} = harness:cluster(0),
    issue(Ca, File, "99d"),
    Device = harness:guest(Cluster, #{options => #{auth_identity_file => File}}),
    {ok, _} = on(Device, barrel_quic_rpc, listen, [0]),
    ?assertEqual([], warnings(Device, "expire")),
    issue(Ca, File, "3s"),
    warned(Device, "expired").

an_unreadable_grant_is_logged_with_what_still_holds(_) ->
    {_, Hub, Device, Peer} = guests:hub_and_device([echo]),
    expose(Hub, echo, fun echo/2),
    {ok, 1} = call(Device, Peer, echo, 1),
    [#{file := File}] = on(Hub, barrel_quic, grants, []),
    %% Not even root can read a link that leads to itself.
    ok = file:make_symlink(File, <<File/binary, ".new">>),
    ok = file:rename(<<File/binary, ".new">>, File),
    contains(filename:basename(File), warned(Hub, "a guest that is linked keeps the rights that it had")),
    ?assertEqual({{ok, 2}, []}, {call(Device, Peer, echo, 2), warnings(Hub, "admits no guest")}),
    ok = file:delete(File),
    guests:await_links(Hub, 0),
    fails(not_admitted, call(Device, Peer, echo, 3)).

advice_on_certificates_fits_lines_folders_and_bundles(_) ->
    ForGuest = fun(Reason) -> barrel_quic_nif:guest_advice(atom_to_binary(Reason)) end,
    [begin
         [contains(Word, Advice(Reason)) || Word <- Words],
         ?assertEqual(nomatch, string:find(Advice(Reason), "node.cert"))
     end || Advice <- [fun barrel_quic:format_error/1, ForGuest],
            {Reason, Words} <- [{expired, ["ca renew", "ca bundle", "line"]}, {no_certificate, ["ca issue", "ca sign"]},
                                {bad_certificate, ["ca bundle", "ca issue", "ca sign"]}, {role_not_allowed, ["role"]}]],
    contains("dial by role", ForGuest(role_not_allowed)).

%%% A hub whose distribution only the cookie guards

grant(Hub, Number) -> ok = on(Hub, barrel_quic, grant, [harness:sound_key(Number), [echo]]).

trust_new_ca(Config, Node) -> test_ca:trust(test_ca:new_ca(Config), Node).

%% Waits until the node has made the checks that follow a start or a late option.
open_warnings(Node) ->
    on(Node, sys, get_state, [barrel_quic_node]),
    warnings(Node, ?OPEN).

an_open_hub_is_warned_once_at_a_grant_or_a_role(Config) ->
    {_, [Granting, Exposing] = Hubs} = harness:cluster(2, #{trust => tofu}),
    trust_new_ca(Config, Exposing),
    [begin expose(Hub, echo, fun echo/2), {ok, _} = on(Hub, barrel_quic_rpc, listen, [0]) end || Hub <- Hubs],
    ?assertEqual([[], []], lists:map(fun open_warnings/1, Hubs)),
    [begin
         grant(Granting, Number),
         expose(Exposing, echo, fun echo/2, #{roles => [sensor]}),
         ?assertMatch([[_], [_]], lists:map(fun open_warnings/1, Hubs))
     end || Number <- [1, 2]],
    contains("the trust mode is tofu", hd(open_warnings(Granting))).

a_hub_is_warned_when_its_options_open_it(_) ->
    {_, [Hub]} = harness:cluster(1, #{trust => strict}),
    grant(Hub, 1),
    [begin
         ok = on(Hub, barrel_quic, set_trust_mode, [Mode]),
         ?assertEqual({Mode, Count}, {Mode, length(open_warnings(Hub))})
     end || {Mode, Count} <- [{strict, 0}, {tofu, 1}, {tofu, 1}, {strict, 1}, {tofu, 2}, {strict, 2}]],
    ok = on(Hub, application, set_env, [barrel_quic, cookie_only_nodes, ['probe@*']]),
    contains(?OPEN, warned(Hub, "cookie_only_nodes is set")).

%% Runs the steps in a VM without distribution. Gives how often it has warned after each.
counts(Config, Carriers, Steps) ->
    Env = [{"BARREL_QUIC_AUTH_KEY_DIR", harness:scratch(Config)}, {"BARREL_QUIC_LISTEN_ADDRESS", "127.0.0.1"}],
    Args = ["-epmd_module", "barrel_quic_epmd", "-erl_epmd_port", integer_to_list(harness:free_port()),
            "-kernel", "inet_dist_use_interface", "{127,0,0,1}", "-setcookie", "test", "-s", "harness", "capture_logs",
            "-pa", harness:ebin(), filename:dirname(code:which(?MODULE)), "-proto_dist" | Carriers],
    {ok, Peer, _} = peer:start_link(#{connection => standard_io, env => Env, args => Args, wait_boot => 60000}),
    Count = fun(Step) ->
        step(Step),
        whereis(barrel_quic_node) =:= undefined orelse sys:get_state(barrel_quic_node),
        length([Text || {_, _, Text} <- ets:tab2list(harness), string:find(Text, ?OPEN) =/= nomatch])
    end,
    Counts = [peer:call(Peer, erlang, apply, [Count, [Step]], infinity) || Step <- Steps],
    peer:stop(Peer),
    Counts.

step(grant) -> ok = barrel_quic:grant(harness:sound_key(1), [echo]);
step(listen) -> {ok, _} = barrel_quic_rpc:listen(0);
step(strict) -> ok = barrel_quic:set_trust_mode(strict);
step(start) -> {ok, _} = net_kernel:start('hub@127.0.0.1', #{});
step(start_to_dial) -> {ok, _} = net_kernel:start('hub@127.0.0.1', #{dist_listen => false});
step(stop) -> ok = net_kernel:stop().

a_hub_is_warned_when_distribution_starts(Config) ->
    ?assertEqual([0, 0, 1, 1, 1], counts(Config, ["barrel_quic"], [grant, listen, start, stop, start])).

a_hub_with_a_second_carrier_is_warned(Config) ->
    ?assertEqual([0, 0, 1], counts(Config, ["inet_tcp", "barrel_quic"], [strict, grant, start])).

a_hub_on_another_carrier_is_warned_when_it_listens(Config) ->
    ?assertEqual([0, 0, 0, 1, 1], counts(Config, ["inet_tcp"], [start, strict, grant, listen, grant])).

a_grant_from_the_command_is_noticed_at_the_first_guest(_) ->
    {Cluster, [Hub]} = harness:cluster(1, #{trust => tofu}),
    Device = harness:guest(Cluster, #{}),
    expose(Hub, echo, fun echo/2),
    {0, _} = harness:command(["--dir", harness:key_dir(Hub), "grant", test_ca:file(Device, "node.pub"), "echo"]),
    [{ok, Number} = call(Device, barrel_quic_cluster:peer(Cluster, Hub), echo, Number) || Number <- [1, 2]],
    ?assertMatch({[_], []}, {open_warnings(Hub), warnings(Device, ?OPEN)}).

a_node_that_no_stranger_can_enter_is_not_warned(Config) ->
    {_, [ByPins, ByRoles, NoGuests, Member] = Nodes} =
        harness:cluster([#{options => #{require_key_nodes => ['*@*']}}, #{}, #{options => #{max_guests => 0}}, #{}],
                        #{trust => tofu, connect_all => false}),
    trust_new_ca(Config, ByRoles),
    ok = on(ByRoles, application, set_env, [barrel_quic, allowed_roles, [db]]),
    ok = on(ByRoles, application, start, [barrel_quic]),
    [grant(Hub, 1) || Hub <- [ByPins, ByRoles, NoGuests]],
    expose(Member, echo, fun echo/2),
    pong = harness:ping(NoGuests, Member),
    {ok, 1} = call(NoGuests, Member, echo, 1),
    ?assertEqual([], lists:flatmap(fun open_warnings/1, Nodes)),
    ?assertEqual([0, 0, 0], counts(Config, ["barrel_quic"], [start_to_dial, grant, listen])).

a_node_that_dials_a_host_by_role_is_not_warned(Config) ->
    Ca = test_ca:new_ca(Config),
    {_, [Host, Dialler] = Nodes} = harness:cluster(2, #{trust => tofu}),
    [test_ca:trust(Ca, Node) || Node <- Nodes],
    test_ca:sign(Ca, Host, #{meta => ["role=hub"]}),
    ok = on(Host, barrel_quic, grant, [harness:key(Dialler), [echo]]),
    expose(Host, echo, fun echo/2),
    ?assertEqual({ok, 1}, call(Dialler, {{role, hub}, {"127.0.0.1", harness:port(Host)}}, echo, 1)),
    ?assertMatch([[_], []], lists:map(fun open_warnings/1, Nodes)).
