%% What the kernel's socket options for distribution mean here. Those that confine a socket are honoured or
%% refused, and never passed over: the node would be open where its operator has closed it.
-module(barrel_quic_socket_options).

-export([check/1, listener/1, source/1, for_link/1]).

-import(barrel_quic_error, [then/2]).

-type direction() :: incoming | outgoing.
-type meaning() :: {ip, inet:ip_address() | any | loopback} | {device, binary()} | ipv6_only | ipv4_only
                 | per_link | passed_over | bad_value | unsupported | not_an_address.

-define(IPPROTO_TCP, 6).
-define(TCP_SIGNATURES, [14, 32, 38]).
-define(USUAL_TTL, 64).

%% Before distribution starts: names what is passed over, and refuses what cannot be honoured.
-spec check(barrel_quic_config:options()) -> ok | barrel_quic_nif:error().
check(Options) ->
    case {read(incoming), read(outgoing)} of
        {{ok, Listen}, {ok, Connect}} ->
            Outranked = [{Name, passed_over} || {Name, {ip, Ip}} <- Listen, {ok, Own} <- [own_ip(Options)], Own =/= Ip],
            warn(incoming, Outranked ++ Listen),
            warn(outgoing, Connect);
        {{ok, _}, Error} -> Error;
        {Error, _} -> Error
    end.

%% Where the node listens.
-spec listener(barrel_quic_config:options()) -> {ok, barrel_quic_nif:place()} | barrel_quic_nif:error().
listener(Options) ->
    case {read(incoming), own_ip(Options)} of
        {{ok, Read}, {ok, Ip}} -> {ok, place(Read, listen_ip(Ip, Read))};
        {{ok, Read}, none} -> {ok, place(Read, listen_ip(lists:last([any | ips(Read)]), Read))};
        {{ok, _}, Error} -> Error;
        {Error, _} -> Error
    end.

%% Where a dial to this address leaves from.
-spec source(inet:ip_address()) -> {ok, barrel_quic_nif:place()} | barrel_quic_nif:error().
source(To) ->
    then(read(outgoing), fun(Read) -> source(To, Read) end).

%% The options that each link's port takes.
-spec for_link(direction()) -> list().
for_link(Direction) ->
    [Option || Options <- [application:get_env(kernel, key(Direction), [])], is_list(Options),
               Option <- Options, meaning(Option) =:= per_link].

%% An unspecified address confines to its family, and no further.
source(To, Read) ->
    Ips = [if Ip =:= loopback -> loopback(tuple_size(To)); true -> Ip end || Ip <- ips(Read), Ip =/= any],
    Allowed = [Ip || Ip <- Ips ++ [anywhere(Family) || Ips =:= [], Family <- [4, 8]], is_allowed(tuple_size(Ip), Read)],
    case [Ip || Ip <- Allowed, tuple_size(Ip) =:= tuple_size(To)] of
        [] ->
            barrel_quic_error:new(bad_option, "inet_dist_connect_options confines dials to another family than that "
                                              "of ~s", [inet:ntoa(To)]);
        Fitting ->
            Ip = lists:last(Fitting),
            {ok, place(Read, case Ip =:= anywhere(tuple_size(Ip)) of true -> nil; false -> Ip end)}
    end.

is_allowed(4, Read) -> not lists:keymember(ipv6_only, 2, Read);
is_allowed(8, Read) -> not lists:keymember(ipv4_only, 2, Read).

%% As over inet_tcp, these come before an address among the socket options.
own_ip(#{listen_address := nil}) ->
    case application:get_env(kernel, inet_dist_use_interface) of
        undefined -> none;
        {ok, Name} when Name =:= any; Name =:= loopback -> {ok, Name};
        {ok, Ip} -> barrel_quic_config:check(listen_address, Ip)
    end;
own_ip(#{listen_address := Ip}) ->
    {ok, Ip}.

listen_ip(any, Read) -> hd([{0, 0, 0, 0} || {_, ipv4_only} <- Read] ++ [nil]);
listen_ip(loopback, Read) -> loopback(hd([8 || {_, ipv6_only} <- Read] ++ [4]));
listen_ip({0, 0, 0, 0, 0, 0, 0, 0} = Ip, Read) -> hd([{0, 0, 0, 0} || {_, ipv4_only} <- Read] ++ [Ip]);
listen_ip(Ip, _Read) -> Ip.

loopback(4) -> {127, 0, 0, 1};
loopback(8) -> {0, 0, 0, 0, 0, 0, 0, 1}.

anywhere(Size) -> erlang:make_tuple(Size, 0).

ips(Read) -> [Ip || {_, {ip, Ip}} <- Read].

place(Read, Ip) ->
    #{ip => Ip, device => lists:last([nil | [Device || {_, {device, Device}} <- Read]]),
      ipv6_only => lists:keymember(ipv6_only, 2, Read)}.

key(incoming) -> inet_dist_listen_options;
key(outgoing) -> inet_dist_connect_options.

default_key(incoming) -> inet_default_listen_options;
default_key(outgoing) -> inet_default_connect_options.

%% The defaults are for every TCP socket of the node, so only what confines is taken from them. A value
%% is never shown, as that of `raw' may be a key.
read(Direction) ->
    case [application:get_env(kernel, Key, []) || Key <- [default_key(Direction), key(Direction)]] of
        [Defaults, Options] when length(Options) >= 0 ->
            Confining = [Option || Option <- lists:flatten([Defaults]),
                                   not lists:member(meaning(Option), [per_link, passed_over, bad_value])],
            supported(Direction, [{name(Option), meaning(Option)} || Option <- Confining ++ Options]);
        _ ->
            barrel_quic_error:new(bad_option, "the kernel's ~s must be a list", [key(Direction)])
    end.

supported(Direction, Read) ->
    Why = #{unsupported => "may confine the socket, and barrel_quic cannot honour it; take it out",
            not_an_address => "must be an address, such as {10,0,0,1}"},
    case [{Name, maps:get(Meaning, Why)} || {Name, Meaning} <- Read, is_map_key(Meaning, Why)] of
        [] -> {ok, Read};
        [{Name, Text} | _] ->
            barrel_quic_error:new(bad_option, "~ts in the kernel's ~s or ~s ~s",
                                  [Name, key(Direction), default_key(Direction), Text])
    end.

name(Option) when is_atom(Option) -> Option;
name(Option) when is_atom(element(1, Option)) -> element(1, Option);
name(_Other) -> 'an item'.

-spec meaning(term()) -> meaning().
meaning({Key, Address}) when Key =:= ip; Key =:= ifaddr -> address(Address);
meaning({bind_to_device, <<_, _/binary>> = Device}) when byte_size(Device) < 16 -> {device, Device};
meaning({ipv6_v6only, true}) -> ipv6_only;
meaning(inet) -> ipv4_only;
meaning({ttl, Hops}) when Hops < ?USUAL_TTL -> unsupported;
meaning({raw, Protocol, Number, Value}) -> meaning({raw, {Protocol, Number, Value}});
meaning({raw, {?IPPROTO_TCP, Number, _}}) ->
    case lists:member(Number, ?TCP_SIGNATURES) of
        true -> unsupported;
        false -> passed_over
    end;
meaning({Key, _}) when Key =:= bind_to_device; Key =:= netns; Key =:= fd; Key =:= raw -> unsupported;
meaning(Option) ->
    case barrel_quic_port:check_options([Option]) of
        ok -> per_link;
        {error, _} -> case barrel_quic_port:is_option_name(name(Option)) of true -> bad_value; false -> passed_over end
    end.

address(Name) when Name =:= any; Name =:= loopback -> {ip, Name};
address({Ip, 0}) -> address(Ip);
address({_Ip, Port}) when is_integer(Port) -> unsupported;
address(#{family := inet6, addr := loopback} = Address) -> address(Address#{addr := loopback(8)});
address(#{family := inet, addr := any} = Address) -> address(Address#{addr := anywhere(4)});
address(#{addr := Ip} = Address) ->
    case {maps:get(port, Address, 0), maps:get(scope_id, Address, 0)} of
        {0, 0} -> address(Ip);
        _ -> unsupported
    end;
address(Ip) ->
    case inet:is_ip_address(Ip) of
        true -> {ip, Ip};
        false -> not_an_address
    end.

warn(Direction, Read) ->
    warn(Direction, [Name || {Name, passed_over} <- Read], "do not apply to barrel_quic's sockets"),
    warn(Direction, [Name || {Name, bad_value} <- Read], "have values that cannot be used").

warn(_Direction, [], _Why) ->
    ok;
warn(Direction, Names, Why) ->
    Text = io_lib:format("these in the kernel's ~s ~s, and are passed over: ~ts",
                         [key(Direction), Why, lists:join(", ", lists:map(fun atom_to_list/1, lists:uniq(Names)))]),
    barrel_quic_log:warning(unicode:characters_to_binary(Text)).
