%% Runs `test-peer', a second implementation of the protocol, against nodes that a test has started.
%% Each program belongs to the process that starts it, and ends with that process.
-module(test_peer).

-export([connect/2, connect/3, start/3, connect/1, stop/1, first_flight/0]).
-export([withhold/2, say/2, recv/1, end_auth/1, data/2, hello/2, authenticate/1, dist/3, link/1, outcome/1]).
-export([wire/2, token/2]).
-export([refused/2, closed/2, recorded/3, code/1, type/1, frame/2]).
-export([hold/3, hold/4, knock/3, stall/2, await_ready/1, states/1, junk/0, unreadable_initial/0]).
-export([open/2, ask/2, ask_all/2, address/1, hex/1]).

-compile({no_auto_import, [link/1]}).

-include_lib("stdlib/include/assert.hrl").

-define(PATIENCE, 60000).
-define(LOOPBACK, {127, 0, 0, 1}).

%%% One connection

%% A peer that has completed TLS with a node, as the `dialler' or as the `acceptor'. Its options are
%% `name', `cookie' ("x"), `seed' (the byte that its key is made of), `transport' (`udp' or `tcp'),
%% `protocol' and the `label' of its signature (`dist' or `guest'), `burst' (bytes) and, for a dialler, `to' (a port).
connect(Role, Node) ->
    connect(Role, Node, #{}).

connect(Role, Node, Options) ->
    connect(start(Role, Node, Options)).

%% A peer that has a socket, and has sent nothing yet.
start(Role, Node, Options) ->
    Fresh = iolist_to_binary(io_lib:format("peer~b@127.0.0.1", [erlang:unique_integer([positive])])),
    #{name := Name} = Full = maps:merge(#{name => Fresh, cookie => "x", seed => 1}, Options),
    Program = open(puppet, case Role of
                               dialler when is_map_key(to, Full) -> Full#{to := address(map_get(to, Full))};
                               dialler -> Full#{to => address(harness:port(Node))};
                               acceptor -> Full
                           end),
    (answer(Program))#{program => Program, role => Role, node => Node, name => iolist_to_binary(text(Name))}.

connect(#{role := Role, node := Node, name := Name, port := Port} = Peer) ->
    Role =:= acceptor andalso begin
        Dialled = binary_to_atom(Name),
        harness:point(Node, Dialled, Port),
        ok = harness:on(Node, fun() -> spawn(net_kernel, connect_node, [Dialled]), ok end)
    end,
    ok = ask(Peer, [connect]),
    Peer.

%% The two datagrams with which the test peer begins a connection.
first_flight() ->
    {ok, Socket} = gen_udp:open(0, [binary, {ip, ?LOOPBACK}, {active, false}]),
    {ok, Port} = inet:port(Socket),
    #{program := Program} = Peer = start(dialler, none, #{to => Port}),
    true = port_command(Program, "connect\n"),
    Datagrams = [begin {ok, {_, _, Datagram}} = gen_udp:recv(Socket, 0, ?PATIENCE), Datagram end || _ <- [1, 2]],
    stop(Peer),
    Datagrams.

%% The program closes its connections with code 0, and ends.
stop(#{program := Program}) ->
    true = port_close(Program),
    ok.

%% Behaves well until this message is due, and gives it. What is sent in its place is up to the caller.
withhold(Peer, Message) ->
    <<_/binary>> = ask(Peer, [withhold, type(Message)]).

say(Peer, Bytes) -> ask(Peer, [say, hex(Bytes)]).
recv(Peer) -> <<_/binary>> = ask(Peer, [recv]).
end_auth(Peer) -> ask(Peer, ['end']).
data(Peer, Bytes) -> ask(Peer, [data, hex(Bytes)]).
authenticate(Peer) -> ask(Peer, [authenticate]).
dist(Peer, Name, MoreFlags) -> ask(Peer, [dist, Name, MoreFlags]).

%% Makes the TCP connection of a link over TCP misbehave. test/peer/src/tcp.rs lists the commands.
wire(Peer, Command) -> ok = ask(Peer, [wire | Command]).

%% Returns the lifeline's token with this serial, and the answer that the node owes to it.
token(Peer, Serial) -> {<<_/binary>>, <<_/binary>>} = ask(Peer, [token, Serial]).

%% Waits for the node to close. Gives the codes of its `close' and its `fail', the types `received' on
%% the auth stream, and the number of unread bytes of `data'. If a TCP connection ends with no close code,
%% `close' is `tcp_closed'.
outcome(Peer) -> #{} = ask(Peer, [outcome]).

%% Sends a HELLO in which some fields differ. The peer's later proofs cover it as it was sent.
hello(#{name := OwnName, key := Key} = Peer, Changes) ->
    withhold(Peer, hello),
    #{versions := {Lowest, Highest}, capabilities := Capabilities, methods := Methods, flags := Flags,
      name := Name, keys := Keys, credentials := Credentials, extensions := Extensions} =
        maps:merge(#{versions => {1, 1}, capabilities => 0, methods => 1, flags => 0, name => OwnName,
                     keys => [Key], credentials => <<>>, extensions => []}, Changes),
    ok = say(Peer, frame(hello, [<<Lowest:16, Highest:16, Capabilities:64, Methods, Flags>>,
                                 byte_size(Name), Name, length(Keys), Keys,
                                 <<(byte_size(Credentials)):16>>, Credentials,
                                 [[<<Type:16, (byte_size(Value)):16>>, Value] || {Type, Value} <- Extensions]])).

%% Behaves well from here on, as a hidden node, and waits until the node has the link.
link(#{node := Node, name := Name} = Peer) ->
    ?assertEqual(ok, authenticate(Peer)),
    ?assertEqual(ok, dist(Peer, Name, 0)),
    harness:eventually(fun() -> harness:linked(Node, binary_to_atom(Name)) end),
    Peer.

%% The node sends FAIL, closes with the same code, and has a record of it. No dist data has come.
refused(Peer, Reason) ->
    Code = code(Reason),
    ?assertMatch(#{fail := Code, data := 0}, closed(Peer, Reason)).

%% The node closes with this code, and has a record of it. Past its OK, it sends no FAIL.
closed(Peer, Reason) ->
    #{close := Close, fail := Fail, received := Heard} = Outcome = outcome(Peer),
    ?assertEqual({Reason, code(Reason)}, {Reason, Close}, Outcome),
    ?assert(Fail =:= none orelse (Fail =:= Close andalso not lists:member(type(ok), Heard)), Outcome),
    recorded(Peer, Reason, local),
    stop(Peer),
    Outcome.

%% The record is found by the peer's address, because a refusal may come before there is a name.
recorded(#{node := Node, port := Port}, Reason, By) ->
    harness:eventually(fun() ->
        Records = harness:on(Node, barrel_quic_nif, recent_refusals, []),
        Found = [{R, B} || #{address := {_, P}, reason := R, refused_by := B} <- Records, P =:= Port],
        ?assert(lists:member({Reason, By}, Found), {{Reason, By}, Port, Records})
    end).

frame(Message, Body) ->
    iolist_to_binary([<<(type(Message)), (iolist_size(Body)):16>>, Body]).

type(Message) ->
    position(Message, [hello, challenge, response, cookie, ok, fail]).

code(Reason) ->
    position(Reason, [malformed_message, unexpected_message, message_too_large, no_common_version,
                      no_common_method, method_not_offered, bad_name, weak_key, clock_skew, bad_signature,
                      bad_cookie, untrusted_key, key_mismatch, bad_pin, name_mismatch, pin_write_failed,
                      handshake_timeout, not_allowed, overloaded, system_limit, internal_error,
                      no_certificate, bad_certificate, expired, revoked, role_not_allowed, not_admitted,
                      too_many_guests, unavailable]).

position(Wanted, List) ->
    {Position, Wanted} = lists:keyfind(Wanted, 2, lists:enumerate(List)),
    Position.

%%% Many connections

%% Holds links from hold1@127.0.0.1 and so on until stop/1. Returns once all are up.
hold(Node, Cookie, Count) ->
    hold(Node, harness:port(Node), Cookie, #{count => Count}).

%% The same, for a node on 127.0.0.1 that the harness has not started. The options are `count', `ping',
%% `nodes' and `transport'.
hold(Node, Port, Cookie, Options) ->
    await_ready(#{program => open(hold, Options#{to => address(Port), node => Node, cookie => Cookie})}).

%% Tries that many names, and gives the code of each one's refusal, or `admitted'.
knock(Node, Cookie, Count) ->
    Program = open(knock, #{to => address(harness:port(Node)), node => Node, cookie => Cookie, count => Count}),
    Endings = answer(Program),
    receive {Program, {exit_status, 0}} -> Endings after ?PATIENCE -> error(still_running) end.

%% Starts to open `count' handshakes that never finish. They come `from' an address and, with
%% `sources', from as many /24s. With `at-once' at 1, they reach the node in order. The `transport' may be `tcp'.
stall(Node, Options) ->
    #{program => open(stall, Options#{to => address(harness:port(Node))})}.

await_ready(#{program := Program} = Crowd) ->
    ready = answer(Program),
    Crowd.

%% For each stalled handshake: `pending', the node's close code, or {quic, TransportErrorCode}. Over TCP it may
%% also be {status, Status} or `tcp_closed'.
states(Crowd) ->
    ask(Crowd, [states]).

%% Datagrams that belong to no connection, in each shape that might draw an answer from a QUIC stack.
junk() ->
    Long = fun(First, Version, Size) ->
        <<First, Version:32, 8, (rand:bytes(8))/binary, 8, (rand:bytes(8))/binary, (rand:bytes(Size))/binary>>
    end,
    Unreadable = unreadable_initial(),
    [<<>>, <<0>>, <<"GET / HTTP/1.1\r\n\r\n">>, <<0:1200/unit:8>>, Unreadable, binary:part(Unreadable, 0, 100)]
        ++ [<<16#40, (rand:bytes(Size))/binary>> || Size <- [8, 40, 1200, 9000]]
        ++ [Long(16#c0, Version, 1200) || Version <- [0, 2, 16#6b3343cf, 16#ff00001d, 16#0a1a2a3a]]
        ++ [Long(First, 1, 1200) || First <- [16#d0, 16#e0, 16#f0]].

%% An Initial packet that cannot be decrypted. One in four has valid reserved bits by chance, and is refused later.
unreadable_initial() ->
    <<16#c0, 1:32, 8, (rand:bytes(8))/binary, 0, 0, 1:2, 1200:14, (rand:bytes(1200))/binary>>.

%%% The program

open(Mode, Given) ->
    Options = maps:merge(maps:from_list([{transport, tcp} || over_tcp:is_on()]), Given),
    Args = [["--", text(Key), $=, text(Value)] || {Key, Value} <- maps:to_list(Options)],
    open_port({spawn_executable, harness:tool("test-peer")},
              [{args, [text(Mode) | lists:map(fun lists:flatten/1, Args)]}, {line, 1 bsl 16}, exit_status,
               stderr_to_stdout]).

ask(Peer, Words) ->
    hd(ask_all(Peer, [Words])).

%% Gives the program all the commands before it waits for any answer.
ask_all(#{program := Program}, Commands) ->
    true = port_command(Program, [[lists:join($\s, lists:map(fun text/1, Words)), $\n] || Words <- Commands]),
    [answer(Program) || _ <- Commands].

answer(Program) ->
    Line = line(Program),
    try
        {ok, Tokens, _} = erl_scan:string(Line ++ "."),
        {ok, Term} = erl_parse:parse_term(Tokens),
        Term
    catch
        error:{badmatch, _} -> error({test_peer, Line})
    end.

line(Program) ->
    receive
        {Program, {data, {eol, Text}}} -> Text;
        {Program, {data, {noeol, Text}}} -> Text ++ line(Program);
        {Program, {exit_status, Status}} -> error({test_peer, {exit_status, Status}})
    after ?PATIENCE ->
        error({test_peer, no_answer})
    end.

address(Port) -> lists:concat([inet:ntoa(?LOOPBACK), ":", Port]).
hex(Bytes) -> binary:encode_hex(iolist_to_binary(Bytes)).

text(Value) when is_binary(Value) -> binary_to_list(Value);
text(Value) -> lists:concat([Value]).
