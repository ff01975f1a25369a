%% Implements priv/bin/barrel-quic-call, a replacement for OTP's `erl_call' that works over barrel_quic. The program
%% starts a hidden node, links to the target node, runs a function or some expressions there, and prints the result.
%% It can also open a shell there.
-module(barrel_quic_call).
-moduledoc false.

-export([main/0]).

-define(USAGE,
    "usage: barrel-quic-call [(-name | -sname) NODE] [-address [HOST:]PORT] [-c COOKIE] [-timeout SECONDS]\n"
    "                        (-a 'MOD [FUN [ARGS]]' | -e | -remsh)\n"
    "\n"
    "  -address  dials this address, and not epmd. HOST is 127.0.0.1 by default. Without NODE, any name may answer\n"
    "  -a        applies a function, by default start with no arguments:  -a 'lists seq [1, 3]'\n"
    "  -e        evaluates the expressions on standard input, which end with a full stop\n"
    "  -remsh    opens a shell on the node. Leave it with Ctrl-G and q, because q() and halt() stop the node\n"
    "\n"
    "BARREL_QUIC_AUTH_KEY_DIR names the key folder. With the node's own, it gets in in every mode.\n"
    "So it does with the node's BARREL_QUIC_AUTH_IDENTITY.\n"
    "The exit status is 0 for a result, 1 for no link, an exception or a timeout, and 2 for bad usage.\n").

%% The most characters that `-e' reads from standard input.
-define(MAX_INPUT, (4 bsl 20)).

-spec main() -> no_return().
main() ->
    %% Logging is turned off, so that a failure is reported only once: by this program, on standard error.
    ok = logger:set_primary_config(level, none),
    %% A device that cannot switch to Unicode can still print the result, so a failure here is ignored.
    _ = io:setopts(standard_io, [{encoding, unicode}]),
    _ = io:setopts(standard_error, [{encoding, unicode}]),
    case options(init:get_plain_arguments(), #{}) of
        #{action := Action} = Options when is_map_key(node, Options); is_map_key(address, Options) ->
            act(Action, Options),
            halt(0);
        _ ->
            fail(2, "a node or an address, and -a, -e or -remsh, are needed~n~s", [?USAGE])
    end.

%% For a shell, the time limit covers only the making of the link.
act(shell, Options) ->
    TimeLimit = start_time_limit(Options),
    Node = connect(Options),
    TimeLimit ! cancel,
    case barrel_quic_remsh:run(Node) of
        ok -> ok;
        {error, Why} -> fail(1, "~ts", [barrel_quic:format_error(Why)])
    end;
act(Action, Options) ->
    _ = start_time_limit(Options),
    Call = call(Action),
    io:put_chars(run(connect(Options), Call)).

options([], Options) -> Options;
options([Help | _], _) when Help =:= "-h"; Help =:= "-help"; Help =:= "--help" -> io:put_chars(?USAGE), halt(0);
options(["-name", Node | Rest], Options) -> options(Rest, Options#{node => {longnames, Node}});
options([Flag, Node | Rest], Options) when Flag =:= "-sname"; Flag =:= "-n" ->
    options(Rest, Options#{node => {shortnames, Node}});
options(["-address", Text | Rest], Options) when not is_map_key(address, Options) ->
    options(Rest, Options#{address => address(Text)});
options(["-c", Cookie | _], _) when length(Cookie) > 255 -> fail(2, "a cookie has at most 255 characters", []);
options(["-c", Cookie | Rest], Options) -> options(Rest, Options#{cookie => list_to_atom(Cookie)});
options(["-a", Text | Rest], Options) when not is_map_key(action, Options) ->
    options(Rest, Options#{action => {apply, Text}});
options(["-e" | Rest], Options) when not is_map_key(action, Options) -> options(Rest, Options#{action => evaluate});
options(["-remsh" | Rest], Options) when not is_map_key(action, Options) -> options(Rest, Options#{action => shell});
%% With -r and -R, `erl_call' picks a random or dynamic name for itself. This program always has a dynamic name, so it
%% accepts both flags and ignores them.
options([Flag | Rest], Options) when Flag =:= "-r"; Flag =:= "-R" -> options(Rest, Options);
options(["-timeout", Text | Rest], Options) ->
    case string:to_integer(Text) of
        {Seconds, ""} when Seconds > 0, Seconds < 4000000 -> options(Rest, Options#{timeout => Seconds});
        _ -> fail(2, "-timeout takes a number of seconds", [])
    end;
options([Other | _], _) -> fail(2, "~ts is unknown, repeated or lacks its value~n~s", [Other, ?USAGE]).

%% Parses `[HOST:]PORT'. An IPv6 address must be in brackets, or its last group could be taken for the port.
address(Text) ->
    Pattern = "^(?:(?|\\[(.+)\\]|([^][:]+)):)?([0-9]{1,5})\\z",
    Parsed = case re:run(Text, Pattern, [unicode, {capture, all_but_first, list}]) of
                 {match, ["", Port]} -> barrel_quic_args:host_port({"127.0.0.1", list_to_integer(Port)});
                 {match, [Host, Port]} -> barrel_quic_args:host_port({Host, list_to_integer(Port)});
                 nomatch -> error
             end,
    case Parsed of
        {ok, HostPort} -> HostPort;
        _ -> fail(2, "-address takes [HOST:]PORT, such as 4433, db1:4433 or [::1]:4433", [])
    end.

%% Starts a process that ends the program when the time of `-timeout' is over, unless it is sent `cancel' first.
start_time_limit(#{timeout := Seconds}) ->
    spawn(fun() -> receive cancel -> ok after Seconds * 1000 -> fail(1, "no result after ~b s", [Seconds]) end end);
start_time_limit(_Options) ->
    spawn(fun() -> ok end).

%% Parses the argument of `-a', or the standard input for `-e', into the call to make on the target node.
call({apply, Text}) ->
    case value_or_fail(erl_scan:string(Text)) of
        [{atom, _, Module}] -> {apply, Module, start, []};
        [{atom, _, Module}, {atom, _, Function}] -> {apply, Module, Function, []};
        [{atom, _, Module}, {atom, _, Function}, {'[', _} = Open | Rest] ->
            {apply, Module, Function, value_or_fail(erl_parse:parse_term(with_full_stop([Open | Rest])))};
        _ -> fail(2, "-a takes 'MOD [FUN [ARGS]]', where ARGS is a list", [])
    end;
call(evaluate) ->
    Tokens = value_or_fail(erl_scan:string(read_input())),
    {evaluate, value_or_fail(erl_parse:parse_exprs(with_full_stop(Tokens)))}.

read_input() ->
    case io:get_chars("", ?MAX_INPUT + 1) of
        Text when length(Text) > ?MAX_INPUT -> fail(2, "the input is too large: the limit is 4 MiB", []);
        Text when is_list(Text) -> Text;
        _End -> ""
    end.

with_full_stop(Tokens) ->
    case lists:reverse(Tokens) of
        [{dot, _} | _] -> Tokens;
        _ -> Tokens ++ [{dot, erl_anno:new(1)}]
    end.

%% Unwraps a result of `erl_scan' or `erl_parse', and ends the program with a usage error if there is a syntax error.
value_or_fail({ok, Value}) -> Value;
value_or_fail({ok, Value, _End}) -> Value;
value_or_fail(Error) ->
    {_, Module, Why} = element(2, Error),
    fail(2, "~ts", [Module:format_error(Why)]).

%% Links to the target node, or ends the program if that fails.
connect(#{node := {Domain, Name}} = Options) ->
    Node = node_name(Domain, Name),
    check_key_folder(),
    link_to(Node, Domain, Options);
connect(#{address := HostPort} = Options) ->
    check_key_folder(),
    {Name, Address} = scan(HostPort),
    %% `net_kernel' dials only atoms. This program scans once, so a stranger cannot fill its atom table.
    Node = binary_to_atom(Name),
    link_to(Node, name_domain(Node), Options#{address := Address}).

node_name(Domain, Name) ->
    Full = case lists:member($@, Name) of
               true -> Name;
               false -> Name ++ "@" ++ own_host(Domain)
           end,
    case barrel_quic_args:name(Full) of
        {ok, _} -> list_to_atom(Full);
        {error, Why} -> fail(2, "~ts", [barrel_quic:format_error(Why)])
    end.

%% Returns the name of the node that answers, and the IP address and port at which it did. The name is only a claim:
%% the dial that follows judges it as it would a name from the command line. A scan needs a running carrier, but the
%% choice between long and short names depends on the result, so distribution is started for the scan alone.
scan({Host, Port} = HostPort) ->
    start_distribution("localhost", shortnames),
    case barrel_quic_dial_by_key:name_at(HostPort) of
        {ok, Name, Address} ->
            ok = net_kernel:stop(),
            {Name, Address};
        {error, {Reason, _} = Why} ->
            fail(1, "no node answered on port ~b of ~ts: ~s~n~ts",
                 [Port, Host, Reason, barrel_quic:format_error(Why)])
    end.

name_domain(Node) ->
    case string:find(host_of(Node), ".") of
        nomatch -> shortnames;
        _ -> longnames
    end.

host_of(Node) ->
    lists:last(string:split(atom_to_list(Node), "@")).

%% Starts distribution under a dynamic name, which makes this node hidden and keeps it from listening.
start_distribution(Host, Domain) ->
    case net_kernel:start(list_to_atom("undefined@" ++ Host), #{name_domain => Domain}) of
        {ok, _} -> refuse_other_carrier();
        {error, _} -> fail(1, "cannot start distribution; does ~ts suit ~s, and is there a cookie?", [Host, Domain])
    end.

%% The script adds no `-proto_dist' if the environment has one, and that flag may select a cleartext carrier. A flag
%% that sets `accept_only' also leaves the dial to another carrier.
refuse_other_carrier() ->
    case barrel_quic_node:dials_with_other_carrier() orelse whereis(barrel_quic_node) =:= undefined
         orelse barrel_quic_config:current(accept_only) =:= {ok, true} of
        true -> fail(1, "the call would not use barrel_quic; take -proto_dist and accept_only out of ERL_AFLAGS, "
                        "ERL_FLAGS and ERL_ZFLAGS", []);
        false -> ok
    end.

link_to(Node, Domain, Options) ->
    start_distribution(host_of(Node), Domain),
    case Options of
        #{cookie := Cookie} -> true = auth:set_cookie(Node, Cookie);
        _ -> true
    end,
    case Options of
        #{address := Address} -> add_address(Node, Address);
        _ -> ok
    end,
    case net_kernel:connect_node(Node) of
        true -> Node;
        _ -> fail_to_link(Node)
    end.

add_address(Node, Address) ->
    case barrel_quic:add_address(Node, Address) of
        ok -> ok;
        {error, Why} -> fail(1, "~ts", [barrel_quic:format_error(Why)])
    end.

-spec fail_to_link(node()) -> no_return().
fail_to_link(Node) ->
    case barrel_quic:last_error(Node) of
        #{} = Refusal -> fail(1, "~ts~n~ts", [barrel_quic_log:summary(Refusal), advice(Refusal)]);
        _ -> fail(1, "no link to ~ts", [Node])
    end.

%% Ends the program if the key folder cannot be read, and warns if the folder has no key. No key is written to the
%% folder: the path may be wrong, and the next caller would take a key that it found there for the node's own.
check_key_folder() ->
    barrel_quic_config:leave_no_key(),
    check_readable(barrel_quic:identity()),
    check_readable(barrel_quic:revocations()),
    case barrel_quic_node:in_scope(fun barrel_quic_nif:policy/1) of
        {ok, #{auth_enabled := true, has_identity := false, key_dir := Folder}} ->
            io:format(standard_error, "barrel-quic-call: WARNING: there is no node.key in ~ts, so this call has a key "
                                      "of its own, which only tofu admits. BARREL_QUIC_AUTH_KEY_DIR names the "
                                      "folder.~n", [Folder]);
        _ ->
            ok
    end.

check_readable({error, {Kind, _} = Why}) when Kind =/= no_identity -> fail(1, "~ts", [barrel_quic:format_error(Why)]);
check_readable(_Result) -> ok.

%% Returns advice on a refusal. The usual advice assumes the node's configuration, which this program does not read, so
%% the common cases name the environment variable to set instead.
advice(Refusal) ->
    case barrel_quic_nif:policy(running) of
        {ok, #{key_dir := <<Folder/binary>>}} -> advice(Refusal, Folder);
        _ -> advice(Refusal, none)
    end.

advice(#{reason := Reason, refused_by := local, detail := Detail}, <<Folder/binary>>)
  when Reason =:= key_mismatch; Reason =:= untrusted_key ->
    ["The pins in ", Folder, " do not admit that node. ", hd(re:split(Detail, "\\s+(To trust it|If you changed it):")),
     "\nSet BARREL_QUIC_AUTH_KEY_DIR to the node's key folder, or pin its key there with barrel-quic."];
advice(#{reason := Reason, refused_by := peer}, <<Folder/binary>>)
  when Reason =:= untrusted_key; Reason =:= no_certificate ->
    ["The key in ", Folder, " is not one that the node trusts. Set BARREL_QUIC_AUTH_KEY_DIR to the node's key "
     "folder, or BARREL_QUIC_AUTH_IDENTITY to its line."];
advice(#{reason := not_registered} = Refusal, _Folder) ->
    [barrel_quic:format_error(Refusal), " For a node without epmd, give -address HOST:PORT, or set "
     "BARREL_QUIC_NODES=NODE=HOST:PORT."];
advice(Refusal, _Folder) ->
    barrel_quic:format_error(Refusal).

own_host(shortnames) -> element(2, inet:gethostname());
own_host(longnames) -> net_adm:localhost().

run(Node, Call) ->
    try
        case Call of
            {apply, Module, Function, Arguments} ->
                io_lib:format("~0tp~n", [erpc:call(Node, Module, Function, Arguments)]);
            {evaluate, Expressions} ->
                {value, Value, _} = erpc:call(Node, erl_eval, exprs, [Expressions, []]),
                io_lib:format("{ok, ~0tp}~n", [Value])
        end
    catch
        Class:Reason -> fail(1, "~s: ~0tp", [Class, Reason])
    end.

%% Prints a message on standard error, without any identity line in it, and halts with the given exit status.
-spec fail(1..2, io:format(), [term()]) -> no_return().
fail(Status, Format, Arguments) ->
    Text = barrel_quic_error:format(barrel_quic_error:new(failed, Format, Arguments)),
    io:format(standard_error, "barrel-quic-call: ~ts~n", [Text]),
    halt(Status).
