%% Every reader of the `barrel-quic' command gets a text of 60 MB, with 500 MB of address space. The command must refuse
%% the text with its usual message, or work.
-module(large_files_SUITE).

-include_lib("stdlib/include/assert.hrl").

-export([all/0, suite/0]).
-export([short_lines/1, one_long_word/1, utf16/1, utf16_that_grows_in_utf8/1, latin1/1, endless_identity_line/1,
         endless_bundle/1, many_small_blocks/1]).

-define(SIZE, 60000000).

suite() -> [{timetrap, {minutes, 15}}].

all() ->
    [short_lines, one_long_word, utf16, utf16_that_grows_in_utf8, latin1, endless_identity_line, endless_bundle,
     many_small_blocks].

short_lines(Config) -> every_reader(Config, <<>>, <<"x\n">>).
one_long_word(Config) -> every_reader(Config, <<>>, <<"eHh4">>).
utf16(Config) -> every_reader(Config, <<255, 254>>, <<"x\r\n"/utf16-little>>).
utf16_that_grows_in_utf8(Config) -> every_reader(Config, <<255, 254>>, <<16#8A9E/utf16-little>>).
latin1(Config) -> every_reader(Config, <<>>, <<16#E9>>).
endless_identity_line(Config) -> every_reader(Config, <<"bqid1_">>, <<"AAAA">>).
endless_bundle(Config) -> every_reader(Config, <<"-----BEGIN BARREL QUIC BUNDLE-----\n">>, <<"AAAA\n">>).

many_small_blocks(Config) ->
    every_reader(Config, <<>>, <<"BEGIN BARREL QUIC REVOCATION\nAA\nEND BARREL QUIC\n">>).

%% Each row has the file that the text replaces, a command, and a pattern for what the command must print.
readers() ->
    Refused = "^barrel-quic: (bad_document|bad_identity|bad_key|file_error): ",
    Sign = "ca sign keys/node.pub --name a@h --expires 1d",
    Arguments = ["inspect big", "inspect - <big", "show big", "--identity-file big show", "--bundle-file big show",
                 "pin a@h big", "grant - a <big", "ca sign big --name a@h --expires 1d", "ca renew - <big",
                 "ca revoke big", "ca init --ca-dir new --agent big", Sign ++ " --out big",
                 "ca issue --name a@h --expires 1d --out big"],
    [{"unused", Command, Refused} || Command <- Arguments] ++
        [{"keys/" ++ File, "show", Refused}
         || File <- ["node.key", "node.pub", "node.cert", "ca.pub", "revoked/a.pem", "endorsed/a.pem"]] ++
        [{"ca/" ++ File, "ca renew", Refused} || File <- ["ca.key", "ca.pub", "ca.log", "next.agent"]] ++
        [{"ca/ca.log", "ca bundle", Refused},
         {"bundle.pem", "ca bundle --out bundle.pem", Refused ++ "|It has been replaced"},
         {"keys/trusted/a@h.pub", "pins", "it is too large"},
         {"keys/grants/a.grant", "grants", "it is too large"}].

every_reader(Config, Start, Piece) ->
    Big = filename:join(harness:scratch(Config), "big"),
    ok = file:write_file(Big, [Start, binary:copy(Piece, ?SIZE div byte_size(Piece))]),
    try
        lists:foreach(fun(Reader) -> check(filename:dirname(Big), Reader) end, readers())
    after
        ok = file:del_dir_r(filename:dirname(Big))
    end.

check(Folder, {File, Command, Pattern}) ->
    Script = ["rm -rf work && mkdir work && cd work && barrel-quic keygen >made && barrel-quic ca init >made && "
              "ln ../big big && mkdir -p $(dirname ", File, ") && ln -f big ", File, " && "
              "ulimit -c 0 && ulimit -v 500000 && exec barrel-quic ", Command],
    Path = filename:join([harness:root(), "priv", "bin"]) ++ ":" ++ os:getenv("PATH"),
    Options = [{cd, Folder}, {env, [{"PATH", Path}, {"BARREL_QUIC_AUTH_KEY_DIR", "keys"}]}],
    {Status, Output} = harness:run("/bin/sh", ["-c", lists:flatten(Script)], Options),
    ?assert(Status =< 1 andalso re:run(Output, Pattern) =/= nomatch, {File, Command, Status, Output}).
