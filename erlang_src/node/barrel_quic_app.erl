%% The application has no work of its own: the carrier runs under the kernel, and long before it.
%% Starting it only makes sure that a release which asked for barrel_quic has not been given
%% cleartext, as OTP 25 does without a word when `-proto_dist' is there twice.
-module(barrel_quic_app).
-behaviour(application).
-behaviour(supervisor).

-export([start/2, stop/1, init/1]).

-spec start(application:start_type(), []) -> {ok, pid()} | {error, term()}.
start(_Type, []) ->
    Asked = [Carriers || {ok, Flags} <- [init:get_argument(proto_dist)], Carriers <- Flags],
    case lists:member("barrel_quic", lists:append(Asked)) andalso is_alive() andalso not barrel_quic_nif:is_running() of
        true ->
            barrel_quic_error:new(not_running, "distribution runs without barrel_quic, in cleartext; "
                                               "give -proto_dist once, with barrel_quic last", []);
        false ->
            {ok, _} = supervisor:start_link(?MODULE, [])
    end.

-spec stop(term()) -> ok.
stop(_State) ->
    ok.

-spec init([]) -> {ok, {supervisor:sup_flags(), []}}.
init([]) ->
    {ok, {#{}, []}}.
