%% A CA for the suites, worked through the `barrel-quic' command.
-module(test_ca).

-export([cluster/1, cluster/2, new_ca/1, ca/2, file/2, reload/1, sign/2, sign/3, place/3, trust/2, revocation/2,
         revoke/3, revoked_keys/1, issue/2, bundle/2, node_id/1, await_expiry/2]).

-import(harness, [on/4]).

cluster(Nodes) ->
    cluster(Nodes, #{}).

cluster(Nodes, Options) ->
    {Cluster, Names} = harness:cluster(Nodes, maps:merge(#{trust => ca}, Options)),
    {Cluster, barrel_quic_cluster:ca_dir(Cluster), Names}.

new_ca(Config) ->
    Ca = harness:scratch(Config),
    ca(Ca, ["init"]),
    Ca.

ca(Ca, Args) ->
    {0, Output} = harness:command(["ca" | Args] ++ ["--ca-dir", Ca]),
    Output.

file(Node, Name) -> filename:join(harness:key_dir(Node), Name).
reload(Node) -> ok = on(Node, barrel_quic, reload, []).

sign(Ca, Node) -> sign(Ca, Node, #{}).

sign(Ca, Node, Changes) ->
    place(Ca, Node, Changes),
    reload(Node).

%% Writes node.cert, and tells the node nothing.
place(Ca, Node, Changes) ->
    #{key := Owner, name := Name, expires := Expires, meta := Meta} =
        maps:merge(#{key => Node, name => Node, expires => "1d", meta => []}, Changes),
    ca(Ca, ["sign", file(Owner, "node.pub"), "--name", lists:concat([Name]), "--expires", Expires,
            "--out", file(Node, "node.cert") | ["--meta=" ++ Pair || Pair <- Meta]]).

trust(Ca, Node) ->
    {ok, _} = file:copy(filename:join(Ca, "ca.pub"), file(Node, "ca.pub")),
    reload(Node).

%% What the command says on standard error comes before the block, as a chat's words might.
revocation(Ca, Node) -> ca(Ca, ["revoke", file(Node, "node.pub")]).

revoke(Ca, At, Node) -> ok = on(At, barrel_quic, revoke, [revocation(Ca, Node)]).

revoked_keys(Node) -> [Key || #{public_key := Key} <- on(Node, barrel_quic, revocations, [])].

%% Issues an identity line, and leaves out the command's warnings.
issue(Ca, Terms) ->
    {match, [Line]} = re:run(ca(Ca, ["issue" | Terms]), "bqid1_\\S+", [{capture, first, list}]),
    Line.

bundle(Ca, File) ->
    file:delete(File ++ ".next"),
    ca(Ca, ["bundle", "--out", File ++ ".next"]),
    ok = file:rename(File ++ ".next", File),
    File.

node_id(Line) ->
    {_, Output} = harness:command(["--json", "inspect", Line]),
    {match, [Id]} = re:run(Output, "\"node_id\": *\"(\\w+)\"", [{capture, all_but_first, list}]),
    Id.

%% Waits until the CA lists the key of a line as expired.
await_expiry(Ca, Line) ->
    Row = node_id(Line) ++ "  expired",
    harness:eventually(fun() -> string:find(ca(Ca, ["list"]), Row) =/= nomatch end).
