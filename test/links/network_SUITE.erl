%% Bad networks. In each case the link that was there at the start must be there at the end.
-module(network_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [on/2, on/4, ping/2, peer/2, eventually/1, stays_up/3]).

suite() -> [{timetrap, {minutes, 3}}].

all() -> [{group, native}, {group, portable}].

%% The NAT's case has half a second to spare, so nothing runs beside it.
groups() ->
    Both = [loss_reordering_and_repeats_lose_nothing, a_path_that_shrinks_in_mid_transfer_goes_on],
    Native = [a_blackout_loses_nothing, a_path_mtu_of_1280_carries_traffic, a_refusal_gets_past_a_full_window,
              a_closed_port_fails_at_once_and_a_silent_one_in_time, a_device_without_offload_carries_traffic,
              small_buffers_work_and_are_named],
    [{native, [], [{native_at_once, [parallel], Both ++ Native}, a_link_follows_a_dialler_behind_a_nat]},
     {portable, [], [{portable_at_once, [parallel], Both}, a_link_follows_a_dialler_behind_a_nat]}].

init_per_group(Group, Config) when Group =:= native; Group =:= portable -> [{portable, Group =:= portable} | Config];
init_per_group(_, Config) -> Config.
end_per_group(_, _) -> ok.

linked_over(Habits, Config) ->
    {_, [A, B]} = harness:cluster(2, #{options => #{portable_io => proplists:get_value(portable, Config)}}),
    Path = bad_path:between(A, B, Habits),
    ?assertEqual(pong, ping(A, B)),
    {A, B, Path}.

%% Two senders each way, with about 1.5 MB each.
exchange(A, B) ->
    Sizes = lists:append(lists:duplicate(10, [0, 100, 1500, 9000, 140000])),
    ?assertEqual(4 * length(Sizes), on(A, traffic, exchange, [B, 2, Sizes])).

%% Changes the path while messages flow both ways, and has them flow on until `Until' returns.
in_mid_transfer(A, B, Change, Until) ->
    Case = self(),
    Flow = fun Loop() -> exchange(A, B), receive stop -> Case ! {self(), stopped} after 0 -> Loop() end end,
    #{bytes_sent := Before} = peer(A, B),
    Pid = spawn_link(Flow),
    eventually(fun() -> maps:get(bytes_sent, peer(A, B)) > Before + 200000 end),
    Until(Change()),
    Pid ! stop,
    receive {Pid, stopped} -> ok end.

loss_reordering_and_repeats_lose_nothing(Config) ->
    {A, B, Path} = linked_over(#{lose => 0.05, delay => 0.05, repeat => 0.05, largest => 1472}, Config),
    stays_up(A, B, fun() -> exchange(A, B) end),
    ?assertMatch(#{lose := L, delay := D, repeat := R} when L > 100 andalso D > 100 andalso R > 100,
                 bad_path:counts(Path)).

a_blackout_loses_nothing(Config) ->
    {A, B, Path} = linked_over(#{largest => 1472}, Config),
    stays_up(A, B, fun() ->
        in_mid_transfer(A, B, fun() -> bad_path:set(Path, #{lose => 1}) end,
                        fun(ok) -> timer:sleep(5000), bad_path:set(Path, #{lose => 0}) end)
    end),
    ?assertMatch(#{lose := _}, bad_path:counts(Path)).

%% Nothing comes back, so the window stays full. A reset or a closed port could give no reason.
a_refusal_gets_past_a_full_window(Config) ->
    {A, B, Path} = linked_over(#{largest => 1472}, Config),
    ok = on(A, barrel_quic, set_trust_mode, [strict]),
    OsPid = on(B, os, getpid, []),
    harness:signal("STOP", OsPid),
    on(A, fun() ->
        Sender = spawn(erlang, send, [{nobody, B}, <<0:(16 bsl 20)/unit:8>>]),
        eventually(fun() -> process_info(Sender, status) =:= {status, suspended} end),
        ok = barrel_quic:unpin(B),
        eventually(fun() -> nodes() =:= [] end)
    end),
    bad_path:counts(Path),
    harness:signal("CONT", OsPid),
    harness:refused(B, A, untrusted_key, peer).

%% 1,232 is what is left of 1,280 under IPv6.
a_path_mtu_of_1280_carries_traffic(Config) ->
    {A, B, _} = linked_over(#{largest => 1232}, Config),
    stays_up(A, B, fun() -> exchange(A, B) end),
    ?assert(maps:get(mtu, peer(A, B)) =< 1232).

a_path_that_shrinks_in_mid_transfer_goes_on(Config) ->
    {A, B, Path} = linked_over(#{}, Config),
    Mtus = fun() -> [maps:get(mtu, peer(From, To)) || {From, To} <- [{A, B}, {B, A}]] end,
    eventually(fun() -> lists:min(Mtus()) > 1400 end),
    stays_up(A, B, fun() ->
        in_mid_transfer(A, B, fun() -> bad_path:set(Path, #{largest => 1232}) end,
                        fun(ok) -> eventually(fun() -> lists:max(Mtus()) =< 1232 end) end),
        exchange(A, B)
    end).

a_link_follows_a_dialler_behind_a_nat(Config) ->
    {A, B, Path} = linked_over(#{largest => 1472}, Config),
    Follows = fun(Address) -> eventually(fun() -> #{address := Address} = peer(B, A) end) end,
    stays_up(A, B, fun() ->
        [in_mid_transfer(A, B, fun() -> bad_path:rebind(Path, Ip) end, Follows)
         || Ip <- [{127, 0, 0, 1}, {127, 0, 0, 2}]],
        %% On an idle link, the node speaks first, and meets a closed port.
        Address = bad_path:rebind(Path, {127, 0, 0, 3}),
        ?assertEqual(A, on(B, erpc, call, [A, erlang, node, []])),
        Follows(Address)
    end).

%% The reasons tell the two apart: a dial that had waited for its time would be `unreachable'.
a_closed_port_fails_at_once_and_a_silent_one_in_time(_) ->
    {_, [A, B]} = harness:cluster(2, #{args => ["-kernel", "net_setuptime", "1"],
                                       options => #{auth_handshake_timeout => 600000}}),
    harness:point(A, B, harness:free_port()),
    ct:log("closed port: ~p", [{_, pang} = on(A, timer, tc, [net_adm, ping, [B]])]),
    harness:refused(A, B, connection_refused, local),
    bad_path:between(A, B, #{lose => 1}),
    ct:log("silent port: ~p", [{_, pang} = on(A, timer, tc, [net_adm, ping, [B]])]),
    harness:refused(A, B, unreachable, local).

on_poor_network(Env) ->
    element(2, harness:cluster(2, #{env => [{"LD_PRELOAD", harness:tool("poor_network.so")} | Env]})).

a_device_without_offload_carries_traffic(Config) ->
    Witness = filename:join(harness:scratch(Config), "rejected"),
    [A, B] = on_poor_network([{"NO_OFFLOAD", Witness}]),
    bad_path:between(A, B, #{largest => 1472}),
    ?assertEqual(pong, ping(A, B)),
    stays_up(A, B, fun() -> exchange(A, B) end),
    ?assert(filelib:is_file(Witness)).

small_buffers_work_and_are_named(_) ->
    [A, B] = on_poor_network([{"BUFFER_LIMIT", "212992"}]),
    ?assertEqual(pong, ping(A, B)),
    stays_up(A, B, fun() -> ?assertEqual(200, on(A, traffic, exchange, [B, 1, lists:duplicate(100, 1 bsl 20)])) end),
    ?assertMatch(#{loss := Loss} when Loss < 0.05, peer(A, B)),
    Screen = harness:status(A),
    ?assertNotEqual(nomatch,
                    string:find(Screen, "recbuf is only 208 KiB; for full speed: sysctl -w net.core.rmem_max=")).
