%% Gets an authenticated link to a node. Its addresses are tried side by side, each a little after
%% the one before, so that a dead one costs no more than that delay.
-module(barrel_quic_dialler).

-export([dial/4, probe/2, scan/1, last_error/1]).

-type step() :: {resolve, barrel_quic_resolve:source()} | {dial, inet:ip_address(), inet:port_number() | unknown}.
-type refusal() :: #{reason := atom(), atom() => term()}.
-type failure() :: {barrel_quic_nif:address() | nil, refusal()}.

-record(race, {own :: barrel_quic_nif:own(),
               name :: string(),
               host :: string(),
               deadline :: integer(),
               waiting :: [step()],
               running = [] :: [pid()],
               seen = [] :: [step()],
               doubtful = [] :: [barrel_quic_nif:address()],
               failure :: failure()}).

-define(STAGGER, 200).
%% The native dial gives up this much earlier, as it knows more of why.
-define(MARGIN, 50).

%% A failure has been recorded for `barrel_quic:last_error/1' by the time that this returns.
-spec dial(barrel_quic_nif:own(), node(), longnames | shortnames, non_neg_integer()) ->
    {ok, barrel_quic_nif:link_info()} | error.
dial(Own, Node, NameDomain, SetupTime) ->
    {node, Name, Host} = dist_util:split_node(Node),
    Outcome = case check_names(Own, Node, Host, NameDomain) of
                  ok ->
                      start_next(#race{own = Own, name = Name, host = Host,
                                       deadline = now_ms() + SetupTime,
                                       waiting = [{resolve, From} || From <- barrel_quic_resolve:sources(Node, Host)],
                                       failure = {nil, #{reason => unknown_host}}});
                  {error, {_, Why}} ->
                      {failed, {nil, #{reason => bad_name, detail => Why}}}
              end,
    case Outcome of
        {link, Link} ->
            {ok, Link};
        {failed, Failure} ->
            record(atom_to_binary(Node), Failure),
            error
    end.

%% Runs a whole handshake with a name that is no atom yet, and drops the link.
-spec probe(binary(), barrel_quic_nif:address()) -> ok | {refused, refusal()}.
probe(Name, Address) ->
    case dial_one(barrel_quic_node:own(node(), normal), Name, Address, net_kernel:connecttime()) of
        {link, #{id := Id}} ->
            barrel_quic_nif:discard(Id);
        {failed, {_, Refusal} = Failure} ->
            record(Name, Failure),
            {refused, Refusal}
    end.

%% The name at an address, and the keys that it proves. Nobody is admitted by this.
-spec scan(barrel_quic_nif:address()) -> {ok, binary(), [binary()]} | {refused, refusal()}.
scan({Ip, _} = Address) ->
    Timeout = net_kernel:connecttime(),
    _ = barrel_quic_nif:scan(Address, source_for(Ip), Timeout),
    receive
        {barrel_quic_nif, {scanned, Name, Keys}} -> {ok, Name, Keys};
        {barrel_quic_nif, {refused, Refusal}} -> {refused, Refusal}
    after Timeout + 2000 -> {refused, #{reason => closed}}
    end.

-spec last_error(binary()) -> barrel_quic_nif:refusal() | undefined | barrel_quic_nif:error().
last_error(Name) ->
    ok = explain_disallowed(Name),
    case barrel_quic_nif:last_error(Name) of
        {ok, Refusal} -> Refusal;
        Error -> Error
    end.

%% `net_kernel' drops a dial to a node that is not on its `allow/1' list before it reaches the carrier.
explain_disallowed(Name) ->
    Allowed = [atom_to_binary(Node) || {ok, Nodes} <- [net_kernel:allowed()], Node <- Nodes],
    Known = Allowed ++ [atom_to_binary(Node) || Node <- nodes([this, connected])],
    case Allowed =:= [] orelse lists:member(Name, Known) orelse barrel_quic_nif:last_error(Name) of
        {ok, undefined} -> record(Name, {nil, #{reason => not_allowed}});
        _ -> ok
    end.

record(Name, {Address, #{reason := Reason} = Refusal}) ->
    Refused = #{reason => atom_to_binary(Reason), detail => maps:get(detail, Refusal, <<>>),
                by_peer => maps:get(refused_by, Refusal, local) =:= peer},
    _ = barrel_quic_nif:dial_failed(Name, Address, Refused),
    ok.

check_names(#{name := Own}, Node, Host, NameDomain) ->
    IsLong = lists:member($., Host),
    IsAddress = length(barrel_quic_resolve:families(Host)) =:= 1,
    case [Error || Name <- [Own, Node], {error, _} = Error <- [barrel_quic_args:name(Name)]] of
        [Error | _] -> Error;
        [] when NameDomain =:= shortnames, IsLong -> wrong_domain(Host, "short (-sname)");
        [] when NameDomain =:= longnames, not IsLong, not IsAddress -> wrong_domain(Host, "long (-name)");
        [] -> ok
    end.

wrong_domain(Host, Kind) ->
    barrel_quic_error:new(bad_name, "this node uses ~s names, and the host ~s is not one", [Kind, Host]).

start_next(#race{waiting = [], running = [], failure = Failure}) ->
    {failed, Failure};
start_next(#race{waiting = []} = Race) ->
    await(Race);
start_next(#race{waiting = [Step | Waiting], running = Running} = Race) ->
    Parent = self(),
    Pid = spawn_opt(fun() -> Parent ! {?MODULE, self(), run(Step, Race)} end, [link, {priority, max}]),
    await(Race#race{waiting = Waiting, running = [Pid | Running]}).

await(#race{deadline = Deadline, running = Running} = Race) ->
    Left = max(0, Deadline - now_ms()),
    receive
        {?MODULE, Pid, Outcome} -> on_outcome(Outcome, Race#race{running = lists:delete(Pid, Running)})
    after min(Left, ?STAGGER) ->
        case Left > 0 of
            true -> start_next(Race);
            false -> finish({failed, worse(Race#race.failure, {nil, #{reason => unreachable}})}, Race)
        end
    end.

on_outcome({found, Found}, #race{waiting = Waiting, seen = Seen, doubtful = Doubtful} = Race) ->
    Addresses = lists:map(fun({doubtful, Address}) -> Address; (Address) -> Address end, Found),
    Steps = lists:uniq([{dial, Ip, Port} || {Ip, Port} <- Addresses]) -- Seen,
    start_next(Race#race{waiting = Steps ++ Waiting, seen = Steps ++ Seen,
                         doubtful = [Address || {doubtful, Address} <- Found] ++ Doubtful});
on_outcome({failed, {Address, _} = Failure}, Race) ->
    case rank(Failure) =:= final andalso not lists:member(Address, Race#race.doubtful) of
        true -> finish({failed, Failure}, Race);
        false -> start_next(Race#race{failure = worse(Race#race.failure, Failure)})
    end;
on_outcome({link, _} = Linked, Race) ->
    finish(Linked, Race).

finish(Outcome, #race{running = Running}) ->
    lists:foreach(fun cancel/1, Running),
    Outcome.

cancel(Pid) ->
    unlink(Pid),
    Monitor = monitor(process, Pid),
    exit(Pid, kill),
    receive {'DOWN', Monitor, process, Pid, _} -> ok end,
    receive
        {?MODULE, Pid, {link, #{id := Id}}} -> barrel_quic_nif:discard(Id);
        {?MODULE, Pid, _} -> ok
    after 0 -> ok
    end.

%% The failure that got further explains more.
worse(Old, New) ->
    case rank(New) > rank(Old) of
        true -> New;
        false -> Old
    end.

%% These may hold for one address and not for another. Any other comes from the node itself.
rank({_, #{reason := Reason}}) ->
    maps:get(Reason, #{unknown_host => 1, not_registered => 2, unreachable => 3, connection_refused => 4,
                       quic_failed => 5, handshake_timeout => 5, cluster_mismatch => 6, name_mismatch => 6},
             final).

run({resolve, Source}, #race{name = Name, host = Host}) ->
    {found, barrel_quic_resolve:addresses(Source, Name, Host)};
run({dial, Ip, unknown}, #race{name = Name} = Race) ->
    case barrel_quic_resolve:port(Name, Ip) of
        {ok, Port} -> run({dial, Ip, Port}, Race);
        error -> {failed, {nil, #{reason => not_registered, detail => why_no_port()}}}
    end;
run({dial, Ip, Port}, #race{own = Own, name = Name, host = Host, deadline = Deadline}) ->
    dial_one(Own, list_to_binary([Name, $@, Host]), {Ip, Port}, max(0, Deadline - now_ms() - ?MARGIN)).

dial_one(Own, Name, {Ip, Port}, Timeout) ->
    try barrel_quic_nif:dial(Own, Name, {Ip, Port}, source_for(Ip), Timeout) of
        ok -> await_link({Ip, Port});
        {error, {_, Why}} -> {failed, {{Ip, Port}, #{reason => closed, detail => Why}}}
    catch
        error:nif_panicked -> {failed, {{Ip, Port}, #{reason => internal_error}}}
    end.

await_link(Address) ->
    receive
        {barrel_quic_nif, {need_cookie, Number, Name}} ->
            barrel_quic_cookie:give(Number, Name),
            await_link(Address);
        {barrel_quic_nif, {refused, Refusal}} ->
            {failed, {Address, Refusal}};
        {barrel_quic_nif, {link, Link}} ->
            {link, Link}
    end.

why_no_port() ->
    iolist_to_binary(["asked through ", atom_to_binary(net_kernel:epmd_module())]).

source_for(Ip) ->
    Options = application:get_env(kernel, inet_dist_connect_options, []),
    hd([From || {ip, From} <- Options, is_tuple(From), tuple_size(From) =:= tuple_size(Ip)] ++ [nil]).

now_ms() ->
    erlang:monotonic_time(millisecond).
