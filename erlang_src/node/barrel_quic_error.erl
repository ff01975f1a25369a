%% Errors, as `{error, {Kind, Sentence}}': an atom for programs, and a binary for people.
-module(barrel_quic_error).

-export([new/3, then/2, format/1]).

-spec new(atom(), io:format(), [term()]) -> barrel_quic_nif:error().
new(Kind, Format, Arguments) ->
    {error, {Kind, unicode:characters_to_binary(io_lib:format(Format, Arguments))}}.

%% Goes on with the value of a step that succeeded.
-spec then(ok | {ok, Value} | {error, Reason}, fun((Value | ok) -> Result)) -> Result | {error, Reason}.
then(ok, Next) -> Next(ok);
then({ok, Value}, Next) -> Next(Value);
then({error, _} = Error, _Next) -> Error.

-spec format(term()) -> string().
format({error, Reason}) ->
    format(Reason);
format({Kind, Sentence}) when is_atom(Kind), is_binary(Sentence) ->
    case unicode:characters_to_list(Sentence) of
        Text when is_list(Text) -> Text;
        _ -> binary_to_list(Sentence)
    end;
format(#{reason := Reason}) when is_atom(Reason) ->
    format(Reason);
format(Reason) ->
    case is_atom(Reason) andalso barrel_quic_nif:advice(atom_to_binary(Reason)) of
        Advice when is_binary(Advice) -> unicode:characters_to_list(Advice);
        _ -> lists:flatten(io_lib:format("unknown error: ~tP", [Reason, 20]))
    end.
