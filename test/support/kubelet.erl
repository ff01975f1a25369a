%% Writes a folder as Kubernetes writes the volume of a ConfigMap or a Secret. Each file is a symbolic link through
%% `..data', which is itself a link to a folder that holds one version of all the files.
-module(kubelet).

-export([project/2, project/3]).

project(Volume, Files) ->
    project(Volume, Files, #{mode => 8#644}).

%% Replaces the files, each given as {Name, Bytes}, by one rename. The options are the files' `mode' and `group'.
project(Volume, Files, #{mode := Mode} = Options) ->
    Path = fun(Name) -> filename:join(Volume, Name) end,
    Version = lists:concat(["..", os:system_time(microsecond)]),
    [begin
         File = harness:write(filename:join(Path(Version), Name), Bytes),
         ok = file:change_mode(File, Mode),
         [ok = file:change_group(File, Group) || #{group := Group} <- [Options]]
     end || {Name, Bytes} <- Files],
    [ok = file:change_mode(Folder, 8#755) || Folder <- [Volume, Path(Version)]],
    Before = file:read_link(Path("..data")),
    ok = file:make_symlink(Version, Path("..data_tmp")),
    ok = file:rename(Path("..data_tmp"), Path("..data")),
    case Before of
        {ok, Old} -> ok = file:del_dir_r(Path(Old));
        {error, enoent} -> [ok = file:make_symlink(filename:join("..data", Name), Path(Name)) || {Name, _} <- Files]
    end,
    ok.
