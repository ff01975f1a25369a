%% What release 0.1.0 has stored opens whole. make-fixtures.sh says what the files are. The expected
%% keys are derived here, from the raw seeds.
-module(stored_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [on/4, ping/2]).

-define(METADATA, #{<<"role">> => <<"worker">>, <<"zone">> => <<"zürich"/utf8>>}).
-define(YEAR, (365 * 86400000)).

suite() -> [{timetrap, {minutes, 2}}].

all() ->
    [a_key_folder_opens_whole_and_unchanged, its_earlier_key_and_its_pin_admit, its_certificates_admit,
     its_revocation_beats_a_pin_and_a_certificate, its_backup_restores_the_earlier_identity,
     statements_in_files_are_taken, a_rotated_ca_keeps_its_log_and_goes_on_signing, a_signed_payload_verifies].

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
