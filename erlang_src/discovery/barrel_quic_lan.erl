%% The multicast sockets of LAN discovery.
-module(barrel_quic_lan).

-export([open/1, resume/1, join/1, send/3]).

-export_type([lan/0]).

-record(lan, {in :: gen_udp:socket(), out :: gen_udp:socket(), port :: inet:port_number()}).

-opaque lan() :: #lan{}.

-define(GROUP, {239, 255, 43, 70}).
%% The owner gets this many datagrams, and then `udp_passive'.
-define(BATCH, 200).

%% Bound to the group, the socket hears nothing that was sent to this host from afar.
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
    Ips = case barrel_quic_nif:listen_address() of
              {{_, _, _, _} = Ip, _} when Ip =/= {0, 0, 0, 0} -> [Ip];
              _ -> own_addresses()
          end,
    %% For an interface that has joined already, this fails and changes nothing.
    _ = [inet:setopts(In, [{add_membership, {?GROUP, Each}}]) || Each <- Ips],
    Ips.

%% One that is lost is followed by the next.
-spec send(lan(), inet:ip4_address(), binary()) -> ok.
send(#lan{out = Out, port = Port}, From, Datagram) ->
    _ = inet:setopts(Out, [{multicast_if, From}]) =:= ok andalso gen_udp:send(Out, ?GROUP, Port, Datagram),
    ok.

own_addresses() ->
    Devices = [Device || {ok, #{device := <<Device/binary>>}}
                             <- [barrel_quic_socket_options:listener(#{listen_address => nil})]],
    [Ip || {ok, Interfaces} <- [inet:getifaddrs()], {Name, Options} <- Interfaces,
           Devices =:= [] orelse Devices =:= [unicode:characters_to_binary(Name)],
           Flags <- [proplists:get_value(flags, Options, [])], lists:member(up, Flags),
           lists:member(multicast, Flags) orelse lists:member(loopback, Flags),
           {addr, {_, _, _, _} = Ip} <- Options].
