%% Draws groups of bars as SVG, in two columns. Each group has its own scale, from zero.
-module(bench_plot).

-export([svg/1]).

-define(WIDTH, 400).
-define(HEIGHT, 92).
-define(LONGEST_BAR, 240).

svg(Groups) ->
    Rows = (length(Groups) + 1) div 2,
    [io_lib:format("<svg xmlns='http://www.w3.org/2000/svg' width='~b' height='~b' font-family='sans-serif' "
                   "font-size='12'>~n<rect width='100%' height='100%' fill='white'/>~n",
                   [2 * ?WIDTH, Rows * ?HEIGHT + 10]),
     [group(10 + N div Rows * ?WIDTH, 20 + N rem Rows * ?HEIGHT, Group) || {N, Group} <- lists:enumerate(0, Groups)],
     "</svg>\n"].

group(X, Y, {Title, Bars}) ->
    Most = lists:max([1.0e-9 | [Value || {_, Value, _} <- Bars]]),
    [io_lib:format("<text x='~b' y='~b' font-weight='bold'>~s</text>~n", [X, Y, Title])
     | [bar(X, Y + 18 * N, Carrier, max(1, round(Value / Most * ?LONGEST_BAR)), Label)
        || {N, {Carrier, Value, Label}} <- lists:enumerate(Bars)]].

bar(X, Y, Carrier, Length, Label) ->
    Colour = maps:get(Carrier, #{inet_tcp => "#bbb", inet_tls => "#777", barrel_quic => "#1f6fc5"}),
    io_lib:format("<text x='~b' y='~b'>~s</text><rect x='~b' y='~b' width='~b' height='14' fill='~s'/>"
                  "<text x='~b' y='~b'>~s</text>~n",
                  [X, Y, Carrier, X + 75, Y - 11, Length, Colour, X + 80 + Length, Y, Label]).
