%% Everything that barrel_quic logs, as `logger' reports. A peer's name stays a binary, and the
%% native library has checked or escaped all other text from a peer.
-module(barrel_quic_log).

-export([notice/1, warning/1, caution/1, cannot_start/1, write/2, divert/2, format/1, address/1, summary/1,
         is_booting/0]).

-spec notice(term()) -> ok.
notice({refused, #{reason := Reason} = Record, Suppressed}) ->
    log(level(Reason), Record#{what => refused, suppressed => Suppressed});
notice({pinned, Name, #{fingerprint := Fingerprint}}) ->
    log(info, #{what => pinned, name => Name, fingerprint => Fingerprint});
notice({pin_moved, Name, #{fingerprint := Fingerprint}}) ->
    log(notice, #{what => pin_moved, name => Name, fingerprint => Fingerprint});
notice({uncertified, Name, #{reason := Reason, detail := Detail}}) ->
    log(warning, #{what => uncertified, name => Name, reason => Reason, detail => Detail});
notice({statements, Origin}) ->
    %% A tool with no folder learns the same at each call.
    log(case is_tool() of true -> info; false -> notice end, #{what => statements, from => Origin});
notice({new_identity, Folder, #{node_id := Id}}) ->
    log(notice, #{what => new_identity, folder => Folder, node_id => Id});
notice({handler_failed, Name, Id, Text}) ->
    log(error, #{what => handler_failed, name => Name, node_id => Id, text => Text});
notice({warning, Text}) ->
    warning(Text);
notice(_FromALaterLibrary) ->
    ok.

-spec warning(binary()) -> ok.
warning(Text) ->
    log(warning, #{what => warning, text => Text}).

%% Warns of a call that may not have done what was meant. An operator who has called from another node
%% is not looking at this one's log, and is told on that node's standard error too.
-spec caution([binary()]) -> ok.
caution(Texts) ->
    lists:foreach(fun warning/1, Texts),
    Caller = node(group_leader()),
    Tell = fun(Text) ->
        Line = ["WARNING: barrel_quic on ", atom_to_list(node()), ": ", Text, in_elixir(Text), "\n"],
        try erpc:call(Caller, io, put_chars, [standard_error, Line], 1000) catch _:_ -> ok end
    end,
    _ = lists:member(Caller, nodes(connected)) andalso lists:foreach(Tell, Texts),
    ok.

-spec cannot_start({atom(), binary()}) -> ok.
cannot_start({Reason, Text}) ->
    log(error, #{what => cannot_start, reason => Reason, text => Text}).

-spec format(logger:report()) -> {io:format(), [term()]}.
format(#{what := refused, detail := Detail, advice := Advice, suppressed := Suppressed} = Record) ->
    More = [io_lib:format("~b more with this reason were not logged.", [Suppressed]) || Suppressed > 0],
    Lines = [summary(Record) | [[Detail, in_elixir(Detail)] || Detail =/= <<>>]] ++ [Advice | More],
    {"barrel_quic: ~ts", [lists:join("\n  ", Lines)]};
format(#{what := pinned, name := Name, fingerprint := Fingerprint}) ->
    {"barrel_quic: first contact with ~ts; pinned fingerprint sha256:~ts", [Name, Fingerprint]};
format(#{what := pin_moved, name := Name, fingerprint := Fingerprint}) ->
    {"barrel_quic: ~ts has rotated its key; its pin is now fingerprint sha256:~ts", [Name, Fingerprint]};
format(#{what := uncertified, name := Name, reason := Reason, detail := Detail}) ->
    {"barrel_quic: ~ts is in without a certificate that counts, and ca mode would refuse it: ~ts",
     [Name, lists:join(": ", [atom_to_list(Reason) | [Detail || Detail =/= <<>>]])]};
format(#{what := statements, from := Origin}) ->
    {"barrel_quic: took a new revocation or endorsement of the CA's, from ~ts", [Origin]};
format(#{what := new_identity, folder := Folder, node_id := Id}) ->
    {"barrel_quic: made a new identity in ~ts, with node ID ~ts", [Folder, Id]};
format(#{what := handler_failed, name := Name, node_id := Id, text := Text}) ->
    {"barrel_quic: the handler ~ts failed for node ID ~ts: ~ts", [Name, Id, Text]};
format(#{what := cannot_start, reason := Reason, text := Text}) ->
    {"barrel_quic: cannot start: ~ts: ~ts", [Reason, Text]};
format(#{what := warning, text := Text}) ->
    {"barrel_quic: ~ts~ts", [Text, in_elixir(Text)]}.

%% The call with which a text ends, for a node whose shell is IEx.
in_elixir(Text) ->
    Changes = [{"^barrel_quic:", ":barrel_quic."}, {"'([^']*)'", ":\"\\1\""}, {"([({])([a-z]+[,)])", "\\1:\\2"}],
    Change = fun({From, To}, Call) -> re:replace(Call, From, To, [global, {return, binary}]) end,
    [["\n  In Elixir: ", lists:foldl(Change, Call, Changes)]
     || erlang:module_loaded(elixir),
        {match, [Call]} <- [re:run(Text, "barrel_quic:\\w+\\([^()]*\\)$", [{capture, first, binary}])]].

%% A refusal in one line.
-spec summary(map()) -> unicode:chardata().
summary(#{reason := Reason, refused_by := By, address := Address} = Record) ->
    Who = [who(Record) | [[" at ", address(Address)] || Address =/= undefined]],
    Verb = case {level(Reason), By} of
               {info, _} -> "no link to ";
               _ when Reason =:= mtu_too_small -> "cannot send to ";
               {_, local} -> "refused ";
               {_, peer} -> "refused by "
           end,
    [Verb, Who, ": ", atom_to_list(Reason)].

who(#{guest := true, direction := incoming}) -> "a guest";
who(#{guest := true}) -> "a host";
who(#{name := undefined}) -> "a stranger";
who(#{name := Name}) -> Name.

-spec address(barrel_quic_nif:address()) -> string().
address({{_, _, _, _} = Ip, Port}) -> inet:ntoa(Ip) ++ ":" ++ integer_to_list(Port);
address({Ip, Port}) -> "[" ++ inet:ntoa(Ip) ++ "]:" ++ integer_to_list(Port).

%% The stock carrier says nothing of a node that is merely down.
level(Reason) ->
    Down = [unreachable, connection_refused, unknown_host, not_registered, closed],
    case lists:member(Reason, Down) of
        true -> info;
        false when Reason =:= key_mismatch; Reason =:= internal_error -> error;
        false -> warning
    end.

-spec is_booting() -> boolean().
is_booting() ->
    whereis(kernel_safe_sup) =:= undefined.

%% What is logged before the kernel has its handlers is printed twice, so it waits for them.
log(Level, Report) ->
    case is_booting() andalso whereis(barrel_quic_node) of
        Node when is_pid(Node) -> gen_server:cast(Node, {log, Level, Report});
        _ -> write(Level, Report)
    end.

%% There is no domain, because the default handler drops those that it does not know. It also drops what
%% has another node's group leader.
-spec write(logger:level(), logger:report()) -> ok.
write(Level, Report) ->
    _ = [logger:add_handler_filter(Id, ?MODULE, {fun ?MODULE:divert/2, Id})
         || is_tool(), #{id := Id, filters := Filters} = Handler <- logger:get_handler_config(), is_on_stdout(Handler),
            not lists:keymember(?MODULE, 1, Filters)],
    Leader = group_leader(),
    Meta = #{report_cb => fun ?MODULE:format/1, mfa => {?MODULE, log, 2}, application => barrel_quic},
    logger:log(Level, Report, if node(Leader) =:= node() -> Meta; true -> Meta#{gl => self()} end).

%% A filter, as a tool's standard output is for its result alone.
-spec divert(logger:log_event(), logger:handler_id()) -> logger:filter_return().
divert(#{meta := #{application := barrel_quic}} = Event, Handler) ->
    {ok, #{formatter := {Formatter, Config}}} = logger:get_handler_config(Handler),
    try io:put_chars(standard_error, Formatter:format(Event, Config)) catch _:_ -> ok end,
    stop;
divert(_Event, _Handler) ->
    ignore.

%% A hidden node, or a script. Releases, which have no shell either, give a mode.
is_tool() ->
    Has = fun(Flag) -> init:get_argument(Flag) =/= error end,
    Has(hidden) orelse (Has(noshell) andalso not Has(noinput) andalso not Has(mode))
        orelse (whereis(net_kernel) =/= undefined andalso not net_kernel:publish_on_node(node())).

is_on_stdout(#{module := logger_std_h, config := #{type := Type}}) -> Type =:= standard_io;
is_on_stdout(#{module := Module}) ->
    Module =:= 'Elixir.Logger.Handler' andalso barrel_quic_nif:listen_address() =:= undefined.
