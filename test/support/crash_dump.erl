%% Reads the binaries in a crash dump, which the dump holds in base64.
-module(crash_dump).

-export([binaries/1]).

%% Those on heaps and in persistent terms, and those that are stored apart.
binaries(File) ->
    {ok, Dump} = file:read_file(File),
    {match, _} = re:run(Dump, "^=end$", [multiline]),
    {match, Found} = re:run(Dump, "(?:Yh|^=binary:\\w+\\n)[0-9A-F]+:([A-Za-z0-9+/=]*)",
                            [global, multiline, {capture, [1], binary}]),
    lists:usort([base64:decode(Encoded) || [Encoded] <- Found]).
