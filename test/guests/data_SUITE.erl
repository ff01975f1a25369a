%% The check of what crosses a guest link, held to the VM's own encoder and decoder.
-module(data_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-define(MIB, (1 bsl 20)).

all() ->
    [data_comes_back_as_it_went_and_is_no_larger_than_measured, whatever_is_not_data_is_found_wherever_it_lies,
     damaged_bytes_give_data_or_a_fault_and_no_atom, size_is_linear_to_ten_times_the_default,
     keys_that_no_salt_tells_apart_end_no_vm, large_terms_leave_the_schedulers_alone,
     unknown_atoms_become_binaries_wherever_they_lie, keys_that_become_equal_are_a_fault,
     replaced_atoms_count_towards_the_limits].

init_per_testcase(_Case, Config) ->
    rand:seed(exsss, 15),
    Config.

end_per_testcase(_Case, _Config) ->
    ok.

one_of(Items) -> lists:nth(rand:uniform(length(Items)), Items).
some(Most, Make) -> [Make() || _ <- lists:seq(1, rand:uniform(Most + 1) - 1)].

data(0) ->
    Bytes = fun(Most) -> rand:bytes(rand:uniform(Most) - 1) end,
    case rand:uniform(7) of
        1 -> one_of([1, -1]) * (rand:uniform(1 bsl one_of([1, 8, 31, 32, 59, 64, 2040, 2048, 8191])) - 1);
        2 -> (rand:uniform() - 0.5) * math:pow(10, rand:uniform(600) - 300);
        3 -> one_of([ok, '', 'Elixir.Report', 'åäö', '日本', list_to_atom(lists:duplicate(255, 16#65e5))]);
        4 -> Bytes(one_of([2, 64, 66, 300]));
        5 -> binary_to_list(Bytes(40));
        6 -> [];
        7 -> {}
    end;
data(Depth) ->
    Part = fun() -> data(rand:uniform(Depth) - 1) end,
    Many = fun(Make) -> some(if Depth =:= 1 -> one_of([3, 40, 300]); true -> 4 end, Make) end,
    case rand:uniform(4) of
        1 -> Many(Part);
        2 -> [Part() | Part()];
        3 -> list_to_tuple(Many(Part));
        4 -> maps:from_list(Many(fun() -> {Part(), Part()} end))
    end.

data_comes_back_as_it_went_and_is_no_larger_than_measured(_) ->
    [begin
         Term = data(rand:uniform(6) - 1),
         ?assertEqual({ok, term_to_binary(Term)}, barrel_quic_data:encode(Term, ?MIB)),
         Bytes = term_to_binary(Term, [{minor_version, one_of([1, 2])}]),
         {{ok, Decoded}, {ok, Size}} = {barrel_quic_data:decode(Bytes, ?MIB), barrel_quic_data:measure(Bytes, ?MIB)},
         ?assert(Decoded =:= Term, Term),
         ?assert(8 * erts_debug:flat_size(Decoded) =< Size, {Size, Term})
     end || _ <- lists:seq(1, 3000)].

whatever_is_not_data_is_found_wherever_it_lies(_) ->
    Free = rand:uniform(),
    Strangers = [{function, fun os:cmd/1}, {function, fun() -> Free end}, {identifier, self()},
                 {identifier, make_ref()}, {identifier, hd(erlang:ports())}, {other_type, <<1:3>>}],
    Wrap = fun(_, Inner) ->
        one_of([[data(1), Inner], [data(1) | Inner], {Inner, data(1)}, #{Inner => data(0)}, #{data(0) => Inner}])
    end,
    [begin
         {Fault, Stranger} = one_of(Strangers),
         Term = lists:foldl(Wrap, Stranger, lists:seq(2, rand:uniform(6))),
         ?assertMatch({error, {Fault, _}}, barrel_quic_data:encode(Term, ?MIB), Term),
         ?assertMatch({error, {Fault, _}}, barrel_quic_data:decode(term_to_binary(Term), ?MIB), Term)
     end || _ <- lists:seq(1, 2000)],
    ?assertEqual({error, {compressed, 1}},
                 barrel_quic_data:decode(term_to_binary(<<0:8000>>, [compressed]), ?MIB)),
    ?assertEqual({error, {malformed, 0}}, barrel_quic_data:decode(<<131, 116, 2:32, 97, 1, 106, 97, 1, 106>>, ?MIB)).

damaged_bytes_give_data_or_a_fault_and_no_atom(_) ->
    Samples = [term_to_binary(data(rand:uniform(3))) || _ <- lists:seq(1, 300)],
    Round = fun() ->
        Bytes = damaged(one_of(Samples)),
        case {barrel_quic_data:decode(Bytes, ?MIB), barrel_quic_data:decode(Bytes, ?MIB, binary)} of
            {{error, {unknown_atom, _}}, {ok, Replaced}} -> ?assert(is_data(Replaced), Bytes);
            {{error, {unknown_atom, _}}, {error, {Other, _}}} -> ?assertNotEqual(unknown_atom, Other, Bytes);
            {Strict, Lenient} -> ?assertEqual(Strict, Lenient, Bytes)
        end,
        case barrel_quic_data:decode(Bytes, ?MIB) of
            {ok, Term} -> ?assert(is_data(Term) andalso Term =:= binary_to_term(Bytes, [safe]), Bytes), ok;
            {error, {Fault, _}} -> Fault
        end
    end,
    %% The library makes an atom of a fault's name when it first reports that fault. This module has all the names.
    {module, _} = code:ensure_loaded(barrel_quic_guest_wire),
    Round(),
    Atoms = erlang:system_info(atom_count),
    Outcomes = [Round() || _ <- lists:seq(1, 30000)],
    ?assertEqual(Atoms, erlang:system_info(atom_count)),
    ?assertEqual([], [ok, malformed, function, identifier, compressed, other_type, unknown_atom] -- Outcomes).

damaged(Bytes) ->
    At = rand:uniform(min(byte_size(Bytes), one_of([16, 4096]))) - 1,
    <<Front:At/binary, _, Back/binary>> = Bytes,
    iolist_to_binary([Front, one_of([[], rand:bytes(1), 69 + rand:uniform(52), rand:bytes(2)]), Back]).

is_data([Head | Tail]) -> is_data(Head) andalso is_data(Tail);
is_data(Tuple) when is_tuple(Tuple) -> is_data(tuple_to_list(Tuple));
is_data(Map) when is_map(Map) -> is_data(maps:to_list(Map));
is_data(Term) -> is_number(Term) orelse is_atom(Term) orelse is_binary(Term) orelse Term =:= [].

%% Each has about this many bytes. The benchmark times them.
shapes(Bytes) ->
    Copies = fun(Part) -> lists:duplicate(Bytes div (byte_size(term_to_binary(Part)) - 1), Part) end,
    [{"one binary", <<0:Bytes/unit:8>>},
     {"small binaries", Copies(<<"twenty bytes of text">>)},
     {"floats", Copies(0.5)},
     {"atoms", Copies(undefined)},
     {"large maps", Copies(maps:from_list([{<<Key:128>>, Key} || Key <- lists:seq(1, 16384)]))},
     {"tuples as keys", Copies(maps:from_list([{{<<Key:128>>, Key}, <<Key:128>>} || Key <- lists:seq(1, 16384)]))},
     {"maps as keys, 9 deep", Copies(lists:foldl(fun in_a_key/2, [], lists:seq(1, 9)))}].

in_a_key(_, Inner) ->
    maps:from_keys([Inner | [<<Key:128>> || Key <- lists:seq(1, 40)]], 1).

size_is_linear_to_ten_times_the_default(_) ->
    [begin
         Bytes = term_to_binary(Term),
         {{ok, Size}, {ok, Decoded}} =
             {barrel_quic_data:measure(Bytes, 11 * ?MIB), barrel_quic_data:decode(Bytes, 11 * ?MIB)},
         ?assert(Decoded =:= Term andalso 8 * erts_debug:flat_size(Decoded) =< Size
                 andalso Size =< 4 * byte_size(Bytes), Title)
     end || Times <- [1, 9], {Title, Term} <- shapes(Times * ?MIB)],
    Strings = term_to_binary(lists:duplicate(15, lists:duplicate(65535, $a))),
    ?assertMatch({error, {large_term, _}}, barrel_quic_data:decode(Strings, ?MIB)).

%% In OTP 25, each pair has one hash whatever the salt. So the bytes are made without making the map.
keys_that_no_salt_tells_apart_end_no_vm(_) ->
    Big = fun(Digits) -> lists:foldr(fun(Digit, Sum) -> Sum bsl 64 + Digit end, 0, Digits) end,
    Pairs = [[1, 15120060347611168485], [{Big([1, 2]), Big([3, 4, 5])}, {Big([1, 2, 3]), Big([4, 5])}]],
    Bare = fun(Term) -> <<131, Bytes/binary>> = term_to_binary(Term), Bytes end,
    Map = fun(Keys) -> [<<116, (length(Keys)):32>> | [[Key, 106] || Key <- Keys]] end,
    Maps = [Map(lists:map(Bare, Pair ++ lists:seq(2, Others + 1))) || Pair <- Pairs, Others <- [0, 31, 3000]],
    Outcomes = [barrel_quic_data:decode(iolist_to_binary([131, Term]), ?MIB)
                || Each <- Maps, Term <- [Each, [104, 1, Each], Map([Each, [106]])]],
    Replaced = [barrel_quic_data:decode(iolist_to_binary([131, 104, 2, 119, 3, "n o", Each]), ?MIB, binary)
                || Each <- Maps],
    Deep = barrel_quic_data:decode(term_to_binary(lists:foldl(fun in_a_key/2, [], lists:seq(1, 10))), ?MIB),
    case erlang:system_info(otp_release) of
        "25" -> [?assertMatch({error, {colliding_keys, _}}, Outcome) || Outcome <- [Deep | Outcomes ++ Replaced]];
        _ -> [?assertMatch({ok, _}, Outcome) || Outcome <- [Deep | Outcomes ++ Replaced]]
    end,
    ?assertMatch({error, {unknown_atom, _}},
                 barrel_quic_data:decode(<<131, 116, 2:32, 119, 3, "n o", 106, 106, 106>>, ?MIB)).

%% The VM says when a traced process runs on a dirty scheduler, whose number is 0.
large_terms_leave_the_schedulers_alone(_) ->
    Schedulers = fun(Size, Function) ->
        Bytes = term_to_binary(<<0:Size/unit:8>>),
        {Pid, Monitor} = spawn_monitor(fun() -> guests:wait(), {ok, _} = barrel_quic_data:Function(Bytes, ?MIB) end),
        erlang:trace(Pid, true, [running, scheduler_id]),
        Pid ! go,
        receive {'DOWN', Monitor, process, Pid, Reason} -> normal = Reason end,
        Delivered = erlang:trace_delivered(Pid),
        receive {trace_delivered, Pid, Delivered} -> ok end,
        {messages, Trace} = process_info(self(), messages),
        lists:member(0, [Scheduler || {trace, Of, in, {barrel_quic_nif, _, _}, Scheduler} <- Trace, Of =:= Pid])
    end,
    ?assertEqual([false, false, true, true],
                 [Schedulers(Size, Function) || Size <- [2000, 8200], Function <- [measure, decode]]).

%% Returns the encoding of an atom that no VM has, with any tag that suits its name, and that name in UTF-8.
unknown_atom() ->
    Latin1 = ["no such ", integer_to_list(rand:uniform(1 bsl 60)), some(one_of([3, 100]), fun() -> 16#e9 end)],
    {Tags, Encoding, Name} = one_of([{[100, 115], latin1, Latin1}, {[118, 119], utf8, Latin1},
                                     {[118], utf8, [Latin1, "日本"]}]),
    Text = unicode:characters_to_binary(Name, unicode, Encoding),
    Tag = one_of(Tags),
    {<<Tag, (byte_size(Text)):(16 - 8 * (Tag rem 2)), Text/binary>>, unicode:characters_to_binary(Name)}.

%% Encodes a term with an unknown atom in place of each binary that holds the atom's name.
encode_with_atoms(Term, Atoms) ->
    lists:foldl(fun({Atom, Name}, Bytes) ->
                    binary:replace(Bytes, <<109, (byte_size(Name)):32, Name/binary>>, Atom, [global])
                end, term_to_binary(Term), Atoms).

unknown_atoms_become_binaries_wherever_they_lie(_) ->
    Round = fun() ->
        [{_, First} | Others] = Atoms = [unknown_atom() | some(5, fun unknown_atom/0)],
        Wrap = fun({_, Name}, Inner) ->
            one_of([[Name, data(1), Inner], [Name | Inner], {Inner, data(2), Name}, #{Inner => Name, ok => data(0)},
                    (maps:from_keys(lists:seq(1, one_of([1, 40])), {}))#{Name => Inner}])
        end,
        Term = lists:foldl(Wrap, First, Others),
        Bytes = encode_with_atoms(Term, Atoms),
        ?assertMatch({error, {unknown_atom, _}}, barrel_quic_data:decode(Bytes, ?MIB, error)),
        {ok, Decoded} = barrel_quic_data:decode(Bytes, ?MIB, binary),
        ?assert(Decoded =:= Term, Term),
        {ok, Size} = barrel_quic_data:measure(Bytes, ?MIB, binary),
        ?assert(8 * erts_debug:flat_size(Decoded) =< Size, {Size, Term})
    end,
    Round(),
    Count = erlang:system_info(atom_count),
    [Round() || _ <- lists:seq(1, 1000)],
    ?assertEqual(Count, erlang:system_info(atom_count)).

keys_that_become_equal_are_a_fault(_) ->
    [{Atom, Name}, {_, Marker}] = [unknown_atom(), unknown_atom()],
    [begin
         Map = maps:from_keys([Key(Name), Key(Marker) | lists:seq(1, Others)], 1),
         Bytes = encode_with_atoms(Place(Map), [{Atom, Marker}]),
         ?assertEqual({error, {colliding_keys, 0}}, barrel_quic_data:decode(Bytes, ?MIB, binary), Map)
     end || Key <- [fun(K) -> K end, fun(K) -> {K} end, fun(K) -> #{K => [K]} end], Others <- [0, 30, 31, 3000],
            Place <- [fun(M) -> M end, fun(M) -> [M] end, fun(M) -> #{M => 1, 2 => 3} end]],
    Known = #{ok => 1, <<"ok">> => 2},
    ?assertEqual({ok, {Known, Name}},
                 barrel_quic_data:decode(encode_with_atoms({Known, Name}, [{Atom, Name}]), ?MIB, binary)).

replaced_atoms_count_towards_the_limits(_) ->
    List = fun(Name) -> <<131, 108, 250000:32, (binary:copy(<<119, 2, Name/binary>>, 250000))/binary, 106>> end,
    ?assertEqual({ok, lists:duplicate(250000, ok)}, barrel_quic_data:decode(List(<<"ok">>), ?MIB, binary)),
    ?assertEqual({ok, 16 * 250000}, barrel_quic_data:measure(List(<<"ok">>), ?MIB, binary)),
    [?assertMatch({error, {large_term, _}}, barrel_quic_data:Function(List(<<1, 2>>), ?MIB, binary))
     || Function <- [measure, decode]],
    ?assertEqual({ok, lists:duplicate(250000, <<1, 2>>)}, barrel_quic_data:decode(List(<<1, 2>>), 2 * ?MIB, binary)),
    ?assertEqual({error, {identifier, 7}},
                 barrel_quic_data:decode(<<131, 104, 2, 119, 2, 1, 2, 88>>, ?MIB, binary)).
