%% The second run of the suites for links, trust and guests, in which every VM has `transport tcp'.
%% scripts/run-suites.sh sets that option, and installs this module as a Common Test hook, which takes out the cases
%% that are about UDP. The script then fails a suite unless its nodes have had links, and all of them over TCP.
-module(over_tcp).

-export([is_on/0, record_links/0]).
-export([init/2, post_all/3, post_groups/2]).

%% Each entry is {Suite, Reason, Cases}. The Makefile names the suites that are left out as a whole.
left_out() ->
    [{causes_SUITE, "a stateless reset comes only over UDP", [a_restarted_peer_resets_the_link]},
     {endings_SUITE, "a node with `lifeline false' has no TCP port",
      [a_killed_peer_without_a_lifeline_goes_down_and_rejoins, a_peer_that_is_back_on_its_port_resets_the_old_link,
       a_killed_peer_without_lifelines_is_down_everywhere_first]},
     {gaps_SUITE, "a UDP relay makes the gaps",
      [a_dist_link_with_too_many_gaps_is_refused, a_guest_link_with_too_many_gaps_is_refused,
       a_paused_body_with_too_many_gaps_is_refused, a_stranger_with_too_many_gaps_is_refused]},
     {hosts_SUITE, "the firewall drops TCP", [a_link_lives_by_icmp_where_tcp_is_filtered]},
     {hosts_SUITE, "a TCP connection cannot move to another address", [a_link_follows_its_diallers_own_new_address]},
     {hosts_SUITE, "the offload is UDP's", [offload_outlives_an_interface_that_was_down]},
     {hosts_SUITE, "the dialler has `transport udp', and reports why UDP fails",
      [each_pang_names_what_the_network_has_said, a_guest_link_reports_an_interface_that_has_shrunk]},
     {paths_SUITE, "a UDP relay is the path, or the datagram is UDP's",
      [a_guest_moves_on_to_the_replica_that_gets_its_flow, a_denial_is_shorter_than_its_query,
       a_long_path_gets_more_time_than_the_handshake_timeout]},
     {warnings_SUITE, "the other carrier has the TCP port", [a_hub_with_a_second_carrier_is_warned]},
     {greedy_SUITE, "a UDP relay makes the gaps", [gaps_are_bounded]},
     {streams_SUITE, "a UDP relay loses the packets", [streams_survive_a_path_that_loses]}].

is_on() ->
    os:getenv("TRANSPORT") =:= "tcp".

%% Runs on a node. It appends the transport of each new dist link and guest link to the file that the script reads.
record_links() ->
    Caller = self(),
    spawn(fun() -> Caller ! {subscribed, barrel_quic:subscribe()}, record(os:getenv("TRANSPORT_LOG")) end),
    receive {subscribed, Outcome} -> ok = Outcome end.

record(File) ->
    receive
        {barrel_quic, Event, #{transport := Transport}} when Event =:= link_up; Event =:= guest_up ->
            ok = file:write_file(File, io_lib:format("~s ~s on ~s~n", [Transport, Event, node()]), [append, raw]);
        {barrel_quic, _Event, _Info} ->
            ok
    end,
    record(File).

%%% The hook

init(_Id, _Options) ->
    {ok, none}.

post_all(Suite, All, _Groups) ->
    [] = [{no_such_case, Case} || Case <- cases_left_out(Suite), not erlang:function_exported(Suite, Case, 1)],
    without(cases_left_out(Suite), All).

post_groups(Suite, Groups) ->
    without(cases_left_out(Suite), Groups).

cases_left_out(Suite) ->
    [Case || {Listed, _Reason, Cases} <- left_out(), Listed =:= Suite, Case <- Cases].

without(Cases, Tests) ->
    [case Test of
         {Group, Properties, Members} when Group =/= group -> {Group, Properties, without(Cases, Members)};
         _ -> Test
     end || Test <- Tests, not lists:member(Test, Cases)].
