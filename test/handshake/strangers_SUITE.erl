%% What a node does with a peer that breaks the protocol, on whichever side it dials.
-module(strangers_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [on/2, on/4, pin_files/1]).
-import(test_peer, [authenticate/1, closed/2, connect/2, connect/3, data/2, frame/2, hello/2, refused/2, say/2,
                    type/1, withhold/2]).

-define(ROLES, [dialler, acceptor]).
-define(MESSAGES, [hello, challenge, response, cookie, ok]).
-define(LARGEST_BODY, 4096).
-define(DEADLINE, 1000).

suite() -> [{timetrap, {minutes, 2}}].

all() ->
    [a_message_out_of_order_is_refused, a_repeated_message_is_refused, a_byte_after_ok_ends_a_live_link,
     a_body_of_the_wrong_size_is_refused, a_stream_that_ends_early_is_refused, an_unknown_type_is_refused,
     an_oversized_message_is_refused_before_its_body, the_largest_hello_is_admitted,
     an_oversized_dist_packet_is_refused_before_its_body, weak_keys_are_refused, a_wrong_number_of_keys_is_refused,
     a_skewed_clock_is_refused, an_infinite_window_admits_any_clock, a_peer_with_no_common_version_is_refused,
     a_peer_with_no_common_method_is_refused, what_a_later_version_may_add_is_ignored,
     a_bad_name_makes_no_file, a_bad_name_is_escaped_wherever_it_is_shown, data_before_admission_reaches_nothing,
     a_silent_peer_is_dropped_at_the_deadline, a_dribbling_peer_is_dropped_at_the_deadline,
     junk_datagrams_get_no_answer, a_new_certificate_does_not_harm_a_handshake].

a_message_out_of_order_is_refused(_) ->
    Node = start(#{}),
    Samples = samples(Node),
    [in_place_of(Due, Role, Node, fun(_) -> Bytes end, unexpected_message)
     || Role <- ?ROLES, Due <- ?MESSAGES, {Other, Bytes} <- Samples, Other =/= Due].

a_repeated_message_is_refused(_) ->
    Node = start(#{}),
    [begin
         Peer = due(Message, Role, Node),
         Bytes = withhold(Peer, Message),
         ok = say(Peer, [Bytes, Bytes]),
         %% The first COOKIE earns the node's OK, after which it sends no FAIL.
         case lists:member(Message, [cookie, ok]) of
             true -> closed(Peer, unexpected_message);
             false -> refused(Peer, unexpected_message)
         end
     end || Role <- ?ROLES, Message <- ?MESSAGES].

a_byte_after_ok_ends_a_live_link(_) ->
    Node = start(#{}),
    [begin
         #{name := Name} = Peer = test_peer:link(connect(Role, Node)),
         Watcher = harness:watch(Node, binary_to_atom(Name)),
         ok = say(Peer, Bytes),
         closed(Peer, unexpected_message),
         harness:await_down(Node, Watcher)
     end || Role <- ?ROLES, Bytes <- [<<0>>, frame(ok, [])]].

a_body_of_the_wrong_size_is_refused(_) ->
    Node = start(#{}),
    Resize = #{short => fun(Body) -> all_but_last(Body) end, empty => fun(_) -> [] end,
               long => fun(Body) -> [Body, 0] end},
    [in_place_of(Message, Role, Node, fun(<<_:3/binary, Body/binary>>) -> frame(Message, Change(Body)) end,
                 malformed_message)
     || Role <- ?ROLES, Message <- ?MESSAGES, {Size, Change} <- maps:to_list(Resize),
        Message =/= ok orelse Size =:= long].

a_stream_that_ends_early_is_refused(_) ->
    Node = start(#{}),
    [begin
         Peer = due(Message, Role, Node),
         ok = say(Peer, Cut(withhold(Peer, Message))),
         ok = test_peer:end_auth(Peer),
         refused_at(Message, Peer, malformed_message)
     end || Role <- ?ROLES, Message <- ?MESSAGES, Cut <- [fun(_) -> <<>> end, fun all_but_last/1]].

an_unknown_type_is_refused(_) ->
    Node = start(#{}),
    [in_place_of(Due, Role, Node, fun(_) -> <<Type, 0:16>> end, malformed_message)
     || Role <- ?ROLES, Due <- [hello, cookie], Type <- [0, 7, 255]].

an_oversized_message_is_refused_before_its_body(_) ->
    Node = start(#{}),
    [in_place_of(Message, Role, Node, fun(_) -> <<(type(Message)), Length:16, 0:Sent/unit:8>> end, message_too_large)
     || Role <- ?ROLES, Message <- ?MESSAGES,
        {Length, Sent} <- [{?LARGEST_BODY + 1, 0}, {65535, 0}, {?LARGEST_BODY + 1, ?LARGEST_BODY + 1}]].

the_largest_hello_is_admitted(_) ->
    Node = start(#{}),
    [begin
         Peer = connect(Role, Node),
         <<_:3/binary, Body/binary>> = withhold(Peer, hello),
         Room = ?LARGEST_BODY - byte_size(Body) - 4,
         ok = say(Peer, frame(hello, [Body, <<999:16, Room:16, 0:Room/unit:8>>])),
         test_peer:link(Peer)
     end || Role <- ?ROLES].

an_oversized_dist_packet_is_refused_before_its_body(_) ->
    Node = start(#{}),
    [begin
         Peer = connect(Role, Node),
         ok = authenticate(Peer),
         ok = data(Peer, <<Length:32>>),
         closed(Peer, message_too_large)
     end || Role <- ?ROLES, Length <- [65536, 16#ffffffff]].

weak_keys_are_refused(_) ->
    Node = start(#{}),
    %% A key is its y coordinate. These are of order 1, 2, 4 and 8, and the last is not on the curve.
    Weak = [<<1:256/little>>, <<((1 bsl 255) - 20):256/little>>, <<0:256>>,
            <<16#26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05:256>>, <<2:256/little>>],
    Sound = harness:key(Node),
    [refuses_hello(Node, #{keys => Keys}, weak_key) || Key <- Weak, Keys <- [[Key], [Sound, Key]]].

a_wrong_number_of_keys_is_refused(_) ->
    Node = start(#{}),
    [refuses_hello(Node, #{keys => lists:duplicate(Count, harness:key(Node))}, malformed_message) || Count <- [0, 5]].

a_skewed_clock_is_refused(_) ->
    Node = start(#{}),
    [refused(with_clock(Role, Node, Clock), clock_skew) || Role <- ?ROLES, Clock <- skewed_clocks()],
    ?assertEqual([], pin_files(Node)),
    [test_peer:link(with_clock(Role, Node, os:system_time(millisecond) + 20000)) || Role <- ?ROLES].

an_infinite_window_admits_any_clock(_) ->
    Node = start(#{auth_timestamp_window => infinity}),
    [test_peer:link(with_clock(Role, Node, Clock)) || Role <- ?ROLES, Clock <- skewed_clocks()].

a_peer_with_no_common_version_is_refused(_) ->
    Node = start(#{}),
    [refuses_hello(Node, #{versions => Range}, no_common_version) || Range <- [{0, 0}, {2, 2}, {2, 65535}, {1, 0}]].

a_peer_with_no_common_method_is_refused(_) ->
    Node = start(#{}),
    [refuses_hello(Node, #{methods => Methods}, no_common_method) || Methods <- [0, 2, 16#fc]].

what_a_later_version_may_add_is_ignored(_) ->
    Node = start(#{}),
    [begin
         Peer = connect(Role, Node),
         hello(Peer, Changes),
         test_peer:link(Peer)
     end || Role <- ?ROLES,
            Changes <- [#{capabilities => (1 bsl 64) - 1}, #{flags => 16#fc}, #{methods => 16#fd},
                        #{versions => {1, 9}},
                        #{extensions => [{0, <<>>}, {7, <<"later">>}, {7, <<"again">>}, {65535, <<0:800>>}]}]],
    ?assertEqual([1], lists:usort([Version || #{version := Version} <- on(Node, barrel_quic, peers, [])])).

a_bad_name_makes_no_file(Config) ->
    Top = harness:scratch(Config),
    Node = start(#{auth_key_dir => filename:join([Top, "deep", "keys"])}),
    Before = filelib:wildcard("**", Top),
    Longest = <<(binary:copy(<<"n">>, 246))/binary, "@host">>,
    [refuses_hello(Node, #{name => Name}, bad_name)
     || Name <- [<<"a/b@host">>, <<"../up@host">>, <<"../../up@host">>, <<"a@host/../../up">>, <<"a@..">>, <<"a@b..c">>,
                 <<"..@host">>, <<"a.b@host">>, <<"a\\b@host">>, <<"a b@host">>, <<>>, <<"a">>, <<"@host">>, <<"a@">>,
                 <<"a@b@c">>, <<"n", Longest/binary>> | unprintable_names()]],
    ?assertEqual(Before, filelib:wildcard("**", Top)),
    test_peer:link(connect(dialler, Node, #{name => Longest})).

%% Each name has a node to itself, so that the log's rate limit hides none of them.
a_bad_name_is_escaped_wherever_it_is_shown(_) ->
    Names = unprintable_names(),
    {_, Nodes} = harness:cluster(length(Names)),
    [begin
         refuses_hello(Node, #{name => Name}, bad_name),
         harness:logged(Node, #{what => refused, reason => bad_name}),
         Screen = harness:status(Node),
         ?assertNotEqual(nomatch, string:find(Screen, "bad_name")),
         [?assertEqual(nomatch, re:run(Text, "[^\\n\\P{C}]|^forged", [unicode, multiline]), Text)
          || Text <- [Screen | [Logged || {_, Logged} <- harness:logs(Node)]]]
     end || {Node, Name} <- lists:zip(Nodes, Names)].

%% The dist handshake makes an atom of the name in its first packet, and answers it.
data_before_admission_reaches_nothing(_) ->
    Node = start(#{}),
    ok = on(Node, fun() -> true = register(canary, spawn(timer, sleep, [infinity])), ok end),
    #{name := Name} = Peer = connect(dialler, Node, #{cookie => "wrong"}),
    Packets = [<<$N, 16#d07df7fbd:64, 4:32, (byte_size(Name)):16, Name/binary>>,
               <<$p, (term_to_binary({6, self(), '', canary}))/binary, (term_to_binary(sing))/binary>>],
    ok = data(Peer, [[<<(byte_size(Packet)):32>>, Packet] || Packet <- Packets]),
    ?assertMatch({error, _}, authenticate(Peer)),
    refused(Peer, bad_cookie),
    ?assertError(badarg, on(Node, erlang, binary_to_existing_atom, [Name])),
    ?assertEqual({messages, []}, on(Node, fun() -> process_info(whereis(canary), messages) end)),
    ?assertEqual([], on(Node, erlang, nodes, [connected])).

a_silent_peer_is_dropped_at_the_deadline(_) ->
    Node = start(#{auth_handshake_timeout => ?DEADLINE}),
    [begin
         Start = erlang:monotonic_time(millisecond),
         Peer = due(Message, Role, Node),
         withhold(Peer, Message),
         closed(Peer, handshake_timeout),
         ?assert(erlang:monotonic_time(millisecond) - Start >= ?DEADLINE)
     end || Role <- ?ROLES, Message <- [hello, cookie, ok]].

%% No gap comes near the deadline, and the bytes would last for twenty of them.
a_dribbling_peer_is_dropped_at_the_deadline(_) ->
    Node = start(#{auth_handshake_timeout => ?DEADLINE}),
    [begin
         Peer = connect(Role, Node),
         withhold(Peer, hello),
         Unsent = lists:dropwhile(fun(Byte) -> timer:sleep(?DEADLINE div 20), say(Peer, [Byte]) =:= ok end,
                                  binary_to_list(frame(hello, <<0:400/unit:8>>))),
         ?assertNotEqual([], Unsent),
         closed(Peer, handshake_timeout)
     end || Role <- ?ROLES].

junk_datagrams_get_no_answer(_) ->
    Node = start(#{}),
    Port = harness:port(Node),
    Sent = [begin
                {ok, Socket} = gen_udp:open(0, [binary, {ip, loopback}, {active, false}]),
                ok = gen_udp:send(Socket, {127, 0, 0, 1}, Port, Datagram),
                {Socket, Datagram}
            end || Datagram <- test_peer:junk()],
    %% The node reads its socket in order, so any answer is out before this link is up.
    test_peer:link(connect(dialler, Node)),
    ?assertEqual([], [{Datagram, Answer} || {Socket, Datagram} <- Sent, {ok, Answer} <- [gen_udp:recv(Socket, 0, 0)]]).

a_new_certificate_does_not_harm_a_handshake(_) ->
    Node = start(#{}),
    [begin
         Peer = due(Message, Role, Node),
         Bytes = withhold(Peer, Message),
         {ok, _} = on(Node, barrel_quic, rotate_cert, []),
         ok = say(Peer, Bytes),
         test_peer:link(Peer)
     end || Role <- ?ROLES, Message <- ?MESSAGES].

start(Options) ->
    {_, [Node]} = harness:cluster(1, #{args => ["-setcookie", "x"], options => Options}),
    Node.

%% A well-formed message of each type.
samples(Node) ->
    Peer = connect(dialler, Node),
    [begin Bytes = withhold(Peer, Message), ok = say(Peer, Bytes), {Message, Bytes} end || Message <- ?MESSAGES].

%% The log says which cell of a table has failed.
due(Message, Role, Node) ->
    ct:log("the ~p's ~p", [Role, Message]),
    connect(Role, Node).

in_place_of(Message, Role, Node, Change, Reason) ->
    Peer = due(Message, Role, Node),
    ok = say(Peer, Change(withhold(Peer, Message))),
    refused_at(Message, Peer, Reason).

%% By the time that the peer's OK is due, the node has all that it needs to send its own.
refused_at(ok, Peer, Reason) -> ?assertMatch(#{data := 0}, closed(Peer, Reason));
refused_at(_Message, Peer, Reason) -> refused(Peer, Reason).

refuses_hello(Node, Changes, Reason) ->
    ct:log("~p", [Changes]),
    [begin
         Peer = connect(Role, Node),
         hello(Peer, Changes),
         refused(Peer, Reason)
     end || Role <- ?ROLES].

with_clock(Role, Node, Clock) ->
    Peer = connect(Role, Node),
    <<Start:35/binary, _:64>> = withhold(Peer, challenge),
    ok = say(Peer, <<Start/binary, Clock:64>>),
    Peer.

skewed_clocks() ->
    Now = os:system_time(millisecond),
    [Now - 31000, Now + 300000, 0, 1 bsl 63, (1 bsl 64) - 1].

unprintable_names() ->
    [<<"a", 0, "b@host">>, <<"\e[2J\e]0;title\7@host">>, <<"a@host\r\nforged line\b\d">>, <<"a", 16#ff, 16#c0, 16#9b,
     "@host">>,
     <<"a", 16#9b/utf8, 16#202e/utf8, "@host">>].

all_but_last(Bytes) ->
    binary:part(Bytes, 0, byte_size(Bytes) - 1).
