%% A test cluster's CA, run with the `barrel-quic' command.
-module(barrel_quic_cluster_ca).

-export([enrol/4, revocation/2]).

%% Gives a key folder an identity, the CA's key and a certificate, unless it has a certificate. A guest
%% gets one only with metadata.
-spec enrol(file:filename(), file:filename(), node() | guest, map()) -> ok.
enrol(CaDir, KeyDir, Node, Metadata) ->
    [Key, Certificate, Anchor] = [filename:join(KeyDir, Name) || Name <- ["node.pub", "node.cert", "ca.pub"]],
    _ = filelib:is_dir(CaDir) orelse run(["ca", "init", "--ca-dir", CaDir]),
    _ = filelib:is_file(Key) orelse run(["keygen", "--dir", KeyDir]),
    _ = filelib:is_file(Anchor) orelse ({ok, _} = file:copy(filename:join(CaDir, "ca.pub"), Anchor)),
    Meta = [lists:flatten(io_lib:format("--meta=~ts=~ts", [Name, Value])) || {Name, Value} <- maps:to_list(Metadata)],
    _ = filelib:is_file(Certificate) orelse {Node, Metadata} =:= {guest, #{}} orelse
        run(["ca", "sign", Key, "--ca-dir", CaDir, holder(Node), "--expires", "365d", "--out", Certificate | Meta]),
    ok.

holder(guest) -> "--guest";
holder(Node) -> "--name=" ++ atom_to_list(Node).

-spec revocation(file:filename(), file:filename()) -> binary().
revocation(CaDir, KeyDir) ->
    run(["ca", "revoke", filename:join(KeyDir, "node.pub"), "--ca-dir", CaDir]).

run(Args) ->
    Program = filename:join([barrel_quic_nif:priv_dir(), "bin", "barrel-quic"]),
    collect(open_port({spawn_executable, Program}, [{args, Args}, exit_status, stderr_to_stdout, binary]), <<>>).

collect(Port, Output) ->
    receive
        {Port, {data, Data}} -> collect(Port, <<Output/binary, Data/binary>>);
        {Port, {exit_status, 0}} -> Output;
        {Port, {exit_status, _}} -> erlang:error({ca_failed, Output})
    end.
