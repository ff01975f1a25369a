%% The multicast sockets of LAN discovery.
-module(barrel_quic_lan).

-export([open/1, resume/1, join/1, send/3]).

-export_type([lan/0]).

-record(lan, {in :: gen_udp:socket(), out :: gen_udp:socket(), port :: inet:port_number()}).

-opaque lan() :: #lan{}.

-define(GROUP, {239, 255, 43, 70}).
%% The owner gets this many datagrams, and then `udp_passive'.
-define(BATCH, 200).

%% Bound to the group, the socket gets nothing that was sent to this host from afar.
-spec open(inet:port_number()) -> {ok, lan()} | barrel_quic:error().
open(Port) ->
    In = [binary, {ip, ?GROUP}, {reuseaddr, true}, {active, ?BATCH}, {recbuf, 1 bsl 20}, {buffer, 8192}],
    case {gen_udp:open(Port, In), gen_udp:open(0, [{active, false}, {multicast_ttl, 1}, {multicast_loop, true}])} of
        {{ok, Receiver}, {ok, Sender}} ->
            {ok, #lan{in = Receiver, out = Sender, port = Port}};
        {One, Other} ->
            [Why | _] = [Reason || {error, Reason} <- [One, Other]],
            barrel_quic_error:new(system_error, "cannot open discovery_port ~b: ~s", [Port, inet:format_error(Why)])
    end.

-spec resume(lan()) -> ok.
resume(#lan{in = In}) ->
    ok = inet:setopts(In, [{active, ?BATCH}]).

%% Listens at each address on which the node can be reached now, and gives those addresses.
-spec join(lan()) -> [inet:ip4_address()].
join(#lan{in = In}) ->
    Ips = [Ip || {ok, Place} <- [barrel_quic_socket_options:listener(#{listen_address => nil})],
                 Ip <- reachable_at(barrel_quic_nif:listen_address(), Place)],
    %% For an interface that has joined already, this fails and changes nothing.
    _ = [inet:setopts(In, [{add_membership, {?GROUP, Each}}]) || Each <- Ips],
    Ips.

%% One that is lost is followed by the next.
-spec send(lan(), inet:ip4_address(), binary()) -> ok.
send(#lan{out = Out, port = Port}, From, Datagram) ->
    _ = inet:setopts(Out, [{multicast_if, From}]) =:= ok andalso gen_udp:send(Out, ?GROUP, Port, Datagram),
    ok.

reachable_at({{0, 0, 0, 0}, _}, Place) -> own_addresses(Place);
reachable_at({{_, _, _, _} = Ip, _}, _Place) -> [Ip];
reachable_at({{0, 0, 0, 0, 0, 0, 0, 0}, _}, #{ipv6_only := false} = Place) -> own_addresses(Place);
reachable_at({_OnlyIpv6, _}, _Place) -> [];
reachable_at(undefined, Place) -> own_addresses(Place).

own_addresses(#{device := Device}) ->
    [Ip || {ok, Interfaces} <- [inet:getifaddrs()], {Name, Options} <- Interfaces,
           Device =:= nil orelse Device =:= unicode:characters_to_binary(Name),
           Flags <- [proplists:get_value(flags, Options, [])], lists:member(up, Flags),
           lists:member(multicast, Flags) orelse lists:member(loopback, Flags),
           {addr, {_, _, _, _} = Ip} <- Options].
