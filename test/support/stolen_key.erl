%% Checks that a guest's key, with the cookie, gets neither into distribution nor past verify/1. They use
%% nothing of a node that release 0.1.0 lacks. Each ends with the change that does let the key in, which
%% shows that nothing else has kept it out.
-module(stolen_key).

-export([in_modes/4, grant_opens_nothing/3, guest_certificate_opens_nothing/3,
         guest_certificate_lifts_no_revocation/3]).

-import(harness, [on/4]).

-include_lib("stdlib/include/assert.hrl").

-define(SEED, 7).
-define(NAME, <<"thief@127.0.0.1">>).
-define(HIDDEN, 1).
-define(NOT_LISTENING, 2).

%% Runs a check on a fresh node of each mode. The node trusts a CA in all of them.
in_modes(Config, Modes, NodeOptions, Check) ->
    [begin
         {Cluster, [Node]} = harness:cluster([NodeOptions], #{trust => Mode}),
         Check(Node, Mode, ca(Config, Cluster, Node, Mode)),
         barrel_quic_cluster:stop(Cluster)
     end || Mode <- Modes].

ca(_Config, Cluster, _Node, ca) ->
    barrel_quic_cluster:ca_dir(Cluster);
ca(Config, _Cluster, Node, _Mode) ->
    Ca = test_ca:new_ca(Config),
    test_ca:trust(Ca, Node),
    Ca.

grant_opens_nothing(Node, Mode, Ca) ->
    grant(Node),
    shut_out(Node, <<>>, case Mode of strict -> untrusted_key; ca -> no_certificate end),
    let_in(Node, node_certificate(Ca)).

guest_certificate_opens_nothing(Node, _Mode, Ca) ->
    grant(Node),
    <<4, Rest/binary>> = Certificate = guest_certificate(Ca),
    shut_out(Node, Certificate, bad_certificate),
    AsNodeCertificate = <<1, Rest/binary>>,
    shut_out(Node, AsNodeCertificate, bad_certificate),
    let_in(Node, node_certificate(Ca)).

guest_certificate_lifts_no_revocation(Node, _Mode, Ca) ->
    ok = on(Node, barrel_quic, pin, [binary_to_atom(?NAME), test_guest:key(?SEED)]),
    ok = on(Node, barrel_quic, revoke, [test_ca:ca(Ca, ["revoke", test_guest:key_text(?SEED)])]),
    shut_out(Node, guest_certificate(Ca), revoked),
    let_in(Node, node_certificate(Ca)).

grant(Node) ->
    {0, _} = harness:command(["grant", test_guest:key_text(?SEED), "echo", "--dir", harness:key_dir(Node)]),
    test_ca:reload(Node).

%% Its label fits every name, so that only its kind is against it.
guest_certificate(Ca) -> certificate(Ca, ["--guest"]).
node_certificate(Ca) -> certificate(Ca, []).

certificate(Ca, More) ->
    test_guest:certificate(Ca, ?SEED, ["--name", "*@*", "--expires", "1d", "--meta", "role=sensor" | More]).

shut_out(Node, Credentials, Reason) ->
    Tool = ?HIDDEN bor ?NOT_LISTENING,
    [begin
         Peer = offer(Node, Name, Flags, Credentials),
         ?assertMatch({error, _}, test_peer:authenticate(Peer), {Name, Flags}),
         test_peer:refused(Peer, Reason)
     end || {Name, Flags} <- [{?NAME, 0}, {?NAME, ?HIDDEN}, {<<"tool@127.0.0.1">>, Tool},
                              {<<"undefined@127.0.0.1">>, Tool}]],
    ?assertEqual([], on(Node, erlang, nodes, [connected])),
    ?assertMatch({error, {Reason, _}}, verify(Node, Credentials), Reason).

let_in(Node, Credentials) ->
    ?assertMatch({ok, _, stolen}, verify(Node, Credentials)),
    test_peer:stop(test_peer:link(offer(Node, ?NAME, ?HIDDEN, Credentials))).

offer(Node, Name, Flags, Credentials) ->
    Peer = test_peer:connect(dialler, Node, #{name => Name, seed => ?SEED, cookie => on(Node, erlang, get_cookie, [])}),
    test_peer:hello(Peer, #{flags => Flags, credentials => Credentials}),
    Peer.

verify(Node, Credentials) ->
    Signed = <<1, (os:system_time(millisecond)):64, (byte_size(?NAME)), ?NAME/binary, 1, (test_guest:key(?SEED))/binary,
               (byte_size(Credentials)):16, Credentials/binary, (term_to_binary(stolen))/binary>>,
    Signature = crypto:sign(eddsa, none, ["barrel_quic payload v1", 0, Signed], [binary:copy(<<?SEED>>, 32), ed25519]),
    on(Node, barrel_quic, verify, [<<Signed/binary, Signature/binary>>]).
