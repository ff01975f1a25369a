%% A proof holds for one connection, one name and one method, and cannot be carried to another.
-module(relay_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [eventually/1, linked/2, on/4, pin_file/2, pin_files/1]).
-import(test_peer, [authenticate/1, closed/2, connect/2, connect/3, dist/3, frame/2, recv/1, hello/2, refused/2,
                    say/2, withhold/2]).

-define(ROLES, [dialler, acceptor]).
-define(HIDDEN, 1).
-define(NOT_LISTENING, 2).
-define(KEY, 1).
-define(COOKIE, 2).
-define(DFLAG_PUBLISHED, 1).
-define(DFLAG_NAME_ME, (2 bsl 32)).

suite() -> [{timetrap, {minutes, 2}}].

all() ->
    [a_well_behaved_peer_is_linked_and_pinned, a_well_behaved_peer_gets_in_by_cookie_alone,
     a_well_behaved_peer_gets_a_dynamic_name, held_links_are_hidden_and_leave_no_pin,
     a_verbatim_relay_gets_no_link, a_verbatim_relay_gets_no_link_by_cookie_alone,
     a_relay_with_its_own_key_gets_no_link, a_replayed_response_is_refused, the_dist_name_must_be_the_hello_name,
     a_hidden_peer_cannot_publish_itself, a_dynamic_hello_cannot_take_a_static_name,
     a_static_hello_cannot_ask_for_a_name, an_acceptor_must_listen_under_a_static_name,
     the_method_cannot_change_after_hello, every_key_in_hello_must_be_proved].

a_well_behaved_peer_is_linked_and_pinned(_) ->
    [Node] = start(1, #{}),
    [begin
         #{name := Text, key := Key} = Peer = connect(Role, Node),
         Name = binary_to_atom(Text),
         ?assertEqual(ok, authenticate(Peer)),
         ?assertEqual(ok, dist(Peer, Name, ?DFLAG_PUBLISHED)),
         eventually(fun() -> lists:member(Name, on(Node, erlang, nodes, [])) end),
         ?assertMatch([#{key := Key, method := key, direction := Direction, version := 1}],
                      [Link || #{node := Linked} = Link <- on(Node, barrel_quic, peers, []), Linked =:= Name]),
         ?assertEqual({ok, Key}, file:read_file(pin_file(Node, Name)))
     end || {Role, Direction} <- [{dialler, incoming}, {acceptor, outgoing}]].

a_well_behaved_peer_gets_in_by_cookie_alone(_) ->
    [Node] = start(1, #{cookie_only_nodes => ['*']}),
    [begin
         Peer = connect(Role, Node),
         hello(Peer, #{methods => ?COOKIE, keys => []}),
         test_peer:link(Peer)
     end || Role <- ?ROLES],
    ?assertMatch([#{method := cookie}, #{method := cookie}], on(Node, barrel_quic, peers, [])),
    ?assertEqual([], pin_files(Node)).

a_well_behaved_peer_gets_a_dynamic_name(_) ->
    [Node] = start(1, #{}),
    ?assertEqual(ok, dist(dynamic(Node), "127.0.0.1", ?DFLAG_NAME_ME)),
    eventually(fun() -> [_] = on(Node, erlang, nodes, [hidden]) end),
    ?assertEqual([], pin_files(Node)).

held_links_are_hidden_and_leave_no_pin(_) ->
    [Node] = start(1, #{}),
    Links = test_peer:hold(Node, "x", 50),
    eventually(fun() -> length(on(Node, erlang, nodes, [hidden])) =:= 50 end),
    eventually(fun() -> [true] = lists:usort([Has || #{lifeline := Has} <- on(Node, barrel_quic, peers, [])]) end),
    ?assertEqual([], pin_files(Node)),
    test_peer:stop(Links),
    eventually(fun() -> [] = on(Node, erlang, nodes, [connected]) end).

a_verbatim_relay_gets_no_link(_) ->
    [A, B] = start(2, #{}),
    {ToA, ToB} = relay(A, B),
    ?assertMatch([<<_:3/binary, ?KEY, _/binary>>, _], forward_up_to_response(ToA, ToB)),
    refused(ToA, bad_signature),
    refused(ToB, bad_signature),
    harness:refused(A, B, bad_signature, local),
    harness:refused(B, A, bad_signature, local),
    assert_strangers(A, B).

a_verbatim_relay_gets_no_link_by_cookie_alone(_) ->
    [A, B] = start(2, #{cookie_only_nodes => ['*']}),
    {ToA, ToB} = relay(A, B),
    ?assertMatch([<<_:3/binary, ?COOKIE, 0>>, _], forward_up_to_response(ToA, ToB)),
    forward(cookie, ToA, ToB),
    forward(fail, ToB, ToA),
    refused(ToB, bad_cookie),
    ?assertMatch(#{data := 0}, test_peer:outcome(ToA)),
    harness:refused(A, B, bad_cookie, peer),
    harness:refused(B, A, bad_cookie, local),
    assert_strangers(A, B).

%% On a first contact both nodes accept the relay's key, so only the cookie stands in its way. Erlang's
%% own exchange is bound to no connection, and would pass if the relay saw any of it.
a_relay_with_its_own_key_gets_no_link(_) ->
    [A, B] = start(2, #{}),
    {ToA, ToB} = relay(A, B),
    ok = say(ToA, withhold(ToA, response)),
    withhold(ToB, cookie),
    <<3, _/binary>> = recv(ToA),
    Cookie = forward(cookie, ToA, ToB),
    %% The acceptor gives no COOKIE of its own away, which leaves only the dialler's to send back.
    ?assertMatch(#{received := [1, 2, 3, 6]}, test_peer:outcome(ToB)),
    ok = say(ToA, Cookie),
    refused(ToA, bad_cookie),
    refused(ToB, bad_cookie),
    harness:refused(A, B, bad_cookie, local),
    harness:refused(B, A, bad_cookie, local),
    assert_strangers(A, B).

a_replayed_response_is_refused(_) ->
    [Node] = start(1, #{}),
    [begin
         #{name := Name} = First = connect(Role, Node),
         Said = [begin Bytes = withhold(First, Message), ok = say(First, Bytes), {Message, Bytes} end
                 || Message <- [hello, challenge, response]],
         test_peer:link(First),
         Watcher = harness:watch(Node, binary_to_atom(Name)),
         test_peer:stop(First),
         harness:await_down(Node, Watcher),
         Second = connect(Role, Node, #{name => Name}),
         [begin withhold(Second, Message), ok = say(Second, Bytes) end || {Message, Bytes} <- Said],
         refused(Second, bad_signature),
         harness:refused(Node, Name, bad_signature, local)
     end || Role <- ?ROLES].

the_dist_name_must_be_the_hello_name(_) ->
    [Node] = start(1, #{}),
    [begin
         Peer = connect(Role, Node),
         ok = authenticate(Peer),
         refused_in_dist(Peer, "other@127.0.0.1", ?DFLAG_PUBLISHED),
         ?assertNot(filelib:is_file(pin_file(Node, "other@127.0.0.1")))
     end || Role <- ?ROLES].

a_hidden_peer_cannot_publish_itself(_) ->
    [Node] = start(1, #{}),
    [begin
         #{name := Name} = Peer = connect(Role, Node),
         hello(Peer, #{flags => ?HIDDEN}),
         ok = authenticate(Peer),
         refused_in_dist(Peer, Name, ?DFLAG_PUBLISHED)
     end || Role <- ?ROLES].

a_dynamic_hello_cannot_take_a_static_name(_) ->
    [Node] = start(1, #{}),
    [refused_in_dist(dynamic(Node), Name, Flags)
     || {Name, Flags} <- [{"static@127.0.0.1", 0}, {"undefined@127.0.0.1", 0}, {"127.0.0.2", ?DFLAG_NAME_ME},
                          {"127.0.0.1", ?DFLAG_NAME_ME bor ?DFLAG_PUBLISHED}]].

a_static_hello_cannot_ask_for_a_name(_) ->
    [Node] = start(1, #{}),
    [begin
         Peer = connect(dialler, Node, #{name => "static@127.0.0.1"}),
         ok = authenticate(Peer),
         refused_in_dist(Peer, Name, ?DFLAG_NAME_ME)
     end || Name <- ["127.0.0.1", "static@127.0.0.1"]].

%% Such a peer is not pinned, so an acceptor could use the claim to stay replaceable.
an_acceptor_must_listen_under_a_static_name(_) ->
    [Node] = start(1, #{}),
    [begin
         Peer = connect(acceptor, Node, Options),
         hello(Peer, #{flags => Flags}),
         refused(Peer, malformed_message)
     end || {Options, Flags} <- [{#{}, ?NOT_LISTENING}, {#{}, ?HIDDEN bor ?NOT_LISTENING},
                                 {#{name => "undefined@127.0.0.1"}, 0}]],
    ?assertEqual([], pin_files(Node)).

the_method_cannot_change_after_hello(_) ->
    [begin
         Peer = connect(Role, Node),
         hello(Peer, #{methods => Offer}),
         withhold(Peer, response),
         ok = say(Peer, frame(response, [?COOKIE, 0])),
         refused(Peer, method_not_offered),
         ?assertEqual([], pin_files(Node))
     end || {Options, Offer} <- [{#{}, ?KEY bor ?COOKIE}, {#{cookie_only_nodes => ['*']}, ?KEY}],
            Node <- start(1, Options), Role <- ?ROLES].

%% The borrowed key is the one that is pinned, so to list it would be enough if it were not checked.
every_key_in_hello_must_be_proved(_) ->
    [Node, Victim] = start(2, #{}),
    Borrowed = harness:key(Victim),
    [begin
         #{name := Name, key := Own} = Peer = connect(Role, Node),
         ok = on(Node, barrel_quic, pin, [binary_to_atom(Name), Borrowed]),
         hello(Peer, #{keys => [Own, Borrowed]}),
         <<_:3/binary, ?KEY, 2, Good:64/binary, Forged:64/binary>> = withhold(Peer, response),
         Signatures = maps:get(Second, #{forged => [Good, Forged], repeated => [Good, Good], missing => [Good]}),
         ok = say(Peer, frame(response, [?KEY, length(Signatures), Signatures])),
         refused(Peer, bad_signature)
     end || Role <- ?ROLES, Second <- [forged, repeated, missing]].

start(Count, Options) ->
    element(2, harness:cluster(Count, #{args => ["-setcookie", "x"], options => Options})).

%% A dials B and reaches the relay, which dials B. The relay does not have their cookie.
relay(A, B) ->
    {connect(acceptor, A, #{name => B, cookie => "unknown"}), connect(dialler, B, #{name => A, cookie => "unknown"})}.

%% Both RESPONSEs are received before either is passed on, so that each node gets to judge one.
forward_up_to_response(ToA, ToB) ->
    [forward(Message, From, To) || {From, To} <- [{ToA, ToB}, {ToB, ToA}], Message <- [hello, challenge]],
    [FromA, FromB] = [recv(ToA), recv(ToB)],
    ok = say(ToB, FromA),
    ok = say(ToA, FromB),
    [FromA, FromB].

forward(Message, From, To) ->
    Bytes = recv(From),
    ?assertEqual(test_peer:type(Message), binary:first(Bytes)),
    ok = say(To, Bytes),
    Bytes.

assert_strangers(A, B) ->
    ?assertEqual({false, false}, {linked(A, B), linked(B, A)}),
    ?assertEqual({[], []}, {pin_files(A), pin_files(B)}).

dynamic(Node) ->
    Peer = connect(dialler, Node, #{name => "undefined@127.0.0.1"}),
    hello(Peer, #{flags => ?HIDDEN bor ?NOT_LISTENING}),
    ok = authenticate(Peer),
    Peer.

refused_in_dist(#{node := Node} = Peer, Name, Flags) ->
    ?assertMatch({error, _}, dist(Peer, Name, Flags)),
    closed(Peer, name_mismatch),
    ?assertEqual([], on(Node, erlang, nodes, [connected])).
