%% Bodies that are not data alone, each with its fault in docs/protocol.md.
-module(bad_terms).

-export([all/0, at_the_limits/0, new_name/0, new_atom/0]).

%% {What, Fault, Body}. The atoms in them are new each time, so a decoder that sees one leaves a trace.
all() ->
    Pid = [88, new_atom(), <<1:32, 0:32, 1:32>>],
    Terms =
        [{export, 'fun', bare(fun os:cmd/1)},
         {export_of_new_atoms, 'fun', [113, new_atom(), new_atom(), 97, 0]},
         {closure, 'fun', bare(fun() -> Pid end)},
         {pid, identifier, Pid},
         {old_pid, identifier, [103, new_atom(), <<1:32, 0:32, 1>>]},
         {port, identifier, [89, new_atom(), <<1:32, 1:32>>]},
         {wide_port, identifier, [120, new_atom(), <<1:64, 1:32>>]},
         {reference, identifier, [90, <<3:16>>, new_atom(), <<1:32, 1:96>>]},
         {bitstring, other_tag, bare(<<1:3>>)},
         {atom_cache_reference, other_tag, [82, 0]},
         {float_as_text, other_tag, tl(binary_to_list(term_to_binary(1.5, [{minor_version, 0}])))},
         {large_integer, large_integer, bare(1 bsl (8 * 1024))},
         {many_keys, many_keys, bare(map(16385))}]
        ++ [{{atom, Tag}, unknown_atom, new_atom(Tag, Bits)}
            || {Tag, Bits} <- [{100, 16}, {115, 8}, {118, 16}, {119, 8}]],
    [{What, Fault, iolist_to_binary([131, Term])}
     || {What, Fault, Term} <- Terms ++ hidden(Pid) ++ deep() ++ lying()] ++ whole_bodies().

hidden(Pid) ->
    [{in_a_tail, identifier, [108, <<1:32>>, 97, 1, Pid]},
     {in_a_key, 'fun', [116, <<1:32>>, bare(fun os:cmd/1), 106]},
     {in_a_value, unknown_atom, [116, <<1:32>>, 106, new_atom()]}].

deep() ->
    [{deep_tuples, too_deep, bare(nest(129))},
     {very_deep_tuples, too_deep, [binary:copy(<<104, 1>>, 100000), 106]},
     {deep_lists, too_deep, [binary:copy(<<108, 1:32>>, 10000), binary:copy(<<106>>, 10001)]},
     {deep_maps, too_deep, [binary:copy(<<116, 1:32, 106>>, 10000), 106]}].

lying() ->
    [{What, not_one_term, Term}
     || {What, Term} <- [{long_binary, <<109, -1:32, 0>>}, {short_binary, <<109, 1:32, 0, 0>>},
                         {long_list, <<108, -1:32, 106>>}, {long_tuple, <<105, -1:32, 106>>},
                         {short_tuple, <<104, 1, 106, 106>>}, {long_string, <<107, -1:16, 0>>},
                         {long_map, <<116, 2:32, 106, 106>>}, {long_atom, <<119, 200, "ok">>},
                         {long_integer, <<110, 200, 0, 1>>}, {infinity, <<70, 16#7ff:12, 0:52>>},
                         {key_twice, <<116, 2:32, 97, 1, 106, 97, 1, 106>>}]].

whole_bodies() ->
    [{compressed, compressed, term_to_binary(<<0:(16 bsl 20)/unit:8>>, [compressed])},
     {no_term, not_one_term, <<131>>},
     {no_version, not_one_term, <<97, 1>>}].

%% The largest of each kind that is still data.
at_the_limits() ->
    [nest(128), (1 bsl (8 * 1024)) - 1, map(16384)].

new_name() -> <<"new_", (binary:encode_hex(crypto:strong_rand_bytes(8)))/binary>>.

new_atom() -> new_atom(119, 8).

new_atom(Tag, Bits) ->
    Name = new_name(),
    <<Tag, (byte_size(Name)):Bits, Name/binary>>.

nest(Depth) -> lists:foldl(fun(_, Inner) -> {Inner} end, 1, lists:seq(1, Depth)).
map(Keys) -> maps:from_keys(lists:seq(1, Keys), 0).

bare(Term) ->
    <<131, Bytes/binary>> = term_to_binary(Term),
    Bytes.
