%% Terms that are data alone, to bytes and back. The rule is in native/data.
-module(barrel_quic_data).

-export([encode/2, measure/2, decode/2]).

-export_type([fault/0]).

%% The numbers are those of docs/protocol.md.
-type fault() :: {size, Limit :: pos_integer()} | {Fault :: pos_integer(), Offset :: non_neg_integer()}.

%% More than this could take a millisecond.
-define(LARGE, 8192).
%% There, the keys of maps are decoded and hashed beforehand.
-define(LARGE_ON_25, 2048).

%% What is sent is held to the same rule, so that its sender learns of a fault.
-spec encode(term(), pos_integer()) -> {ok, binary()} | {error, fault()}.
encode(Term, MaxSize) ->
    Bytes = term_to_binary(Term),
    case byte_size(Bytes) =< MaxSize andalso measure(Bytes, MaxSize) of
        {ok, _} -> {ok, Bytes};
        {error, _} = Error -> Error;
        false -> {error, {size, MaxSize}}
    end.

%% The most memory that `decode/2' would take.
-spec measure(binary(), pos_integer()) -> {ok, non_neg_integer()} | {error, fault()}.
measure(Bytes, MaxSize) when byte_size(Bytes) > ?LARGE -> barrel_quic_nif:check_large_data(Bytes, decoded(MaxSize));
measure(Bytes, MaxSize) -> barrel_quic_nif:check_data(Bytes, decoded(MaxSize)).

-spec decode(binary(), pos_integer()) -> {ok, term()} | {error, fault()}.
decode(Bytes, MaxSize) ->
    case erlang:system_info(otp_release) =:= "25" of
        true when byte_size(Bytes) > ?LARGE_ON_25 -> barrel_quic_nif:decode_large_data(Bytes, decoded(MaxSize), true);
        false when byte_size(Bytes) > ?LARGE -> barrel_quic_nif:decode_large_data(Bytes, decoded(MaxSize), false);
        IsOtp25 -> barrel_quic_nif:decode_data(Bytes, decoded(MaxSize), IsOtp25)
    end.

%% A list of small integers grows eightfold. A string grows more, and has 64 KiB at most.
decoded(MaxSize) ->
    min(max(8 * MaxSize, 16 * min(MaxSize, 1 bsl 16)), 48 bsl 20).
