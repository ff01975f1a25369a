%% Finds and checks the options. From strongest to weakest, a value comes from a call at run time,
%% the environment, the `barrel_quic' section, a `barrel_p2p' section, or the default.
-module(barrel_quic_config).

-export([read/0, remember/1, running/1, current/1, check/2, override/2]).

-export_type([options/0]).

%% Values are in the form that the native library takes, with `nil' for none.
-type options() :: #{atom() => term()}.

-define(LONGEST_TIME, 16#ffffffff).

%% Key, type and default.
schema() ->
    [{auth_enabled, boolean, true},
     {auth_trust_mode, {one_of, [tofu, strict, ca]}, tofu},
     {auth_key_dir, path, "data/keys"},
     {auth_handshake_timeout, {integer, 1, ?LONGEST_TIME}, 10000},
     {auth_timestamp_window, {optional, infinity, {integer, 1, ?LONGEST_TIME}}, 30000},
     {cookie_only_nodes, {list, pattern}, []},
     {require_key_nodes, {list, pattern}, []},
     {allowed_roles, {list, role}, []},
     {follow_key_rotation, boolean, false},
     {cluster_secret, {optional, undefined, secret}, undefined},
     {listen_port, {optional, undefined, {integer, 0, 65535}}, undefined},
     {listen_address, {optional, undefined, ip}, undefined},
     {accept_only, boolean, false},
     {nodes, {list, node_address}, []},
     {discovery, {one_of, [none, lan]}, none},
     {discovery_port, {integer, 1, 65535}, 4370},
     {auto_connect, {one_of, [false, true, any]}, false},
     {congestion_control, {one_of, [auto, cubic, bbr]}, auto},
     {max_window, {integer, 1 bsl 16, 1 bsl 30}, 32 bsl 20},
     {lifeline, boolean, true},
     {portable_io, boolean, false}].

-spec read() -> {ok, options()} | barrel_quic_nif:error().
read() ->
    barrel_quic_error:then(barrel_quic_config_typos:check([Key || {Key, _, _} <- schema()]), fun(ok) -> gather() end).

gather() ->
    try
        Own = own_section(),
        Sections = maps:merge(maps:filter(fun is_inherited/2, foreign_section(barrel_p2p)), Own),
        _ = [bad("~tp is not an option of barrel_quic", [Key])
             || Key <- maps:keys(Own), Key =/= included_applications, not lists:keymember(Key, 1, schema())],
        Options = maps:from_list([{Key, value(Key, Type, maps:get(Key, Sections, Default))}
                                  || {Key, Type, Default} <- schema()]),
        {ok, consistent(Options)}
    catch
        throw:{error, _} = Error -> Error
    end.

%% Keeps the options with which distribution has started.
-spec remember(options()) -> ok.
remember(Options) ->
    persistent_term:put(?MODULE, Options).

-spec running(atom()) -> term().
running(Key) ->
    case persistent_term:get(?MODULE, #{}) of
        #{Key := Value} -> Value;
        _ -> {Key, Type, Default} = lists:keyfind(Key, 1, schema()), native(Type, Default)
    end.

%% One option as it is set now, for those that may change while distribution runs.
-spec current(atom()) -> {ok, term()} | barrel_quic_nif:error().
current(Key) ->
    {Key, Type, Default} = lists:keyfind(Key, 1, schema()),
    try
        {ok, value(Key, Type, application:get_env(barrel_quic, Key, Default))}
    catch
        throw:{error, _} = Error -> Error
    end.

%% One option's value in its native form.
-spec check(atom(), term()) -> {ok, term()} | barrel_quic_nif:error().
check(Key, Value) ->
    {Key, Type, _} = lists:keyfind(Key, 1, schema()),
    try {ok, convert(Key, Type, Value)} catch throw:{error, _} = Error -> Error end.

%% Holds until the VM stops, across restarts of distribution.
-spec override(atom(), term()) -> ok.
override(Key, Value) ->
    persistent_term:put({?MODULE, Key}, {ok, Value}).

value(Key, Type, Configured) ->
    Variable = barrel_quic_config_typos:variable(Key),
    case {persistent_term:get({?MODULE, Key}, none), os:getenv(Variable)} of
        {{ok, Value}, _} -> convert(Key, Type, Value);
        {none, false} -> convert(Key, Type, Configured);
        {none, Text} -> convert([atom_to_list(Key), " (from ", Variable, ")"], Type, parse(Type, Text))
    end.

consistent(#{auth_enabled := false} = Options) when map_get(require_key_nodes, Options) =/= [];
                                                    map_get(allowed_roles, Options) =/= [];
                                                    map_get(auth_trust_mode, Options) =:= <<"ca">>;
                                                    map_get(discovery, Options) =/= <<"none">> ->
    bad("require_key_nodes, allowed_roles, discovery and the trust mode ca need auth_enabled to be true", []);
consistent(#{discovery := <<"none">>, auto_connect := AutoConnect}) when AutoConnect =/= <<"false">> ->
    bad("auto_connect needs discovery to be lan", []);
consistent(#{discovery := <<"lan">>, listen_address := Ip})
  when tuple_size(Ip) =:= 8, Ip =/= {0, 0, 0, 0, 0, 0, 0, 0} ->
    bad("discovery is over IPv4, and listen_address is not", []);
consistent(Options) ->
    Options.

%% A section is seen only once its application is loaded.
own_section() ->
    case application:load(barrel_quic) of
        ok -> ok;
        {error, {already_loaded, _}} -> ok;
        {error, {bad_environment_value, _}} -> bad("a word after -barrel_quic is no option's name", []);
        {error, Why} -> bad("cannot load barrel_quic.app: ~tP", [Why, 10])
    end,
    maps:from_list(application:get_all_env(barrel_quic)).

%% Barrel P2P is usually not installed, so an empty stand-in is loaded for a moment.
foreign_section(Application) ->
    Before = application:get_all_env(Application),
    case application:load({application, Application, []}) of
        ok ->
            Section = application:get_all_env(Application),
            _ = application:unload(Application),
            application:set_env([{Application, Before}]),
            maps:from_list(Section);
        {error, {already_loaded, _}} ->
            maps:from_list(application:get_all_env(Application));
        {error, _} ->
            bad("the ~s section cannot be read; is each -~s value an Erlang term?", [Application, Application])
    end.

is_inherited(Key, _Value) ->
    Key =:= cookie_only_nodes orelse (is_atom(Key) andalso lists:prefix("auth_", atom_to_list(Key))).

%% An environment variable holds plain text where the type allows it, else an Erlang term.
parse({optional, _, Type}, Text) when Type =:= secret; Type =:= ip -> Text;
parse(path, Text) -> Text;
parse({list, Type}, Text) ->
    case string:trim(Text) of
        "[" ++ _ -> term(Text);
        _ -> [parse_item(Type, Item) || Item <- string:lexemes(Text, ", ")]
    end;
parse(_, Text) -> term(Text).

parse_item(node_address, Item) ->
    case string:split(Item, "=") of
        [Node, Address] ->
            [Port | Host] = lists:reverse(string:split(Address, ":", trailing)),
            {Node, {string:trim(lists:append(Host), both, "[]"), term(Port)}};
        _ ->
            Item
    end;
parse_item(_, Item) ->
    Item.

term(Text) ->
    case barrel_quic_args:term(Text) of
        {ok, Term} -> Term;
        error -> Text
    end.

convert(Name, Type, Value) ->
    try
        native(Type, Value)
    catch
        error:_ when Type =:= {optional, undefined, secret} -> bad("~ts must be ~ts", [Name, describe(Type)]);
        error:_ -> bad("~ts must be ~ts, and is ~tP", [Name, describe(Type), Value, 20])
    end.

native(boolean, Value) when is_boolean(Value) -> Value;
native({one_of, Atoms}, Value) -> true = lists:member(Value, Atoms), atom_to_binary(Value);
native({integer, Least, Most}, Value) when is_integer(Value), Value >= Least, Value =< Most -> Value;
native({optional, None, _}, None) -> nil;
native({optional, _, Type}, Value) -> native(Type, Value);
native({list, Type}, Values) -> [native(Type, Value) || Value <- Values];
native(path, Value) -> {ok, Path} = barrel_quic_args:path(Value), Path;
native(secret, Value) -> text(Value);
native(role, Value) -> <<_/binary>> = unicode:characters_to_binary(text(Value));
native(pattern, Value) -> ok = barrel_quic_nif:check_pattern(text(Value)), text(Value);
native(node_address, {Node, Address}) ->
    {{ok, Name}, {ok, Checked}} = {barrel_quic_args:name(Node), barrel_quic_args:address(Address)},
    {Name, Checked};
native(ip, Value) when is_tuple(Value) -> true = inet:is_ip_address(Value), Value;
native(ip, Value) -> {ok, Ip} = inet:parse_strict_address(binary_to_list(text(Value))), Ip.

text(Value) ->
    {ok, <<_, _/binary>> = Text} = barrel_quic_args:text(Value),
    Text.

describe(boolean) -> "true or false";
describe({one_of, Atoms}) -> ["one of " | lists:join(", ", [atom_to_list(Atom) || Atom <- Atoms])];
describe({integer, Least, Most}) -> io_lib:format("an integer from ~b to ~b", [Least, Most]);
describe({optional, None, Type}) -> [describe(Type), ", or ", atom_to_list(None)];
describe({list, Type}) -> ["a list, each item ", describe(Type)];
describe(path) -> "a path";
describe(secret) -> "a string or binary that is not empty";
describe(role) -> "a role, as text";
describe(pattern) -> "a node name in which * stands for any part";
describe(node_address) -> "{Node, {Host, Port}}, or in the environment NODE=HOST:PORT";
describe(ip) -> "an IP address".

-spec bad(io:format(), [term()]) -> no_return().
bad(Format, Arguments) ->
    throw(barrel_quic_error:new(bad_option, Format, Arguments)).
