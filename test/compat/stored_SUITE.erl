%% The files that each release has stored still open. make-fixtures.sh says what they are. The expected
%% keys are derived here, from the raw seeds.
-module(stored_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [on/4, ping/2]).

-define(METADATA, #{<<"role">> => <<"worker">>, <<"zone">> => <<"zürich"/utf8>>}).
-define(YEAR, (365 * 86400000)).

suite() -> [{timetrap, {minutes, 2}}].

all() -> [{group, '0.1.0'}, {group, '0.2.0'}].

groups() ->
    Shared = [a_key_folder_opens_whole_and_unchanged, its_earlier_key_and_its_pin_admit, its_certificates_admit,
              its_revocation_beats_a_pin_and_a_certificate, its_backup_restores_the_earlier_identity,
              statements_in_files_are_taken, a_rotated_ca_keeps_its_log_and_goes_on_signing, a_signed_payload_verifies],
    [{'0.1.0', [], Shared},
     {'0.2.0', [], Shared ++ [an_identity_line_admits_and_carries_its_revocation, grants_give_their_names_alone,
                              guest_certificates_give_their_role_alone, renewed_certificates_admit,
                              a_ca_remembers_what_it_has_issued_and_renews_again]}].

init_per_group(Group, Config) -> released:init_group(Group, Config).
end_per_group(_Group, _Config) -> ok.

init_per_testcase(_Case, Config) -> [{stored, released:stored(Config)} | Config].
end_per_testcase(_Case, _Config) -> ok.

path(Config, Name) -> filename:join(proplists:get_value(stored, Config), Name).

read(Config, Pattern) ->
    [File] = filelib:wildcard(path(Config, Pattern)),
    {ok, Bytes} = file:read_file(File),
    Bytes.

key(Config, SeedFile) -> element(1, crypto:generate_key(eddsa, ed25519, read(Config, SeedFile))).

node_id(Key) -> string:lowercase(binary:encode_hex(binary:part(crypto:hash(sha256, Key), 0, 16))).

files(Folder) ->
    [{File, file:read_file(filename:join(Folder, File))} || File <- filelib:wildcard("**", Folder),
                                                            filelib:is_regular(filename:join(Folder, File))].

start(Config, Mode, Names) ->
    Specs = [#{name => Name, options => #{auth_key_dir => path(Config, Name), auth_trust_mode => Mode}}
             || Name <- Names],
    element(2, harness:cluster(Specs)).

a_key_folder_opens_whole_and_unchanged(Config) ->
    Before = files(path(Config, node)),
    [Node] = start(Config, ca, [node]),
    [Key, Earlier, Pinned, Revoked, FirstCa, Ca] =
        [key(Config, File) || File <- ["node/node.key", "node/old/*.key", "pinned/node.key", "revoked/node.key",
                                       "ca/retired/*.key", "ca/ca.key"]],
    ?assertMatch(#{public_key := Key, old_keys := [#{public_key := Earlier}]}, on(Node, barrel_quic, identity, [])),
    ?assertMatch([#{node := 'pinned@127.0.0.1', public_key := Pinned},
                  #{node := 'revoked@127.0.0.1', public_key := Revoked}], on(Node, barrel_quic, pins, [])),
    FirstId = node_id(FirstCa),
    ?assertMatch([#{public_key := Revoked, ca := FirstId}], on(Node, barrel_quic, revocations, [])),
    Shown = harness:command(["--dir", path(Config, node), "show"]),
    [harness:says(0, Words, Shown) || Words <- [node_id(Key), node_id(Ca), "node@*", "role=worker"]],
    ?assertEqual([], harness:logs(Node)),
    ?assertEqual(Before, files(path(Config, node))).

its_earlier_key_and_its_pin_admit(Config) ->
    [Node, Pinned] = start(Config, strict, [node, pinned]),
    ?assertEqual(key(Config, "node/old/*.key"), read(Config, "pinned/trusted/node@127.0.0.1.pub")),
    ?assertEqual(pong, ping(Pinned, Node)).

%% The peer knows only the first CA, so it needs the endorsement that the node's certificate carries.
its_certificates_admit(Config) ->
    [Node, Certified] = start(Config, ca, [node, certified]),
    ?assertEqual(pong, ping(Certified, Node)),
    [begin
         #{key := Key, metadata := Metadata, expires_at := Expiry} = harness:peer(At, Of),
         ?assertEqual({key(Config, File), ?METADATA}, {Key, Metadata}),
         ?assert(Expiry > os:system_time(millisecond) + 500 * ?YEAR)
     end || {At, Of, File} <- [{Node, Certified, "certified/node.key"}, {Certified, Node, "node/node.key"}]].

its_revocation_beats_a_pin_and_a_certificate(Config) ->
    [Node, Revoked] = start(Config, strict, [node, revoked]),
    harness:refused_both(Revoked, Node, Node, revoked).

its_backup_restores_the_earlier_identity(Config) ->
    [harness:write(path(Config, "restored/" ++ File), read(Config, "node/backup/*/" ++ File))
     || File <- ["node.key", "node.pub"]],
    [Node] = start(Config, tofu, [restored]),
    ?assertEqual(read(Config, "pinned/trusted/node@127.0.0.1.pub"), harness:key(Node)).

statements_in_files_are_taken(Config) ->
    [Node] = start(Config, ca, [certified]),
    ?assertEqual(ok, on(Node, barrel_quic, revoke, [{file, path(Config, "revocation.pem")}])),
    ?assertEqual(ok, on(Node, barrel_quic, rotate_ca, [{file, path(Config, "endorsement.pem")}])),
    Revoked = key(Config, "revoked/node.key"),
    ?assertMatch([#{public_key := Revoked}], on(Node, barrel_quic, revocations, [])),
    harness:says(0, node_id(key(Config, "ca/ca.key")), harness:command(["--dir", path(Config, certified), "show"])).

%% A node ID is looked up in the log, so each entry that names a key must still be read.
a_rotated_ca_keeps_its_log_and_goes_on_signing(Config) ->
    {Ca, Log, Before} = {path(Config, ca), read(Config, "ca/ca.log"), files(path(Config, ca))},
    harness:says(0, "acts         7", harness:command(["inspect", path(Config, "ca/ca.log")])),
    Act = fun(Args, Seed) ->
        Id = node_id(key(Config, Seed)),
        Result = harness:command(["ca", hd(Args), Id, "--ca-dir", Ca | tl(Args)]),
        [harness:says(0, Words, Result) || Words <- [Id, node_id(key(Config, "ca/ca.key"))]]
    end,
    Act(["sign", "--name", "certified@*", "--expires", "1d", "--meta", "role=renewed",
         "--out", path(Config, "certified/node.cert")], "certified/node.key"),
    [Node, Certified] = start(Config, ca, [node, certified]),
    ?assertEqual(pong, ping(Node, Certified)),
    ?assertMatch(#{metadata := #{<<"role">> := <<"renewed">>}}, harness:peer(Node, Certified)),
    [Act(["revoke", "--out", path(Config, "new.pem")], Seed)
     || Seed <- ["node/node.key", "node/old/*.key", "revoked/node.key"]],
    ?assertEqual(Log, binary:part(read(Config, "ca/ca.log"), 0, byte_size(Log))),
    ?assertEqual(lists:keydelete("ca.log", 1, Before), lists:keydelete("ca.log", 1, files(Ca))).

%% One knows the signer by its certificate, and the other by a pin of its earlier key.
a_signed_payload_verifies(Config) ->
    [?assertEqual({ok, 'node@127.0.0.1', #{order => 42, items => [<<"tea">>, 1.5]}},
                  on(Node, barrel_quic, verify, [read(Config, "payload.signed"), #{max_age => infinity}]))
     || Node <- start(Config, strict, [certified, pinned])].

%%% Files that are new in 0.2.0

with_line(Config, Name) ->
    #{env => [{"BARREL_QUIC_AUTH_IDENTITY", binary_to_list(read(Config, "lines/" ++ Name))}],
      options => #{auth_key_dir => harness:scratch(Config)}}.

with_folder(Config, Name) ->
    #{options => #{auth_key_dir => path(Config, Name)}}.

%% The node of stored/hub, with handlers that return their `Caller'. Also gives the hub as a `Peer'.
start_hub(Config) ->
    {Cluster, [Hub]} = harness:cluster([#{name => hub, options => #{auth_key_dir => path(Config, hub),
                                                                    auth_trust_mode => ca}}]),
    Who = fun(Caller, _) -> maps:to_list(Caller) end,
    [guests:expose(Hub, Name, Who) || Name <- [report, firmware]],
    guests:expose(Hub, readings, Who, #{roles => [sensor]}),
    {Cluster, Hub, {key(Config, "hub/node.key"), {"127.0.0.1", harness:port(Hub)}}}.

%% Checks that a guest may use exactly these handlers of the hub, and gives the `Caller' that the first has seen.
may_use(Guest, Peer, Names) ->
    [guests:fails(no_such_name, guests:call(Guest, Peer, Name, [])) || Name <- [report, firmware, readings] -- Names],
    [{ok, Caller} | _] = [{ok, _} = guests:call(Guest, Peer, Name, []) || Name <- Names],
    maps:from_list(Caller).

%% The node ID that the CA's log has for its Nth `ca issue'.
issued_id(Config, N) ->
    {match, Ids} = re:run(read(Config, "issuer/ca.log"), "\"act\":\"issue\".*\"node_id\":\"(\\w+)\"",
                          [global, {capture, [1], binary}]),
    hd(lists:nth(N, Ids)).

an_identity_line_admits_and_carries_its_revocation(Config) ->
    {Cluster, Hub, _} = start_hub(Config),
    [App, Revoked] = [harness:add(Cluster, (with_line(Config, Line))#{name => app, host => Host})
                      || {Line, Host} <- [{"app.line", "127.0.0.1"}, {"revoked.line", "127.0.0.2"}]],
    harness:refused_both(Revoked, App, App, revoked),
    ?assertEqual(pong, ping(App, Hub)),
    [RevokedId, AppId] = [issued_id(Config, N) || N <- [1, 2]],
    ?assertEqual(#{node_id => AppId, metadata => ?METADATA}, maps:with([node_id, metadata], harness:peer(Hub, App))),
    ?assertMatch([#{node_id := RevokedId}], on(App, barrel_quic, revocations, [])).

grants_give_their_names_alone(Config) ->
    Before = files(path(Config, hub)),
    {Cluster, Hub, Peer} = start_hub(Config),
    Grants = [{"granted", [firmware, report]}, {"granted_in_shell", [report]}],
    Listed = [{Key, Names} || #{public_key := Key, names := Names} <- on(Hub, barrel_quic, grants, [])],
    ?assertEqual(lists:sort([{key(Config, Folder ++ "/node.key"), Names} || {Folder, Names} <- Grants]),
                 lists:sort(Listed)),
    [?assertEqual(key(Config, Folder ++ "/node.key"),
                  maps:get(key, may_use(harness:guest(Cluster, with_folder(Config, Folder)), Peer, Names)))
     || {Folder, Names} <- Grants],
    ?assertEqual(Before, files(path(Config, hub))).

%% One certificate is in a key folder, and the other in an identity line.
guest_certificates_give_their_role_alone(Config) ->
    {Cluster, Hub, Peer} = start_hub(Config),
    [?assertMatch(#{node_id := Id, metadata := #{<<"role">> := <<"sensor">>}, member := false},
                  may_use(harness:guest(Cluster, Options), Peer, [readings]))
     || {Options, Id} <- [{with_folder(Config, sensor), node_id(key(Config, "sensor/node.key"))},
                          {with_line(Config, "guest.line"), issued_id(Config, 3)}]],
    Impostor = harness:add(Cluster, (with_folder(Config, sensor))#{name => sensor}),
    harness:refused_both(Impostor, Hub, Hub, bad_certificate).

renewed_certificates_admit(Config) ->
    certificates_admit(Config, "renewed").

%% Puts the certificates that `ca renew' has written to this folder in their places, and links with them.
certificates_admit(Config, Folder) ->
    [begin
         Id = binary_to_list(node_id(key(Config, Name ++ "/node.key"))),
         Renewed = read(Config, Folder ++ "/" ++ Id ++ ".cert"),
         ?assertNotEqual(Renewed, read(Config, Name ++ "/node.cert")),
         harness:write(path(Config, Name ++ "/node.cert"), Renewed)
     end || Name <- ["hub", "sensor"]],
    {Cluster, Hub, Peer} = start_hub(Config),
    App = harness:add(Cluster, (with_line(Config, "app.line"))#{name => app}),
    ?assertEqual(pong, ping(App, Hub)),
    ?assert(maps:get(expires_at, harness:peer(App, Hub)) > os:system_time(millisecond) + 500 * ?YEAR),
    may_use(harness:guest(Cluster, with_folder(Config, sensor)), Peer, [readings]).

%% A revoked key is never renewed, so four of the five keys get a new certificate.
a_ca_remembers_what_it_has_issued_and_renews_again(Config) ->
    {Ca, Log} = {path(Config, issuer), read(Config, "issuer/ca.log")},
    {match, Listed} = re:run(test_ca:ca(Ca, ["list", "--json"]), "\"node_id\": \"(\\w+)\".*?\"standing\": \"(\\w+)\"",
                             [global, dotall, {capture, all_but_first, binary}]),
    Good = [issued_id(Config, 2), issued_id(Config, 3), node_id(key(Config, "hub/node.key")),
            node_id(key(Config, "sensor/node.key"))],
    ?assertEqual(lists:sort([[issued_id(Config, 1), <<"revoked">>] | [[Id, <<"good">>] || Id <- Good]]),
                 lists:sort(Listed)),
    test_ca:ca(Ca, ["renew", "--out-dir", path(Config, again)]),
    ?assertMatch([_, _, _, _], files(path(Config, again))),
    ?assertEqual(Log, binary:part(read(Config, "issuer/ca.log"), 0, byte_size(Log))),
    certificates_admit(Config, "again").
