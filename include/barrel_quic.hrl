-ifndef(BARREL_QUIC_HRL).
-define(BARREL_QUIC_HRL, true).

%% A pin, as barrel_p2p_dist_keys:list_trusted/0 gives it. Times are in milliseconds since the epoch.
-record(peer_key, {
    node :: node(),
    %% The raw SHA-256 of the key.
    fingerprint :: binary(),
    public_key :: binary(),
    added_at :: integer(),
    %% The present time if the node is connected, else added_at.
    last_seen :: integer(),
    %% A pin file does not say how it came about, and all count the same.
    trust_level = permanent :: permanent
}).

-endif.
