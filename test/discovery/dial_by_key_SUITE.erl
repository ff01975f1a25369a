%% Addresses that are given, dialling by key, and events.
-module(dial_by_key_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [on/2, on/4, key/1, ping/2, pin_files/1, says/3]).

-define(LOOPBACK, {127, 0, 0, 1}).

suite() -> [{timetrap, {minutes, 2}}].

all() ->
    [addresses_count_in_their_order, bad_addresses_are_named, a_key_is_all_that_a_dial_needs,
     another_key_gets_no_link_no_pin_and_no_atom, consent_overrides_nothing, a_live_link_is_held_to_the_key,
     auto_connect_demands_the_key_that_it_trusted, subscribers_hear_of_links_and_refusals,
     keyscan_and_doctor_reach_a_node, a_silent_name_server_does_not_hold_up_a_dial_by_key].

%% Nodes that share a cookie, and have never seen each other's names.
strangers(Specs) ->
    [hd(element(2, harness:cluster(1, maps:merge(#{args => ["-setcookie", "test"]}, Spec)))) || Spec <- Specs].

address(Node) -> {?LOOPBACK, harness:port(Node)}.

connect(From, Key, To) ->
    on(From, barrel_quic, connect, [Key, address(To)]).

%% Each place is a socket that only records that it was dialled.
addresses_count_in_their_order(_) ->
    [{Added, AddedPort}, {Listed, ListedPort}, {Common, CommonPort}] =
        [begin {ok, S} = gen_udp:open(0, [{ip, {127, 0, 0, 2}}]), {S, element(2, inet:port(S))} end || _ <- [1, 2, 3]],
    Options = #{nodes => [{'x@127.0.0.2', {"127.0.0.2", ListedPort}}], listen_port => CommonPort,
                auth_handshake_timeout => 100},
    {_, [Node]} = harness:cluster(1, #{options => Options}),
    Dial = fun(Name, Earlier) -> pang = ping(Node, Name), new_dials(Earlier, infinity) end,
    ok = on(Node, barrel_quic, add_address, ['x@127.0.0.2', {<<"127.0.0.2">>, AddedPort}]),
    [{Added, _}] = First = Dial('x@127.0.0.2', []),
    ok = on(Node, barrel_quic, remove_address, ['x@127.0.0.2']),
    [{Listed, _}] = Second = Dial('x@127.0.0.2', First),
    ?assertMatch([{Common, _}], Dial('y@127.0.0.2', First ++ Second)).

%% A dial is known by its source port, as its last datagrams may come after its `pang'.
new_dials(Earlier, Patience) ->
    receive
        {udp, Socket, _, From, _} ->
            case lists:member({Socket, From}, Earlier) of
                true -> new_dials(Earlier, Patience);
                false -> [{Socket, From} | new_dials([{Socket, From} | Earlier], 0)]
            end
    after Patience ->
        []
    end.

bad_addresses_are_named(_) ->
    [Node] = strangers([#{}]),
    [?assertMatch({error, {Kind, _}}, on(Node, barrel_quic, Function, Args))
     || {Kind, Function, Args} <- [{bad_address, add_address, [a@b, {"h", 0}]},
                                   {bad_address, add_address, [a@b, "h:1"]},
                                   {bad_name, add_address, [nohost, {"h", 1}]}, {bad_name, remove_address, [7]},
                                   {bad_key, connect, ["abc", {?LOOPBACK, 1}]}, {bad_address, connect, [key(Node), 1]},
                                   {not_discovered, connect, [key(Node)]},
                                   {name_mismatch, connect, [key(Node), address(Node)]},
                                   {connection_refused, connect, [key(Node), {?LOOPBACK, harness:free_port()}]}]],
    ?assertMatch({error, {not_running, _}}, barrel_quic:connect(key(Node), address(Node))),
    ?assertEqual([ok, ok], [barrel_quic:subscribe(), barrel_quic:unsubscribe()]),
    ?assertEqual([], barrel_quic:discovered()).

a_key_is_all_that_a_dial_needs(_) ->
    [Strict, Node] = strangers([#{trust => strict}, #{}]),
    Identity = on(Node, barrel_quic, identity, []),
    [begin
         ?assertEqual({ok, Node}, connect(Strict, maps:get(Form, Identity), Node)),
         ?assertEqual({ok, key(Node)}, file:read_file(harness:pin_file(Strict, Node))),
         pong = ping(Strict, Node),
         Watcher = harness:watch(Node, Strict),
         ok = on(Strict, barrel_quic, unpin, [Node]),
         harness:await_down(Node, Watcher),
         %% The address is remembered, and the consent is not.
         harness:eventually(fun() -> not harness:linked(Strict, Node) end),
         harness:refused_both(Strict, Node, Strict, untrusted_key)
     end || Form <- [public_key, node_id, text, fingerprint]].

%% Only the IPv4 address of known.test is ever found. The patient node would outlast the case if it waited for the
%% other lookup.
a_silent_name_server_does_not_hold_up_a_dial_by_key(Config) ->
    {_, Env} = silent_dns:start(Config, [{"known.test", ?LOOPBACK}]),
    Spec = fun(SetupTime) -> #{env => Env, args => ["-setcookie", "test", "-kernel", "net_setuptime", SetupTime]} end,
    [Patient, Hasty, Node] = strangers([Spec("120"), Spec("1"), #{}]),
    Connect = fun(From, Host, Port) -> on(From, barrel_quic, connect, [key(Node), {Host, Port}]) end,
    ?assertMatch({error, {connection_refused, _}}, Connect(Patient, "known.test", harness:free_port())),
    ?assertEqual({ok, Node}, Connect(Patient, "known.test", harness:port(Node))),
    {error, {unknown_host, Why}} = Connect(Hasty, "unknown.test", harness:port(Node)),
    harness:contains("DNS may be down", Why).

another_key_gets_no_link_no_pin_and_no_atom(_) ->
    [Dialler, Other, NoCookie] = strangers([#{}, #{}, #{args => ["-setcookie", "other"]}]),
    ?assertMatch({error, {key_mismatch, _}}, connect(Dialler, key(NoCookie), Other)),
    ?assertMatch({error, {bad_cookie, _}}, connect(Dialler, key(NoCookie), NoCookie)),
    [?assertEqual(undefined, on(Dialler, barrel_quic_args, existing_node, [atom_to_binary(Node)]))
     || Node <- [Other, NoCookie]],
    ?assertEqual([[], [], []], [pin_files(Node) || Node <- [Dialler, Other, NoCookie]]),
    %% The key that answers the dial itself need not be the one that answered the scan.
    {ok, _} = on(Dialler, barrel_quic_nif, expect, [atom_to_binary(Other), key(NoCookie), true]),
    harness:point(Dialler, Other, harness:port(Other)),
    harness:refused_both(Dialler, Other, Dialler, key_mismatch),
    ?assertEqual([], pin_files(Dialler)).

consent_overrides_nothing(_) ->
    {Cluster, [Judge]} = harness:cluster(1, #{trust => ca, args => ["-setcookie", "test"]}),
    [Node, Strict] = strangers([#{}, #{trust => strict}]),
    Refuses = fun(Reason) -> ?assertMatch({error, {Reason, _}}, connect(Judge, key(Node), Node)) end,
    Refuses(no_certificate),
    ok = on(Judge, barrel_quic, set_trust_mode, [strict]),
    ok = on(Judge, barrel_quic, pin, [Node, key(Judge)]),
    Refuses(key_mismatch),
    ?assertEqual({ok, key(Judge)}, file:read_file(harness:pin_file(Judge, Node))),
    ok = on(Judge, barrel_quic, unpin, [Node]),
    Revocation = barrel_quic_cluster_ca:revocation(barrel_quic_cluster:ca_dir(Cluster), harness:key_dir(Node)),
    ok = on(Judge, barrel_quic, revoke, [Revocation]),
    Refuses(revoked),
    %% Nor does it speak for the peer.
    ?assertMatch({error, {untrusted_key, _}}, connect(Judge, key(Strict), Strict)),
    ?assertEqual([], pin_files(Judge)).

a_live_link_is_held_to_the_key(_) ->
    [Dialler, Real] = strangers([#{}, #{name => twin}]),
    {ok, Others} = barrel_quic_cluster:start(#{nodes => [#{name => twin}], args => ["-setcookie", "test"]}),
    {#{public_key := Key}, Address} =
        barrel_quic_cluster:call(Others, Real, fun() -> {barrel_quic:identity(), barrel_quic_nif:listen_address()} end),
    ?assertEqual({ok, Real}, connect(Dialler, key(Real), Real)),
    harness:stays_up(Dialler, Real, fun() ->
        ?assertMatch({error, {key_mismatch, _}}, on(Dialler, barrel_quic, connect, [Key, Address])),
        ?assertEqual({ok, Real}, connect(Dialler, key(Real), Real))
    end).

%% Otherwise `tofu' would pin whoever answers at the address of a certified node.
auto_connect_demands_the_key_that_it_trusted(_) ->
    {_, [A, B]} = harness:cluster(2),
    Join = fun(Key) ->
        Found = #{name => atom_to_binary(B), address => address(B), public_key => Key, trust => certified},
        on(A, fun() -> try barrel_quic_dial_by_key:join(Found) catch exit:Outcome -> Outcome end end)
    end,
    ?assertEqual(failed, Join(element(1, crypto:generate_key(eddsa, ed25519)))),
    harness:refused(A, B, key_mismatch, local),
    ?assertEqual({[], []}, {pin_files(A), pin_files(B)}),
    ?assertEqual(linked, Join(key(B))).

subscribers_hear_of_links_and_refusals(_) ->
    {_, [A, B, C]} = harness:cluster([#{}, #{}, #{args => ["-setcookie", "other"]}]),
    {Key, Name} = {key(B), atom_to_binary(C)},
    on(A, fun() ->
        Next = fun() -> receive {barrel_quic, Event, Info} -> {Event, Info} end end,
        [ok, ok] = [barrel_quic:subscribe() || _ <- [once, twice]],
        pong = harness:ping(B),
        ?assertMatch({link_up, #{node := B, key := Key}}, Next()),
        true = disconnect_node(B),
        ?assertEqual({link_down, #{node => B, reason => disconnect, cause => disconnected}}, Next()),
        pang = net_adm:ping(C),
        ?assertMatch({refused, #{name := Name, reason := bad_cookie}}, Next()),
        ok = barrel_quic:unsubscribe(),
        pong = net_adm:ping(B),
        sys:get_state(barrel_quic_events),
        ?assertEqual({messages, []}, process_info(self(), messages))
    end).

keyscan_and_doctor_reach_a_node(Config) ->
    [Node] = strangers([#{trust => strict, options => #{cluster_secret => "blue"}}]),
    #{text := Key} = on(Node, barrel_quic, identity, []),
    Folder = harness:scratch(Config),
    Run = fun(Args) -> harness:command(["--dir", Folder | Args]) end,
    Target = [lists:concat(["127.0.0.1:", harness:port(Node)]), "--cluster-secret", "blue"],
    ?assertEqual({0, iolist_to_binary([atom_to_list(Node), " ", Key, "\n"])}, Run(["keyscan" | Target])),
    ?assertEqual({[], {ok, []}}, {harness:logs(Node), file:list_dir(Folder)}),
    says(1, "cluster_mismatch", Run(["keyscan", hd(Target)])),
    says(1, "connection_refused", Run(["doctor", lists:concat(["127.0.0.1:", harness:free_port()])])),
    says(0, "only tofu would admit", Run(["doctor" | Target])),
    {0, _} = Run(["pin", atom_to_list(Node), Key]),
    says(0, "is pinned", Run(["doctor" | Target])),
    harness:write(filename:join([Folder, "trusted", lists:concat([Node, ".pub"])]), <<200:256>>),
    says(1, "key_mismatch", Run(["doctor" | Target])).
