%% @private
%% Finds where a node may be, through the configured epmd module.
-module(barrel_quic_resolve).

-export([families/1, families_of/1, addresses/3, port/2, epmd_with/2]).

%% The address families to look a host up in.
-spec families(string() | inet:ip_address()) -> [inet | inet6].
families({_, _, _, _}) -> [inet];
families(Ip) when is_tuple(Ip) -> [inet6];
families(Host) ->
    case inet:parse_strict_address(Host) of
        {ok, Ip} -> families(Ip);
        {error, _} -> [inet, inet6]
    end.

%% The families in which a node on this host may have an address. One that was added for it need
%% not be of the family that its name suggests.
-spec families_of(string()) -> [inet | inet6].
families_of(Host) ->
    case net_kernel:epmd_module() of
        erl_epmd -> families(Host);
        _ -> lists:uniq(families(Host) ++ [inet, inet6])
    end.

%% A node's addresses, each with its port if that is known already.
-spec addresses(string(), string(), inet | inet6) -> [{inet:ip_address(), inet:port_number() | unknown}].
addresses(Name, Host, Family) ->
    case epmd_with(address_please, 3) of
        %% Its `address_please' gives only the first of several addresses.
        erl_epmd ->
            [{Ip, unknown} || {ok, Ips} <- [inet:getaddrs(Host, Family)], Ip <- Ips];
        barrel_quic_epmd ->
            barrel_quic_epmd:addresses(Name, Host, Family);
        Epmd ->
            %% A module that was written for inet_tcp may have no clause for inet6.
            try Epmd:address_please(Name, Host, Family) of
                {ok, Ip, Port, _Version} -> [{Ip, Port}];
                {ok, Ip} -> [{Ip, unknown}];
                _ -> []
            catch
                error:_ when Family =:= inet6 -> []
            end
    end.

-spec port(string(), inet:ip_address()) -> {ok, inet:port_number()} | error.
port(Name, Ip) ->
    case (net_kernel:epmd_module()):port_please(Name, Ip) of
        {port, Port, _Version} -> {ok, Port};
        _ -> error
    end.

%% The module that serves one of the optional epmd callbacks.
-spec epmd_with(atom(), arity()) -> module().
epmd_with(Function, Arity) ->
    Epmd = net_kernel:epmd_module(),
    case erlang:function_exported(Epmd, Function, Arity) of
        true -> Epmd;
        false -> erl_epmd
    end.
