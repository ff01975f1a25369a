%% Everything that barrel_quic logs, as `logger' reports. A peer's name stays a binary, and the
%% native library has checked or escaped all other text from a peer.
-module(barrel_quic_log).

-export([notice/1, warning/1, cannot_start/1, format/1, address/1, summary/1]).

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
    log(notice, #{what => statements, from => Origin});
notice(_FromALaterLibrary) ->
    ok.

-spec warning(binary()) -> ok.
warning(Text) ->
    log(warning, #{what => warning, text => Text}).

-spec cannot_start({atom(), binary()}) -> ok.
cannot_start({Reason, Text}) ->
    log(error, #{what => cannot_start, reason => Reason, text => Text}).

-spec format(logger:report()) -> {io:format(), [term()]}.
format(#{what := refused, detail := Detail, advice := Advice, suppressed := Suppressed} = Record) ->
    More = [io_lib:format("~b more with this reason were not logged.", [Suppressed]) || Suppressed > 0],
    Lines = [summary(Record) | [Detail || Detail =/= <<>>]] ++ [Advice | More],
    {"barrel_quic: ~ts", [lists:join("\n  ", Lines)]};
format(#{what := pinned, name := Name, fingerprint := Fingerprint}) ->
    {"barrel_quic: first contact with ~ts; pinned fingerprint ~ts", [Name, Fingerprint]};
format(#{what := pin_moved, name := Name, fingerprint := Fingerprint}) ->
    {"barrel_quic: ~ts has rotated its key; its pin is now fingerprint ~ts", [Name, Fingerprint]};
format(#{what := uncertified, name := Name, reason := Reason, detail := Detail}) ->
    {"barrel_quic: ~ts is in without a certificate that counts, and ca mode would refuse it: ~ts",
     [Name, lists:join(": ", [atom_to_list(Reason) | [Detail || Detail =/= <<>>]])]};
format(#{what := statements, from := Origin}) ->
    {"barrel_quic: took a new revocation or endorsement of the CA's, from ~ts", [Origin]};
format(#{what := cannot_start, reason := Reason, text := Text}) ->
    {"barrel_quic: cannot start: ~ts: ~ts", [Reason, Text]};
format(#{what := warning, text := Text}) ->
    {"barrel_quic: ~ts", [Text]}.

%% A refusal in one line.
-spec summary(map()) -> unicode:chardata().
summary(#{reason := Reason, refused_by := By, name := Name, address := Address}) ->
    Who = [if Name =:= undefined -> "a stranger"; true -> Name end
           | [[" at ", address(Address)] || Address =/= undefined]],
    Verb = case {level(Reason), By} of
               {info, _} -> "no link to ";
               _ when Reason =:= mtu_too_small -> "cannot send to ";
               {_, local} -> "refused ";
               {_, peer} -> "refused by "
           end,
    [Verb, Who, ": ", atom_to_list(Reason)].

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

%% There is no domain, because the default handler drops those that it does not know.
log(Level, Report) ->
    logger:log(Level, Report, #{report_cb => fun ?MODULE:format/1, mfa => {?MODULE, log, 2},
                                application => barrel_quic}).
