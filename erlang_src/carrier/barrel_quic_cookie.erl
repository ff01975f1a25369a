%% Answers the handshake's request for the cookie that this node holds for a peer.
-module(barrel_quic_cookie).

-export([give/2]).

-spec give(integer(), binary()) -> ok.
give(Number, Name) ->
    %% Nothing may be raised from here: a crash report would show the cookie.
    try
        Cookie = lookup(Name),
        %% As distribution stops, `auth' goes after `net_kernel', and then answers `nocookie' to all.
        true = is_pid(whereis(net_kernel)),
        barrel_quic_nif:give_cookie(Number, atom_to_binary(Cookie))
    catch
        _:_ -> barrel_quic_nif:give_cookie(Number, nil)
    end.

%% The peer has not proved the cookie yet, so its name must not become an atom. A name that has a
%% cookie of its own is an atom already.
lookup(Name) ->
    case barrel_quic_args:existing_node(Name) of
        undefined -> auth:get_cookie();
        Node -> auth:get_cookie(Node)
    end.
