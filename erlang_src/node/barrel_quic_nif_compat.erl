%% The calls that differ between libraries. After a hot upgrade this code runs on the library with which
%% the VM started, and must do with that what it can.
-module(barrel_quic_nif_compat).

-export([is_outdated/0, listen/4, dial/5, scan/3, settle/1, link_info/1, was_lost/1, read_announcement/2,
         lifeline_address/0, pin/4, unpin/2, authority/1, shortfalls/1, if_current/1,
         has_carrier/0]).

-import(barrel_quic_error, [then/2]).

%% What `interface_version' gives in the library that was built with this code.
-define(INTERFACE, 2).

%% The first call that finds it so says so in the log.
-spec is_outdated() -> boolean().
is_outdated() ->
    case persistent_term:get(?MODULE, undefined) of
        {?INTERFACE, IsOutdated} -> IsOutdated;
        _ -> check_library()
    end.

-spec listen(barrel_quic_nif:place(), inet:port_number(), inet:port_number(), boolean()) ->
    {ok, barrel_quic_nif:address()} | barrel_quic_nif:error().
listen(Place, First, Last, LeaveTcp) ->
    case is_outdated() of
        false -> barrel_quic_nif:bind(Place, First, Last, LeaveTcp);
        true -> then(ip_alone(Place), fun(Ip) -> barrel_quic_nif:listen(Ip, First, Last) end)
    end.

-spec dial(barrel_quic_nif:own(), binary(), barrel_quic_nif:address(), barrel_quic_nif:place(), non_neg_integer()) ->
    ok | barrel_quic_nif:error().
dial(Own, Peer, To, From, Timeout) ->
    case is_outdated() of
        false -> barrel_quic_nif:start_dial(Own, Peer, To, From, Timeout);
        true -> then(ip_alone(From), fun(Ip) -> barrel_quic_nif:dial(Own, Peer, To, Ip, Timeout) end)
    end.

-spec scan(barrel_quic_nif:address(), barrel_quic_nif:place(), non_neg_integer()) -> ok | barrel_quic_nif:error().
scan(To, From, Timeout) ->
    case is_outdated() of
        false -> barrel_quic_nif:start_scan(To, From, Timeout);
        true -> then(ip_alone(From), fun(Ip) -> barrel_quic_nif:scan(To, Ip, Timeout) end)
    end.

%% Completes a link's admission, and writes the pin that it calls for.
-spec settle(barrel_quic_nif:link_id()) -> ok | {error, atom()}.
settle(Id) ->
    case is_outdated() orelse barrel_quic_nif:start_settle(Id) of
        ok -> receive {barrel_quic_nif, {settled, Id, Outcome}} -> Outcome end;
        {error, _NotRunning} -> {error, closed};
        true -> barrel_quic_nif:settle(Id)
    end.

-spec link_info(barrel_quic_nif:link_id()) -> barrel_quic_nif:link_info() | undefined.
link_info(Id) ->
    case is_outdated() of
        false -> barrel_quic_nif:link_info(Id);
        true -> barrel_quic_nif:member(Id)
    end.

-spec was_lost(binary()) -> {ok, boolean()} | barrel_quic_nif:error().
was_lost(Name) ->
    case is_outdated() of
        false -> barrel_quic_nif:was_lost(Name);
        true -> barrel_quic_nif:has_vanished(Name)
    end.

-spec read_announcement(barrel_quic_nif:own(), {inet:ip4_address(), binary()}) ->
    barrel_quic_nif:announcement() | undefined.
read_announcement(Own, Received) ->
    case is_outdated() of
        false -> barrel_quic_nif:read_announcement(Own, Received);
        true -> barrel_quic_nif:hear(Own, Received)
    end.

-spec lifeline_address() -> barrel_quic_nif:address() | undefined.
lifeline_address() ->
    case is_outdated() of
        false -> barrel_quic_nif:lifeline_address();
        true -> undefined
    end.

%% These three give warnings too.
-spec pin(barrel_quic_nif:scope(), binary(), barrel_quic_nif:source(), boolean()) ->
    {ok, [binary()]} | barrel_quic_nif:error().
pin(Scope, Name, Key, Overwrite) ->
    case is_outdated() of
        false -> barrel_quic_nif:store_pin(Scope, atom_to_binary(node()), Name, Key, Overwrite);
        true -> then(barrel_quic_nif:pin(Scope, Name, Key, Overwrite), fun(ok) -> {ok, []} end)
    end.

-spec unpin(barrel_quic_nif:scope(), binary()) -> {ok, [binary()]} | barrel_quic_nif:error().
unpin(Scope, Name) ->
    case is_outdated() of
        false -> barrel_quic_nif:remove_pin(Scope, Name);
        true -> then(barrel_quic_nif:unpin(Scope, Name), fun(ok) -> {ok, []} end)
    end.

-spec shortfalls(barrel_quic_nif:source()) -> {ok, [binary()]} | barrel_quic_nif:error().
shortfalls(Revocations) ->
    case is_outdated() of
        false -> barrel_quic_nif:shortfalls(Revocations);
        true -> {ok, []}
    end.

-spec authority(barrel_quic_nif:scope()) -> {ok, map()} | barrel_quic_nif:error().
authority(Scope) ->
    case is_outdated() of
        false -> barrel_quic_nif:authority(Scope, certified_name());
        true -> barrel_quic_nif:authority(Scope)
    end.

%% Whether a carrier runs: distribution's, or one for guest links alone.
-spec has_carrier() -> boolean().
has_carrier() ->
    barrel_quic_nif:is_running()
        orelse (whereis(barrel_quic_guests) =/= undefined andalso barrel_quic_nif:has_carrier()).

%% For what an earlier library cannot do at all.
-spec if_current(fun(() -> Result)) -> Result | barrel_quic_nif:error().
if_current(Call) ->
    case is_outdated() of
        false -> Call();
        true -> barrel_quic_error:new(earlier_release, "that needs this release's library; start a new VM", [])
    end.

%% A hidden node may be a tool, whose name need not fit its certificate.
certified_name() ->
    case net_kernel:publish_on_node(node()) of
        true -> atom_to_binary(node());
        false -> <<>>
    end.

check_library() ->
    IsOutdated = try barrel_quic_nif:interface_version() < ?INTERFACE catch error:{not_in_library, _} -> true end,
    persistent_term:put(?MODULE, {?INTERFACE, IsOutdated}),
    _ = IsOutdated andalso barrel_quic_log:warning(
        <<"this VM still runs the native library of an earlier release. Links work as they did with it, "
          "and what is new in this release takes effect in a new VM; init:restart/0 is not enough">>),
    IsOutdated.

%% A socket must not be less confined than was asked for.
ip_alone(#{ip := Ip, device := nil, ipv6_only := false}) ->
    {ok, Ip};
ip_alone(_Place) ->
    barrel_quic_error:new(bad_option, "bind_to_device and ipv6_v6only need this release's library; start a new VM", []).
