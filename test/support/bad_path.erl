%% A UDP relay on loopback, from one dialler to one node, that mistreats what it carries. It ends
%% with the process that starts it.
-module(bad_path).

-export([acceptor/0, between/3, between/4, to/2, set/2, rebind/2, retarget/2, counts/1]).

-define(LOOPBACK, {127, 0, 0, 1}).

%% Returns the spec of a node whose port is free in both UDP and TCP, so that diallers try lifelines at the relay.
%% A UDP port that the kernel chooses may be in use in TCP. The node then tells diallers of another TCP port, and
%% their lifelines bypass the relay.
acceptor() -> #{options => #{listen_port => harness:free_port()}}.

%% Habits are the shares of datagrams to `lose', `delay' and `repeat', the `largest' that passes, and
%% a `latency' in milliseconds each way. With `originals => lost', only what comes a second time passes.
%% With `homeward => lost', nothing reaches the dialler. With `onward => halved', every other datagram from the
%% dialler is lost.
between(Dialler, Acceptor, Habits) ->
    between(Dialler, Acceptor, Habits, harness:free_port()).

%% The dialler tries its lifeline at the same number in TCP, where the relay does not listen.
between(Dialler, Acceptor, Habits, Number) ->
    {Path, Port} = start(Acceptor, Habits, Number),
    harness:point(Dialler, Acceptor, Port),
    Path.

%% For a dialler that is no node. Gives the path, and the port to dial.
to(Acceptor, Habits) ->
    start(Acceptor, Habits, 0).

start(Acceptor, Habits, Number) ->
    {Owner, Target} = {self(), {?LOOPBACK, harness:port(Acceptor)}},
    Path = spawn_link(fun() ->
        monitor(process, Owner),
        rand:seed(exsss, 1),
        Front = open(?LOOPBACK, Number),
        Owner ! {self(), inet:port(Front)},
        loop(#{front => Front, back => open(?LOOPBACK), target => Target, dialler => none, counts => #{},
               habits => maps:merge(#{lose => 0, delay => 0, repeat => 0, largest => 65535, latency => 0}, Habits)})
    end),
    receive {Path, {ok, Port}} -> {Path, Port} end.

set(Path, Habits) -> ask(Path, {set, Habits}).

%% As a NAT that has forgotten its mapping. Gives the dialler's new address, as the node sees it.
rebind(Path, Ip) -> ask(Path, {rebind, Ip}).

%% As a balancer that moves the flow to another port on loopback.
retarget(Path, Port) -> ask(Path, {retarget, Port}).

%% How many datagrams each habit has touched.
counts(Path) -> ask(Path, counts).

ask(Path, Request) ->
    Path ! {self(), Request},
    receive {Path, Answer} -> Answer end.

open(Ip) ->
    open(Ip, 0).

open(Ip, Port) ->
    {ok, Socket} = gen_udp:open(Port, [binary, {ip, Ip}, {recbuf, 4 bsl 20}, {sndbuf, 4 bsl 20}, {buffer, 65535}]),
    Socket.

loop(#{front := Front, back := Back, habits := Habits} = State) ->
    receive
        {udp, Front, Ip, Port, Data} -> loop(travel(onward, Data, State#{dialler := {Ip, Port}}));
        {udp, _Back, _, _, Data} -> loop(travel(homeward, Data, State));
        {arrived, Way, Data} -> loop(mistreat(Way, Data, State));
        {late, Way, Data} -> loop(pass(Way, Data, State));
        {From, {set, More}} ->
            From ! {self(), ok},
            loop(State#{habits := maps:merge(Habits, More)});
        {From, {rebind, Ip}} ->
            New = open(Ip),
            ok = gen_udp:close(Back),
            From ! {self(), element(2, inet:sockname(New))},
            loop(State#{back := New});
        {From, {retarget, Port}} ->
            From ! {self(), ok},
            loop(State#{target := {?LOOPBACK, Port}});
        {From, counts} ->
            From ! {self(), maps:get(counts, State)},
            loop(State);
        {udp_error, _, _} -> loop(State);
        {'DOWN', _, process, _, _} -> ok
    end.

travel(Way, Data, #{habits := #{latency := 0}} = State) ->
    mistreat(Way, Data, State);
travel(Way, Data, #{habits := #{latency := Latency}} = State) ->
    erlang:send_after(Latency, self(), {arrived, Way, Data}),
    State.

mistreat(homeward, _Data, #{habits := #{homeward := lost}} = State) ->
    count(homeward, State);
mistreat(onward, Data, #{habits := #{onward := halved}, counts := Counts} = State) ->
    case maps:get(onward, Counts, 0) rem 2 of
        0 -> count(onward, State);
        1 -> count(onward, pass(onward, Data, State))
    end;
mistreat(_Way, Data, #{habits := #{originals := lost}} = State) when not is_map_key({seen, Data}, State) ->
    count(originals, State#{{seen, Data} => true});
mistreat(Way, Data, #{habits := #{lose := Lose, delay := Delay, repeat := Repeat, largest := Largest}} = State) ->
    Draw = rand:uniform(),
    if
        byte_size(Data) > Largest -> count(largest, State);
        Draw < Lose -> count(lose, State);
        Draw < Lose + Delay ->
            erlang:send_after(rand:uniform(5), self(), {late, Way, Data}),
            count(delay, State);
        Draw < Lose + Delay + Repeat -> count(repeat, pass(Way, Data, pass(Way, Data, State)));
        true -> pass(Way, Data, State)
    end.

pass(onward, Data, #{back := Back, target := Target} = State) -> gen_udp:send(Back, Target, Data), State;
pass(homeward, Data, #{front := Front, dialler := Dialler} = State) -> gen_udp:send(Front, Dialler, Data), State.

count(Habit, #{counts := Counts} = State) ->
    State#{counts := maps:update_with(Habit, fun(Count) -> Count + 1 end, 1, Counts)}.
