%% Checks the names, options and timeouts that are given to `barrel_quic_rpc' and `barrel_quic_stream'.
-module(barrel_quic_rpc_options).

-export([name/1, timeout/1, for_call/2, for_open/2, for_expose/4]).

-include("barrel_quic_guest.hrl").

-import(barrel_quic_error, [then/2]).

%% Every use of a guest link begins with a name or a key, so this is where the library is loaded.
-spec name(term()) -> {ok, binary()} | barrel_quic:error().
name(Name) when is_atom(Name) ->
    Text = atom_to_binary(Name),
    then(barrel_quic_guest_table:with_library(fun() -> barrel_quic_nif:check_handler_name(Text) end),
         fun(ok) -> {ok, Text} end);
name(Other) ->
    barrel_quic_error:new(bad_name, "a handler's name is an atom; got ~tP", [Other, 10]).

-spec timeout(term()) -> ok | barrel_quic:error().
timeout(Timeout) when Timeout =:= infinity; is_integer(Timeout), Timeout >= 0, Timeout < 1 bsl 32 ->
    ok;
timeout(Other) ->
    barrel_quic_error:new(bad_option, "a timeout is in milliseconds, or infinity; got ~tP", [Other, 10]).

-spec for_call(term(), timeout()) -> {ok, timeout(), MaxSize :: pos_integer()} | barrel_quic:error().
for_call(Limits, Default) when is_map(Limits); is_list(Limits) ->
    then(checked(Limits, #{timeout => Default, max_size => ?MAX_SIZE}), fun(#{timeout := Time, max_size := Size}) ->
        {ok, Time, Size}
    end);
for_call(Timeout, _Default) ->
    then(timeout(Timeout), fun(ok) -> {ok, Timeout, ?MAX_SIZE} end).

-spec for_open(term(), timeout()) -> {ok, timeout()} | barrel_quic:error().
for_open(Limits, Default) when is_map(Limits); is_list(Limits) ->
    then(checked(Limits, #{timeout => Default}), fun(#{timeout := Time}) -> {ok, Time} end);
for_open(Timeout, _Default) ->
    then(timeout(Timeout), fun(ok) -> {ok, Timeout} end).

-spec for_expose(barrel_quic_exposed:type(), term(), term(), term()) -> {ok, #exposed{}} | barrel_quic:error().
for_expose(Type, Name, Handler, Options) ->
    Defaults = case Type of
                   handler -> #{max_concurrent => ?MOST_REQUESTS, max_size => ?MAX_SIZE};
                   stream -> #{max_concurrent => ?MOST_STREAMS}
               end,
    case {name(Name), handler(Handler), checked(Options, Defaults#{roles => [], authorize => undefined})} of
        {{ok, Text}, ok, {ok, #{roles := Roles, authorize := Authorize, max_concurrent := Most} = Checked}} ->
            barrel_quic_log:caution([iolist_to_binary(io_lib:format("max_concurrent of ~s is ~b, and one key can have "
                                                                    "no more than ~b", [Text, Most, Limit]))
                                     || #{max_concurrent := Limit} <- [Defaults], Most > Limit]),
            {ok, #exposed{name = Text, handler = Handler, roles = lists:map(fun role/1, Roles), authorize = Authorize,
                          max_size = maps:get(max_size, Checked, ?MAX_SIZE), max_concurrent = Most}};
        Outcomes ->
            hd([Error || {error, _} = Error <- tuple_to_list(Outcomes)])
    end.

handler(Fun) when is_function(Fun, 2) ->
    ok;
handler({Module, Function, Extra}) when is_atom(Module), is_atom(Function), length(Extra) >= 0 ->
    _ = code:ensure_loaded(Module),
    case erlang:function_exported(Module, Function, 2 + length(Extra)) of
        true -> ok;
        false -> barrel_quic_error:new(bad_handler, "there is no ~tp:~tp/~b, to which the caller and the arguments or "
                                                    "the stream would go first", [Module, Function, 2 + length(Extra)])
    end;
handler(Other) ->
    barrel_quic_error:new(bad_handler, "a handler is a fun of two arguments, or {M, F, A}; got ~tP", [Other, 10]).

%% A keyword list is as good as a map, unless it gives an option twice.
checked(Options, Defaults) when length(Options) >= 0 ->
    try maps:from_list(Options) of
        Map when map_size(Map) =:= length(Options) -> checked(Map, Defaults);
        _ -> barrel_quic_error:new(bad_option, "an option is given twice in ~tP", [Options, 10])
    catch
        error:badarg -> not_options(Options)
    end;
checked(Options, Defaults) when is_map(Options) ->
    case [Pair || {Key, Value} = Pair <- maps:to_list(Options),
                  not (is_map_key(Key, Defaults) andalso fits(Key, Value))] of
        [] ->
            {ok, maps:merge(Defaults, Options)};
        [{Key, Value} | _] when is_map_key(Key, Defaults) ->
            barrel_quic_error:new(bad_option, "~s must be ~s, and is ~tP", [Key, describe(Key), Value, 10]);
        [{Key, _} | _] ->
            barrel_quic_error:new(bad_option, "~tP is not one of the options, ~w",
                                  [Key, 10, lists:sort(maps:keys(Defaults))])
    end;
checked(Other, _Defaults) ->
    not_options(Other).

not_options(Other) ->
    barrel_quic_error:new(bad_option, "the options are a map or a keyword list; got ~tP", [Other, 10]).

fits(timeout, Timeout) -> timeout(Timeout) =:= ok;
fits(max_size, Size) -> is_integer(Size) andalso Size > 0 andalso Size =< ?LARGEST_MAX_SIZE;
fits(max_concurrent, Most) -> is_integer(Most) andalso Most > 0;
fits(authorize, Fun) -> is_function(Fun, 1);
fits(roles, Roles) -> try lists:all(fun(Role) -> role(Role) =/= error end, Roles) catch error:_ -> false end.

describe(timeout) -> "in milliseconds, or infinity";
describe(max_size) -> "a number of bytes up to 16 MiB";
describe(max_concurrent) -> "a positive integer";
describe(authorize) -> "a fun of one argument";
describe(roles) -> "a list of atoms or texts".

role(Role) ->
    case barrel_quic_args:text(Role) of
        {ok, <<_, _/binary>> = Text} when Role =/= nil, Role =/= undefined ->
            case unicode:characters_to_binary(Text) of Text -> Text; _ -> error end;
        _ ->
            error
    end.
