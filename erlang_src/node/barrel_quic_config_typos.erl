%% Finds the settings that were meant for barrel_quic, and that it would never see. Without this, a
%% slip in `auth_trust_mode' would leave a node in `tofu' without a word.
-module(barrel_quic_config_typos).

-export([check/1, variable/1]).

-define(PREFIX, "BARREL_QUIC_").

-spec check(Options :: [atom()]) -> ok | barrel_quic_nif:error().
check(Options) ->
    Faults = [Fault || Flag <- init:get_arguments(), Fault <- in_flag(Flag, Options)]
        ++ [Fault || {?PREFIX ++ _ = Variable, _} <- os:env(), Fault <- in_variable(Variable, Options)],
    case Faults of
        [] -> ok;
        [Fault | _] -> barrel_quic_error:new(bad_option, "~ts", [Fault])
    end.

%% The environment variable of an option.
-spec variable(atom()) -> string().
variable(Option) ->
    ?PREFIX ++ string:uppercase(atom_to_list(Option)).

in_flag({barrel_quic, Words}, Options) ->
    in_pairs(Words, Options);
in_flag({Flag, _}, _Options) ->
    [["-", atom_to_list(Flag), " is spelt -barrel_quic"] || letters(atom_to_list(Flag)) =:= "barrelquic"].

in_pairs([], _Options) ->
    [];
in_pairs([Key], Options) ->
    [["-barrel_quic ", shown(Key, Options), " has no value; write the option, a space and its value"]];
in_pairs([Key, Value | Rest], Options) ->
    [["the value of -barrel_quic ", shown(Key, Options), " is not an Erlang term; quote text as '\"text\"'"]
     || barrel_quic_args:term(Value) =:= error] ++ in_pairs(Rest, Options).

%% Any other word may be a secret.
shown(Word, Options) ->
    [Key | _] = string:split(Word, "="),
    hd([Key || Option <- Options, atom_to_list(Option) =:= Key] ++ ["..."]).

%% Others use the prefix too, as Kubernetes does for a service named barrel-quic. So only a near miss
%% counts, and not for the two options that are everyday words.
in_variable(?PREFIX ++ Name = Variable, Options) ->
    [[Variable, " is not an option of barrel_quic; did you mean ", variable(Option), "?"]
     || not lists:member(Variable, lists:map(fun variable/1, Options)),
        Option <- Options -- [auth_enabled, nodes], is_near(stem(Name), stem(atom_to_list(Option)))].

is_near(A, B) ->
    length(A -- B) + length(B -- A) =< 2.

stem(Name) ->
    case letters(Name) of
        "auth" ++ Stem -> Stem;
        Stem -> Stem
    end.

letters(Name) ->
    [Letter || Letter <- string:lowercase(Name), Letter >= $a, Letter =< $z].
