%% The record of access under Elixir's default logger, which shows every level.
-module(elixir_log_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

suite() -> [{timetrap, {minutes, 3}}].

all() -> [a_colleague_shows_and_the_own_tool_floods_nothing].

a_colleague_shows_and_the_own_tool_floods_nothing(Config) ->
    OfOwnTool = default_log:check(Config, fun(Args, Function, Argument, Options) ->
        Call = lists:concat([":default_log.", Function, "(\"", Argument, "\")"]),
        harness:run("elixir", ["--erl", lists:flatten(lists:join(" ", Args)), "-e", Call], Options)
    end),
    ?assertMatch([_Admission, _End], OfOwnTool).
