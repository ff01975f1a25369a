%% Certificates, revocation, CA rotation and signed payloads, on real nodes.
-module(ca_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [on/2, on/4, key/1, key_dir/1, ping/2, linked/2, peer/2, pin_files/1, refused/4, refused_both/4,
                  watch/2, await_down/2, eventually/1, stays_up/3, part/2]).
-import(test_ca, [cluster/1, cluster/2, new_ca/1, ca/2, file/2, reload/1, sign/2, sign/3, trust/2, revocation/2,
                  revoke/3, revoked_keys/1]).

suite() -> [{timetrap, {minutes, 3}}].

all() ->
    [certified_nodes_link_and_leave_no_pins, each_failure_has_its_own_reason, ca_mode_needs_a_ca,
     a_tool_with_our_key_gets_in_until_it_is_revoked, a_link_ends_when_its_certificate_expires,
     a_renewed_certificate_keeps_the_link, roles_select_and_limit, a_live_cluster_moves_from_pins_to_a_ca,
     a_differing_pin_beats_a_certificate_until_ca_mode, a_revocation_crosses_hidden_links_and_partial_meshes,
     the_rest_of_a_mesh_outlives_those_that_are_shut_out, a_link_outlives_the_key_that_made_it,
     a_key_that_a_link_has_only_shown_can_be_revoked,
     a_node_that_was_away_catches_up, forged_and_repeated_revocations_change_nothing,
     a_revocation_beats_a_pin_until_a_later_certificate, a_certificate_for_another_key_lifts_no_revocation,
     a_revocation_that_cannot_be_stored_holds_all_the_same,
     a_new_ca_takes_over_at_the_deadline, no_endorsement_turns_a_node_back, signed_payloads_say_who_sent_them].

current_ca(Node) -> maps:get(ca, element(2, on(Node, barrel_quic_nif_compat, authority, [running]))).

certified_nodes_link_and_leave_no_pins(_) ->
    {_, _, [A, B, C] = Nodes} = cluster([#{metadata => #{zone => "zürich"}}, #{}, #{}], #{connect => true}),
    ?assertEqual([[], [], []], [pin_files(Node) || Node <- Nodes]),
    #{metadata := Metadata, expires_at := Expiry} = peer(B, A),
    ?assertEqual(#{<<"zone">> => <<"zürich"/utf8>>}, Metadata),
    ?assertEqual(365, round((Expiry - os:system_time(millisecond)) / 86400000)),
    Others = [Text || {#{what := What}, Text} <- harness:logs(C), What =/= admitted],
    ?assertEqual({ca, []}, {on(C, barrel_quic, trust_mode, []), Others}).

each_failure_has_its_own_reason(Config) ->
    {_, Ca, [Judge, Node]} = cluster(2),
    Stranger = new_ca(Config),
    Faults = [{no_certificate, fun() -> ok = file:delete(file(Node, "node.cert")), reload(Node) end},
              {bad_certificate, fun() -> sign(Stranger, Node) end},
              {bad_certificate, fun() -> sign(Ca, Node, #{key => Judge, name => "*"}) end},
              {name_mismatch, fun() -> sign(Ca, Node, #{name => "db*@*"}) end},
              {expired, fun() -> sign(Ca, Node, #{expires => "1ms"}) end},
              {revoked, fun() -> sign(Ca, Node), revoke(Ca, Judge, Node) end}],
    [begin
         Cause(),
         refused_both(Node, Judge, Judge, Reason),
         refused_both(Judge, Node, Judge, Reason)
     end || {Reason, Cause} <- Faults],
    sign(Ca, Node, #{name => "n*@127.0.0.1"}),
    ?assertEqual(pong, ping(Node, Judge)),
    ?assertEqual([], pin_files(Judge)).

ca_mode_needs_a_ca(Config) ->
    Start = fun(Folder, Args) -> harness:erl(["-name", "a@127.0.0.1", "-barrel_quic" | Args], "ok", [{cd, Folder}]) end,
    Folder = harness:scratch(Config),
    harness:says(1, "no_ca", Start(Folder, ["auth_trust_mode", "ca"])),
    harness:says(1, "no_ca", Start(Folder, ["allowed_roles", "[worker]"])),
    harness:says(1, "auth_enabled", Start(Folder, ["auth_trust_mode", "ca", "auth_enabled", "false"])),
    [begin
         File = harness:write(filename:join([Folder, "data", "keys", Name]), "cut sh"),
         harness:says(1, Name, Start(Folder, ["auth_trust_mode", "tofu"])),
         ok = file:delete(File)
     end || Name <- ["ca.pub", "node.cert", "revoked/old.pem"]],
    {_, [Node]} = harness:cluster(1),
    ?assertMatch({error, {no_ca, _}}, on(Node, barrel_quic, set_trust_mode, [ca])),
    ?assertMatch({error, {no_ca, _}}, on(Node, barrel_quic, revoke, [revocation(new_ca(Config), Node)])),
    ?assertEqual(tofu, on(Node, barrel_quic, trust_mode, [])).

a_tool_with_our_key_gets_in_until_it_is_revoked(_) ->
    {Cluster, Ca, [Node]} = cluster([#{options => #{allowed_roles => [worker]}}]),
    Tool = harness:add(Cluster, #{args => ["-hidden"], options => #{auth_key_dir => key_dir(Node)}}),
    ?assertEqual(pong, ping(Tool, Node)),
    ?assertEqual([], pin_files(Node)),
    Watcher = watch(Node, Tool),
    revoke(Ca, Node, Node),
    await_down(Node, Watcher),
    ?assertEqual(pang, ping(Tool, Node)),
    ?assertMatch(#{reason := revoked}, on(Tool, barrel_quic, last_error, [Node])).

a_link_ends_when_its_certificate_expires(_) ->
    {_, Ca, [A, B]} = cluster(2),
    sign(Ca, B, #{expires => "4s"}),
    ?assertEqual(pong, ping(A, B)),
    {#{expires_at := Expiry}, Watcher} = {peer(A, B), watch(A, B)},
    Downs = [harness:next_event(Node, link_down) || Node <- [A, B]],
    await_down(A, Watcher),
    ?assertMatch([#{reason := connection_closed, cause := expired, refused_by := local},
                  #{reason := connection_closed, cause := expired, refused_by := peer}],
                 lists:map(fun harness:await_event/1, Downs)),
    ?assertMatch(#{time := Time} when Time >= Expiry, refused(A, B, expired, local)),
    refused(B, A, expired, peer),
    ?assertNotEqual(nomatch, string:find(harness:logged(B, #{what => warning}), "certificate expires at")).

a_renewed_certificate_keeps_the_link(Config) ->
    {_, Ca, [A, B]} = cluster(2),
    sign(Ca, B, #{expires => "5s"}),
    ?assertEqual(pong, ping(A, B)),
    #{expires_at := Expiry} = peer(A, B),
    stays_up(A, B, fun() ->
        sign(Ca, B, #{meta => ["role=new"]}),
        ?assertMatch(#{metadata := #{<<"role">> := <<"new">>}}, peer(A, B)),
        %% One that does not count leaves the last good one standing.
        sign(new_ca(Config), B),
        timer:sleep(max(0, Expiry + 500 - os:system_time(millisecond))),
        ?assertMatch(#{metadata := #{<<"role">> := <<"new">>}}, peer(A, B))
    end),
    harness:write(file(B, "node.cert"), "-----BEGIN BARREL QUIC CERTIFICATE-----\nAQE"),
    stays_up(A, B, fun() -> ?assertMatch({error, {bad_document, _}}, on(B, barrel_quic, reload, [])) end).

roles_select_and_limit(_) ->
    Has = fun(Role, Zone) -> #{metadata => #{role => Role, zone => Zone}} end,
    {_, _, [Hub, East, West, Db, Web, Bare]} =
        cluster([#{options => #{allowed_roles => [worker, "db"]}}, Has(worker, east), Has(worker, west),
                 Has(db, east), Has(web, east), #{}]),
    [?assertEqual(pong, ping(Node, Hub)) || Node <- [East, West, Db]],
    With = fun(Metadata) -> on(Hub, barrel_quic, nodes_with, [Metadata]) end,
    ?assertEqual([East, West], With(#{<<"role">> => <<"worker">>})),
    ?assertEqual([[East], [], [East, West, Db]], [With(M) || M <- [#{role => worker, zone => "east"}, #{a => b}, #{}]]),
    ?assertMatch({error, {bad_metadata, _}}, With([role])),
    [refused_both(Node, Hub, Hub, role_not_allowed) || Node <- [Web, Bare]],
    %% Hiding the certificate is no way round, in any mode.
    ok = on(Hub, barrel_quic, set_trust_mode, [tofu]),
    ok = file:delete(file(Web, "node.cert")),
    reload(Web),
    refused_both(Web, Hub, Hub, no_certificate).

a_live_cluster_moves_from_pins_to_a_ca(Config) ->
    {Cluster, [A, B, C] = Nodes} = harness:cluster(3, #{trust => strict, connect => true}),
    Ca = new_ca(Config),
    harness:stay_up(Nodes, fun() ->
        trust(Ca, A),
        [harness:logged(A, #{what => uncertified, name => atom_to_binary(Node), level => warning}) || Node <- [B, C]],
        %% C shows its certificate before B can check it, and B has to remember it.
        [sign(Ca, Node) || Node <- [A, C]],
        [trust(Ca, Node) || Node <- [B, C]],
        sign(Ca, B),
        [ok = on(Node, barrel_quic, set_trust_mode, [ca]) || Node <- Nodes],
        [ok = on(Node, barrel_quic, unpin, [Other]) || Node <- Nodes, Other <- Nodes]
    end),
    New = harness:add(Cluster, #{}),
    refused_both(New, A, A, no_certificate),
    trust(Ca, New),
    sign(Ca, New),
    ok = on(New, barrel_quic, unpin, [A]),
    ?assertEqual({pong, strict}, {ping(New, A), on(New, barrel_quic, trust_mode, [])}),
    ?assertEqual({error, enoent}, file:read_file(harness:pin_file(New, A))).

a_differing_pin_beats_a_certificate_until_ca_mode(_) ->
    {_, _, [A, B]} = cluster(2),
    ok = on(A, barrel_quic, pin, [B, key(A)]),
    [begin
         ok = on(A, barrel_quic, set_trust_mode, [Mode]),
         refused_both(B, A, A, key_mismatch)
     end || Mode <- [tofu, strict]],
    ok = on(A, barrel_quic, set_trust_mode, [ca]),
    ?assertEqual(pong, ping(B, A)).

%% A - Hidden - B - Victim - C, and A - Victim. Only the victim leads to C, and `connect_all' would
%% open other ways.
a_revocation_crosses_hidden_links_and_partial_meshes(Config) ->
    {_, Ca, [A, Hidden, B, Victim, C]} =
        cluster([#{}, #{args => ["-hidden"]}, #{}, #{}, #{}], #{connect_all => false}),
    [pong = ping(From, To) || {From, To} <- [{A, Hidden}, {Hidden, B}, {B, Victim}, {Victim, C}, {A, Victim}]],
    File = harness:write(filename:join(harness:scratch(Config), "revocation.pem"), revocation(Ca, Victim)),
    Watchers = [{Node, watch(Node, Victim)} || Node <- [A, B, C]],
    ok = on(A, barrel_quic, revoke, [{file, File}]),
    ct:log("closed after: ~p", [[await_down(Node, Watcher) || {Node, Watcher} <- Watchers]]),
    [refused(Node, Victim, revoked, local) || Node <- [A, B, C]],
    [?assertEqual([key(Victim)], revoked_keys(Node)) || Node <- [A, Hidden, B, C]],
    ?assert(linked(A, Hidden) andalso linked(Hidden, B)).

%% A node that loses a link has `global' tell its other peers to drop that node too.
the_rest_of_a_mesh_outlives_those_that_are_shut_out(_) ->
    {_, Ca, [A, B, C, Revoked, Expired]} = cluster(5, #{connect => true}),
    Rest = [A, B, C],
    harness:stay_up(Rest, fun() ->
        [begin
             Watchers = [{Node, watch(Node, Victim)} || Node <- Rest],
             Cause(),
             [await_down(Node, Watcher) || {Node, Watcher} <- Watchers],
             [refused(Node, Victim, Reason, local) || Node <- Rest]
         end || {Victim, Reason, Cause} <- [{Revoked, revoked, fun() -> revoke(Ca, A, Revoked) end},
                                            {Expired, expired, fun() -> sign(Ca, Expired, #{expires => "4s"}) end}]]
    end).

a_link_outlives_the_key_that_made_it(_) ->
    {_, Ca, [A, B]} = cluster(2, #{connect => true}),
    Revocation = revocation(Ca, B),
    stays_up(A, B, fun() ->
        {ok, #{public_key := New}} = on(B, barrel_quic, rotate_identity, []),
        ?assertNotMatch(#{key := New}, peer(A, B)),
        sign(Ca, B),
        eventually(fun() -> ?assertMatch(#{key := New, keys := [New]}, peer(A, B)) end),
        ok = on(A, barrel_quic, revoke, [Revocation])
    end).

a_key_that_a_link_has_only_shown_can_be_revoked(_) ->
    {_, Ca, [A, B]} = cluster(2, #{connect => true}),
    {ok, _} = on(B, barrel_quic, rotate_identity, []),
    Watcher = watch(A, B),
    revoke(Ca, A, B),
    await_down(A, Watcher),
    refused(A, B, revoked, local).

a_node_that_was_away_catches_up(_) ->
    {Cluster, _, [A, Down, CutOff, Victim]} = cluster(4),
    pong = ping(CutOff, Victim),
    ok = barrel_quic_cluster:kill_node(Cluster, Down),
    ok = barrel_quic_cluster:revoke(Cluster, Victim),
    %% All that A knows of it from here on is what it has stored.
    ok = barrel_quic_cluster:kill_node(Cluster, A),
    [ok = barrel_quic_cluster:restart_node(Cluster, Node) || Node <- [A, Down]],
    Watcher = watch(CutOff, Victim),
    [pong = ping(From, To) || {From, To} <- [{Down, A}, {Down, CutOff}]],
    await_down(CutOff, Watcher),
    [refused_both(Victim, Node, Node, revoked) || Node <- [A, Down, CutOff]].

forged_and_repeated_revocations_change_nothing(Config) ->
    {_, Ca, [A, B, Victim]} = cluster(3),
    pong = ping(A, B),
    Revoke = fun(Bytes) -> on(A, barrel_quic, revoke, [Bytes]) end,
    <<Head:34/binary, _:32/binary, Tail/binary>> = Real = raw(revocation(Ca, Victim)),
    {Altered, Foreign} = {<<Head/binary, (key(B))/binary, Tail/binary>>, raw(revocation(new_ca(Config), B))},
    stays_up(A, B, fun() ->
        [?assertMatch({error, {Kind, _}}, Revoke(Bytes))
         || {Kind, Bytes} <- [{bad_document, Altered}, {unknown_ca, Foreign},
                              {bad_document, {file, file(B, "node.cert")}}, {bad_document, <<>>},
                              {bad_document, binary:part(Real, 0, 100)}, {file_error, {file, "nowhere"}}]],
        ?assertMatch({error, {unknown_ca, _}}, Revoke(<<Real/binary, Foreign/binary>>)),
        on(B, fun() ->
            [{barrel_quic_gossip, A} ! Message
             || Message <- [junk,
                            {greet, self(), <<"junk">>, 0} | [{statements, self(), X} || X <- [Altered, Foreign]]]],
            sys:get_state({barrel_quic_gossip, A})
        end),
        ?assertEqual([], revoked_keys(A)),
        [ok = Revoke(Real) || _ <- [1, 2, 3]]
    end),
    [eventually(fun() ->
         ?assertEqual([key(Victim)], revoked_keys(Node)),
         ?assertMatch([_], filelib:wildcard(file(Node, "revoked/*"))),
         ?assertMatch([_], [Text || {#{change := revoked}, Text} <- harness:logs(Node)])
     end) || Node <- [A, B]].

raw(Text) ->
    [_, Body | _] = re:split(Text, "-----(?:BEGIN|END)[A-Z ]*-----"),
    base64:mime_decode(Body).

a_revocation_beats_a_pin_until_a_later_certificate(_) ->
    {_, Ca, [Judge, Node]} = cluster(2),
    ok = on(Judge, barrel_quic, pin, [Node, key(Node)]),
    revoke(Ca, Judge, Node),
    InEveryMode = fun(Check) ->
        [begin ok = on(Judge, barrel_quic, set_trust_mode, [Mode]), Check() end || Mode <- [tofu, strict, ca]]
    end,
    InEveryMode(fun() -> refused_both(Node, Judge, Judge, revoked) end),
    ok = file:delete(file(Node, "node.cert")),
    reload(Node),
    InEveryMode(fun() -> refused_both(Judge, Node, Judge, revoked) end),
    sign(Ca, Node),
    InEveryMode(fun() -> ?assertEqual(pong, ping(Node, Judge)), part(Node, Judge) end),
    revoke(Ca, Judge, Node),
    refused_both(Node, Judge, Judge, revoked).

a_certificate_for_another_key_lifts_no_revocation(_) ->
    {_, Ca, [Judge, Node]} = cluster(2),
    revoke(Ca, Judge, Node),
    {ok, _} = on(Node, barrel_quic, rotate_identity, [#{keep_old => true}]),
    sign(Ca, Node),
    refused_both(Node, Judge, Judge, revoked),
    ok = on(Node, barrel_quic, retire_old_keys, []),
    ?assertEqual(pong, ping(Node, Judge)).

a_revocation_that_cannot_be_stored_holds_all_the_same(_) ->
    {_, Ca, [A, B, Victim]} = cluster(3),
    pong = ping(A, B),
    Revocation = revocation(Ca, Victim),
    InTheWay = harness:write(file(A, "revoked"), ""),
    ?assertMatch({error, {file_error, _}}, on(A, barrel_quic, revoke, [Revocation])),
    refused_both(Victim, A, A, revoked),
    eventually(fun() -> revoked_keys(B) =:= [key(Victim)] end),
    ok = file:delete(InTheWay),
    ?assertEqual(ok, on(A, barrel_quic, revoke, [Revocation])),
    ?assertMatch([_], filelib:wildcard(file(A, "revoked/*"))).

a_new_ca_takes_over_at_the_deadline(_) ->
    {Cluster, Ca, [A, B, Late, Victim]} = cluster(4),
    [pong = ping(A, Node) || Node <- [B, Late]],
    revoke(Ca, A, Victim),
    {Old, Watcher} = {current_ca(A), watch(A, Late)},
    stays_up(A, B, fun() ->
        ok = on(B, barrel_quic, rotate_ca, [ca(Ca, ["rotate", "--grace", "6s"])]),
        eventually(fun() -> current_ca(Late) =/= Old end),
        [sign(Ca, Node) || Node <- [A, B]],
        ?assert(linked(A, Late)),
        await_down(A, Watcher)
    end),
    refused_both(Late, A, A, expired),
    %% This one is given only the new ca.pub, and the other still has the old one.
    New = harness:add(Cluster, #{}),
    ok = barrel_quic_cluster:restart_node(Cluster, B),
    ?assertEqual(pong, ping(New, B)),
    eventually(fun() -> revoked_keys(New) =:= [key(Victim)] end),
    [refused_both(Victim, Node, Node, revoked) || Node <- [B, New]].

no_endorsement_turns_a_node_back(Config) ->
    {Cluster, Ca, [A, B]} = cluster(2),
    Thief = harness:scratch(Config),
    {ok, _} = file:copy(filename:join(Ca, "ca.key"), filename:join(Thief, "ca.key")),
    [First, Second, Rival] = [ca(Folder, ["rotate"]) || Folder <- [Ca, Ca, Thief]],
    Rotate = fun(Endorsement) -> on(A, barrel_quic, rotate_ca, [Endorsement]) end,
    ?assertMatch({error, {unknown_ca, _}}, Rotate(Second)),
    [ok = Rotate(Endorsement) || Endorsement <- [First, Second]],
    Newest = current_ca(A),
    [begin
         ?assertEqual(ok, Rotate(First)),
         ?assertMatch({error, {superseded, _}}, Rotate(Rival)),
         ?assertEqual(Newest, current_ca(A)),
         ok = barrel_quic_cluster:restart_node(Cluster, A)
     end || _ <- [before_a_restart, after_it]],
    sign(Thief, B),
    refused_both(B, A, A, bad_certificate).

signed_payloads_say_who_sent_them(_) ->
    {_, Ca, [A, B, C]} = cluster(3),
    {_, [Stranger]} = harness:cluster(1),
    Sign = fun(Node) -> element(2, {ok, _} = on(Node, barrel_quic, sign, [{order, 42}])) end,
    Verify = fun(Node, Bytes) -> on(Node, barrel_quic, verify, [Bytes]) end,
    Signed = Sign(A),
    %% C has never met A.
    ?assertEqual({ok, A, {order, 42}}, on(B, erpc, call, [C, barrel_quic, verify, [Signed]])),
    ?assertEqual({ok, A, {order, 42}}, Verify(A, Signed)),
    Forged = binary:replace(Signed, <<"order">>, <<"other">>),
    Sender = atom_to_binary(A),
    Keyless = <<1, (os:system_time(millisecond)):64, (byte_size(Sender)), Sender/binary, 0, 0:16,
                (term_to_binary(order))/binary>>,
    [?assertMatch({error, {Kind, _}}, Verify(Node, Bytes))
     || {Kind, Node, Bytes} <- [{bad_signature, C, Forged}, {no_certificate, C, Sign(Stranger)},
                                {untrusted_key, Stranger, Signed}, {malformed_message, C, <<"junk">>},
                                {malformed_message, C, Keyless}, {malformed_message, C, not_a_binary}]],
    ?assertMatch({error, {too_old, _}}, on(C, barrel_quic, verify, [Signed, #{max_age => 0}])),
    ?assertMatch({error, {bad_option, _}}, on(C, barrel_quic, verify, [Signed, #{max_agee => 1}])),
    ?assertEqual([], pin_files(Stranger)),
    ok = on(Stranger, barrel_quic, pin, [A, key(A)]),
    ?assertMatch({ok, A, _}, on(Stranger, barrel_quic, verify, [Signed, #{max_age => infinity}])),
    revoke(Ca, C, A),
    ?assertMatch({error, {revoked, _}}, Verify(C, Signed)).
