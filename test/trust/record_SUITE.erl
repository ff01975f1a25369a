%% The record of access: the log says who got in, why each link ended, and how trust has changed.
-module(record_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [on/2, on/4, ping/2, logged/2, contains/2, eventually/1]).
-import(test_ca, [ca/2, file/2]).

suite() -> [{timetrap, {minutes, 3}}].

all() ->
    [a_link_is_recorded_from_admission_to_its_end, a_shell_is_recorded_under_its_dynamic_name,
     each_rule_for_a_hidden_peer_is_named, a_peer_that_hides_after_its_hello_counts_as_hidden,
     a_tool_that_halts_the_node_shows_by_default,
     a_stuck_log_handler_keeps_nobody_out, routine_links_are_limited_and_hide_no_shell, each_rule_for_a_guest_is_named,
     a_fleet_shares_one_limit, calls_are_recorded_once, changed_files_are_recorded,
     a_folder_that_cannot_be_read_changes_nothing, the_statements_of_a_ca_are_recorded_on_every_node,
     many_revocations_make_one_record, metrics_follow_a_rollout, a_new_bundle_shows_in_the_log_and_the_metrics].

id(Node) -> maps:get(node_id, on(Node, barrel_quic, identity, [])).
key_id(Key) -> string:lowercase(binary:encode_hex(binary:part(crypto:hash(sha256, Key), 0, 16))).
name(Node) -> atom_to_binary(Node).

records(Node, Fields) ->
    [Report || {Report, _} <- harness:logs(Node), maps:with(maps:keys(Fields), Report) =:= Fields].

record(Node, Fields) ->
    logged(Node, Fields),
    hd(records(Node, Fields)).

%% Returns the changes of trust, once a marker has shown that every earlier change has reached the log. The reload
%% finds whatever the watcher would.
changes(Node) ->
    test_ca:reload(Node),
    Marker = <<"marker", (integer_to_binary(erlang:unique_integer([positive])))/binary, "@host">>,
    Key = harness:sound_key(99),
    ok = on(Node, barrel_quic, pin, [Marker, Key]),
    logged(Node, #{change => pinned, keys => [#{name => Marker, node_id => key_id(Key)}]}),
    [maps:without([what, level], Change) || Change <- records(Node, #{what => trust_changed, level => notice}),
                                            not is_marker(Change)].

is_marker(#{keys := [#{name := <<"marker", _/binary>>}]}) -> true;
is_marker(_Change) -> false.

%% Ends the ten minutes of the limits.
end_period(Node) ->
    on(Node, fun() -> barrel_quic_events ! end_of_period, sys:get_state(barrel_quic_events), ok end).

%% A logger handler that passes each admission's metadata to a fun.
log(#{meta := #{what := admitted} = Meta}, #{config := Fun}) -> Fun(Meta);
log(_Event, _Config) -> ok.

on_admission(Node, Fun) ->
    ok = on(Node, logger, add_handler, [?MODULE, ?MODULE, #{config => Fun}]).

a_link_is_recorded_from_admission_to_its_end(_) ->
    {_, Ca, [A, B]} = test_ca:cluster([#{}, #{metadata => #{zone => "eu"}}]),
    guests:new_log(A),
    on_admission(A, fun guests:note/1),
    pong = ping(B, A),
    #{address := {_, Port} = Address, rule := certified} = harness:peer(A, B),
    Facts = #{name => name(B), node_id => id(B), address => Address, metadata => #{<<"zone">> => <<"eu">>},
              rule => certified, direction => incoming, hidden => false, guest => false},
    Text = lists:concat(["node ", B, " from 127.0.0.1:", Port, ", node ID ", binary_to_list(id(B)),
                         ", rule certified, metadata zone=\"eu\""]),
    contains("admitted " ++ Text, logged(A, Facts#{what => admitted, level => info})),
    [Meta] = guests:await_notes(A, 1),
    ?assertEqual(Facts, maps:with(maps:keys(Facts), Meta)),
    logged(B, #{what => admitted, name => name(A), direction => outgoing}),
    harness:part(B, A),
    contains("link ended (peer_closed): " ++ Text, logged(A, Facts#{what => link_ended, cause => peer_closed})),
    logged(B, #{what => link_ended, name => name(A), cause => disconnected}),
    pong = ping(B, A),
    test_ca:revoke(Ca, A, B),
    contains("was revoked at", logged(A, #{what => link_ended, node_id => id(B), cause => revoked})).

%% The metadata has a quote, a backslash, a line separator and a right-to-left override.
a_shell_is_recorded_under_its_dynamic_name(Config) ->
    {_, Ca, [Node]} = test_ca:cluster(1, #{args => ["-setcookie", "test"]}),
    User = <<"a\" b=\\", 16#2028/utf8, 16#202E/utf8>>,
    Line = ca(Ca, ["issue", "--name", "ops@*", "--expires", "99d", "--meta", <<"user=", User/binary>>]),
    {_, OnShell} = harness:unnamed(Config, []),
    Port = harness:port(Node),
    Shell = OnShell(fun() ->
        true = os:putenv("BARREL_QUIC_AUTH_IDENTITY", string:trim(binary_to_list(Line))),
        {ok, _} = net_kernel:start('undefined@127.0.0.1', #{name_domain => longnames}),
        ok = barrel_quic:add_address(Node, {{127, 0, 0, 1}, Port}),
        true = net_kernel:connect_node(Node),
        node()
    end),
    Metadata = #{<<"user">> => User},
    Facts = #{name => name(Shell), rule => certified_tool, metadata => Metadata, level => notice},
    contains("metadata user=\"a\\\" b=\\\\\\x{2028}\\x{202E}\"", logged(Node, Facts#{what => admitted})),
    #{metadata := Metadata, expires_at := Expiry, rule := certified_tool} = harness:peer(Node, Shell),
    ?assertEqual(99, round((Expiry - os:system_time(millisecond)) / 86400000)),
    ?assertEqual([[], []], [on(Node, barrel_quic, nodes_with, [Wanted]) || Wanted <- [#{}, Metadata]]),
    ok = OnShell(fun net_kernel:stop/0),
    logged(Node, Facts#{what => link_ended, cause => peer_closed}).

each_rule_for_a_hidden_peer_is_named(_) ->
    {Cluster, [Node]} = harness:cluster([#{options => #{cookie_only_nodes => ["keyless@*"]}}]),
    Hidden = fun(Options) -> harness:add(Cluster, Options#{args => ["-hidden" | maps:get(args, Options, [])]}) end,
    Pinned = Hidden(#{}),
    ok = on(Node, barrel_quic, pin, ['laptop@home', harness:key(Pinned)]),
    Keyless = Hidden(#{name => keyless, options => #{auth_enabled => false}}),
    Peers = [{Pinned, pinned_tool, notice}, {Keyless, cookie_only, notice}, {Hidden(#{}), first_contact, notice},
             {Hidden(#{options => #{auth_key_dir => harness:key_dir(Node)}}), own_key, info}],
    [begin
         pong = ping(Peer, Node),
         ?assertMatch(#{rule := Rule, level := Level}, record(Node, #{what => admitted, name => name(Peer)}))
     end || {Peer, Rule, Level} <- Peers],
    contains("(pinned as laptop@home)", logged(Node, #{pinned_as => <<"laptop@home">>})),
    contains("no key, rule cookie_only", logged(Node, #{name => name(Keyless), node_id => undefined})),
    logged(Keyless, #{what => admitted, name => name(Node), rule => cookie_only}).

a_peer_that_hides_after_its_hello_counts_as_hidden(_) ->
    {_, [Node]} = harness:cluster(1, #{args => ["-setcookie", "x"]}),
    #{name := Name} = Peer = test_peer:connect(dialler, Node),
    test_peer:hello(Peer, #{flags => 0}),
    test_peer:link(Peer),
    ?assertMatch(#{hidden := true, level := notice}, record(Node, #{what => admitted, name => Name})).

a_tool_that_halts_the_node_shows_by_default(Config) ->
    OfOwnTool = default_log:check(Config, fun(Args, Function, Argument, Options) ->
        Call = lists:concat(["default_log:", Function, "(\"", Argument, "\")."]),
        Input = #{serve => "-noinput", visit => "-noshell"},
        harness:run("erl", [maps:get(Function, Input) | Args] ++ ["-eval", Call], Options)
    end),
    ?assertEqual([], OfOwnTool).

a_stuck_log_handler_keeps_nobody_out(_) ->
    {_, [Node, Shell]} = harness:cluster([#{}, #{args => ["-hidden"]}]),
    guests:new_log(Node),
    on_admission(Node, fun(#{name := Name}) -> guests:note(Name), guests:wait() end),
    ?assertEqual(pong, ping(Shell, Node)),
    ?assertEqual([name(Shell)], guests:await_notes(Node, 1)).

routine_links_are_limited_and_hide_no_shell(_) ->
    {Cluster, [Node, Visible, Shell]} = harness:cluster([#{}, #{}, #{args => ["-hidden"]}]),
    Own = harness:add(Cluster, #{args => ["-hidden"], options => #{auth_key_dir => harness:key_dir(Node)}}),
    Visit = fun(Peer) -> pong = ping(Peer, Node), harness:part(Peer, Node) end,
    [Visit(Peer) || Peer <- [Own, Visible, Shell], _ <- lists:seq(1, 12)],
    Counts = fun(Peer) ->
        [length(records(Node, #{what => What, name => name(Peer)})) || What <- [admitted, link_ended]]
    end,
    eventually(fun() -> ?assertEqual([[1, 1], [5, 5], [12, 12]], [Counts(Peer) || Peer <- [Own, Visible, Shell]]) end),
    end_period(Node),
    ?assertMatch(#{admissions := 11, ends := 11}, record(Node, #{what => left_out, peers => own_tools})),
    contains("7 more admissions and 7 more ends", logged(Node, #{what => left_out, peers => nodes})),
    Visit(Own),
    eventually(fun() -> ?assertEqual([2, 2], Counts(Own)) end).

each_rule_for_a_guest_is_named(_) ->
    {Cluster, _, [Hub, Member]} = test_ca:cluster(2, #{connect => true}),
    guests:expose(Hub, echo, fun(_, Args) -> Args end, #{roles => [sensor]}),
    Sensor = harness:guest(Cluster, #{metadata => #{role => "sensor"}}),
    Granted = harness:guest(Cluster, #{grants => [echo]}),
    [begin
         {ok, _} = on(Guest, barrel_quic_rpc, ping, [barrel_quic_cluster:peer(Cluster, Hub)]),
         Text = logged(Hub, #{what => admitted, guest => true, node_id => id(Guest), rule => Rule, level => info}),
         contains(" from 127.0.0.1:", Text),
         logged(Guest, #{what => admitted, guest => true, node_id => id(Hub), rule => dialled, name => name(Hub)})
     end || {Guest, Rule} <- [{Sensor, role}, {Granted, grant}, {Member, member}]],
    contains("metadata role=\"sensor\"", logged(Hub, #{what => admitted, rule => role})),
    ?assertEqual([grant, member, role], lists:sort([Rule || #{rule := Rule} <- guests:await_links(Hub, 3)])),
    ok = on(Hub, barrel_quic, ungrant, [harness:key(Granted)]),
    logged(Hub, #{what => link_ended, node_id => id(Granted), rule => grant, cause => not_admitted}),
    logged(Granted, #{what => link_ended, node_id => id(Hub), cause => not_admitted}),
    barrel_quic_cluster:stop_node(Cluster, Sensor),
    logged(Hub, #{what => link_ended, rule => role, cause => closed}).

%% One VM plays the fleet: it links five times under its first key, and once under each of 35 more.
a_fleet_shares_one_limit(_) ->
    {_, Hub, Device, Peer} = guests:hub_and_device([]),
    Visit = fun() ->
        Key = harness:key(Device),
        ok = on(Hub, barrel_quic, grant, [Key, [echo]]),
        eventually(fun() -> {ok, _} = on(Device, barrel_quic_rpc, ping, [Peer]) end),
        guests:await_links(Hub, 1),
        ok = on(Hub, barrel_quic, ungrant, [Key]),
        [guests:await_links(End, 0) || End <- [Hub, Device]]
    end,
    [Visit() || _ <- lists:seq(1, 5)],
    ?assertMatch([_, _, _], records(Hub, #{what => admitted})),
    [begin {ok, _} = on(Device, barrel_quic, rotate_identity, []), Visit() end || _ <- lists:seq(1, 35)],
    end_period(Hub),
    ?assertEqual(30, length(records(Hub, #{what => admitted}))),
    ?assertMatch(#{admissions := 10}, record(Hub, #{what => left_out, peers => guests})).

calls_are_recorded_once(_) ->
    {_, [Node, Peer]} = harness:cluster(2, #{connect => true}),
    [First, Second] = [harness:sound_key(N) || N <- [1, 2]],
    Call = fun(Function, Args) -> ok = on(Node, barrel_quic, Function, Args) end,
    [Call(Function, Args)
     || {Function, Args} <- [{pin, [x@h, First]}, {pin, [x@h, First]}, {repin, [x@h, Second]}, {unpin, [x@h]},
                             {grant, [First, [a, b]]}, {grant, [First, [a, b]]}, {ungrant, [First]},
                             {set_trust_mode, [strict]}, {set_trust_mode, [strict]}, {unpin, [Peer]}]],
    {ok, #{node_id := Id}} = on(Node, barrel_quic, rotate_identity, []),
    One = fun(Change, Key) -> #{change => Change, source => call, count => 1, keys => [Key]} end,
    ?assertEqual([One(pinned, #{name => <<"x@h">>, node_id => key_id(First)}),
                  One(pinned, #{name => <<"x@h">>, node_id => key_id(Second)}),
                  One(unpinned, #{name => <<"x@h">>, node_id => key_id(Second)}),
                  One(granted, #{node_id => key_id(First), names => [<<"a">>, <<"b">>]}),
                  One(ungranted, #{node_id => key_id(First)}),
                  #{change => mode, source => call, previous => tofu, mode => strict},
                  One(unpinned, #{name => name(Peer), node_id => id(Peer)}),
                  #{change => keys, source => call, node_ids => [Id]}], changes(Node)),
    ?assertMatch([_], records(Node, #{what => pinned, name => name(Peer)})),
    contains("trust changed by a call: the mode is now strict, and was tofu", logged(Node, #{change => mode})).

started_with_a_pin() ->
    {Cluster, [Node, Peer]} = harness:cluster(2, #{trust => strict}),
    barrel_quic_cluster:restart_node(Cluster, Node),
    {Node, Peer}.

%% Nothing tells the node of these changes. A pin that was there at the start is no change.
changed_files_are_recorded(_) ->
    {Node, Peer} = started_with_a_pin(),
    [Pinned, Guest] = [harness:sound_key(N) || N <- [1, 2]],
    Run = fun(Args) -> {0, _} = harness:command(Args ++ ["--dir", harness:key_dir(Node)]) end,
    harness:write(harness:pin_file(Node, x@h), Pinned),
    Run(["grant", base64:encode_to_string(Guest), "echo"]),
    contains(["by a file: pinned x@h, node ID ", key_id(Pinned)], logged(Node, #{change => pinned})),
    contains(["granted node ID ", key_id(Guest), " the names [echo]"], logged(Node, #{change => granted})),
    Run(["ungrant", base64:encode_to_string(Guest)]),
    ok = file:delete(harness:pin_file(Node, Peer)),
    contains(name(Peer), logged(Node, #{change => unpinned})),
    contains(["removed the grant of node ID ", key_id(Guest)], logged(Node, #{change => ungranted})),
    ?assertEqual([{granted, file}, {pinned, file}, {ungranted, file}, {unpinned, file}],
                 lists:sort([{Change, Source} || #{change := Change, source := Source} <- changes(Node)])).

a_folder_that_cannot_be_read_changes_nothing(_) ->
    {Node, Peer} = started_with_a_pin(),
    ok = on(Node, barrel_quic, grant, [harness:sound_key(1), [echo]]),
    Folder = harness:key_dir(Node),
    ok = file:rename(Folder, Folder ++ ".away"),
    ?assertMatch({error, {file_error, _}}, on(Node, barrel_quic, reload, [])),
    ok = file:rename(Folder ++ ".away", Folder),
    harness:write(harness:pin_file(Node, Peer), "half writ"),
    ?assertMatch([#{change := granted}], changes(Node)).

the_statements_of_a_ca_are_recorded_on_every_node(_) ->
    {_, Ca, [A, B]} = test_ca:cluster(2, #{connect => true}),
    Key = harness:sound_key(1),
    Revocation = ca(Ca, ["revoke", harness:write(filename:join(Ca, "other.pub"), Key)]),
    [ok = on(A, barrel_quic, revoke, [Revocation]) || _ <- [1, 2]],
    contains(["from ", name(A), ": revoked node ID ", key_id(Key)], logged(B, #{change => revoked})),
    ok = on(A, barrel_quic, rotate_ca, [ca(Ca, ["rotate"])]),
    {ok, #{node_id := New}} = on(A, barrel_quic_nif, read_key, [{file, list_to_binary(filename:join(Ca, "ca.pub"))}]),
    contains(["has endorsed its successor, ", New], logged(B, #{change => endorsed})),
    [?assertMatch([#{change := revoked, source := Source, count := 1}, #{change := ca, ca := New},
                   #{change := endorsed, source := Source, successor := New}], changes(Node))
     || {Node, Source} <- [{A, call}, {B, name(A)}]],
    test_ca:place(Ca, B, #{}),
    contains(["by a file: this node now presents a certificate from CA ", New], logged(B, #{change => certificate})).

many_revocations_make_one_record(_) ->
    {_, Ca, [Node]} = test_ca:cluster(1),
    Revocations = [ca(Ca, ["revoke", harness:write(filename:join(Ca, "other.pub"), harness:sound_key(N))])
                   || N <- lists:seq(1, 25)],
    ok = on(Node, barrel_quic, revoke, [iolist_to_binary(Revocations)]),
    [#{change := revoked, count := 25, keys := Keys}] = changes(Node),
    ?assertEqual(20, length(lists:usort(Keys))),
    contains("; and 5 more", logged(Node, #{change => revoked})).

metrics_follow_a_rollout(_) ->
    {_, Ca, [Node]} = test_ca:cluster(1),
    Trust = fun() -> maps:get(trust, on(Node, barrel_quic, metrics, [])) end,
    Shows = fun(Trusted, Signer) ->
        contains(["barrel_quic_trust_info{mode=\"ca\",node_id=\"", id(Node), "\",ca=\"", Trusted,
                  "\",certificate_ca=\"", Signer, "\",bundle=\"\"} 1\n"], text(Node))
    end,
    #{ca := Old, bundle := undefined, certificate := #{issued_at := First}} = Trust(),
    Shows(Old, Old),
    ok = on(Node, barrel_quic, rotate_ca, [ca(Ca, ["rotate"])]),
    #{ca := New} = Trust(),
    ?assertNotEqual(Old, New),
    Shows(New, Old),
    test_ca:sign(Ca, Node),
    Shows(New, New),
    #{certificate := #{issued_at := Second}} = Trust(),
    ?assert(Second > First),
    ?assertEqual(Second, timestamp(Node, "certificate_issued")).

%% The peer has no bundle, and gets its own renewed certificate from the node.
a_new_bundle_shows_in_the_log_and_the_metrics(Config) ->
    {Cluster, Ca, [Peer]} = test_ca:cluster(1),
    Bundle = filename:join(harness:scratch(Config), "bundle.pem"),
    ca(Ca, ["bundle", "--out", Bundle]),
    Node = harness:add(Cluster, #{options => #{auth_bundle_file => Bundle}}),
    pong = ping(Peer, Node),
    #{trust := #{bundle := #{id := Old}}} = on(Node, barrel_quic, metrics, []),
    Revoked = harness:sound_key(1),
    ca(Ca, ["revoke", harness:write(filename:join(Ca, "other.pub"), Revoked)]),
    ca(Ca, ["renew"]),
    ca(Ca, ["bundle", "--out", Bundle]),
    #{bundle := #{id := New, newest_at := Newest}} = record(Node, #{change => bundle}),
    ?assertNotEqual(Old, New),
    contains(["by a file: the bundle is now ", New], logged(Node, #{change => bundle})),
    contains([",bundle=\"", New, "\"} 1\n"], text(Node)),
    ?assertEqual(Newest, timestamp(Node, "bundle_newest")),
    ?assertEqual([bundle, certificate, revoked], [Change || #{change := Change, source := file} <- changes(Node)]),
    #{certificate := #{issued_at := Issued}} = record(Peer, #{change => certificate}),
    ?assertEqual(Issued, timestamp(Peer, "certificate_issued")),
    contains(key_id(Revoked), logged(Peer, #{change => revoked, source => name(Node)})).

text(Node) -> iolist_to_binary(on(Node, barrel_quic, metrics, [prometheus])).

timestamp(Node, Name) ->
    {match, [Seconds]} = re:run(text(Node), ["^barrel_quic_", Name, "_timestamp_seconds (.*)"],
                                [multiline, {capture, [1], binary}]),
    round(binary_to_float(Seconds) * 1000).
