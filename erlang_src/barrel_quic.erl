%% The public API for operators. Most functions here only pass their arguments on to the module that does the work.
-module(barrel_quic).

-include("barrel_quic_doc.hrl").

?MODULEDOC("Functions to inspect a node, pin its peers, rotate its keys and diagnose its links. They work on a "
           "running node, and also before distribution has started.\n\n"
           "A key argument may be 32 raw bytes, text (hex, base64, an OpenSSH line or PEM) or `{file, Path}`. "
           "For bad input, a function returns `{error, Reason}`, and `format_error/1` turns the reason into a "
           "sentence. A call that returns `ok` but may not have done what you meant logs a warning. Times are "
           "in milliseconds since the Unix epoch.").

-export([identity/0, rotate_identity/0, rotate_identity/1, retire_old_keys/0, delete_identity/0, rotate_cert/0]).
-export([pin/2, repin/2, unpin/1, shut_out/1, pins/0, set_trust_mode/1, trust_mode/0, reload/0]).
-export([peers/0, status/0, last_error/1, shared_secret/2, format_error/1]).
-export([revoke/1, revocations/0, rotate_ca/1, nodes_with/1, sign/1, verify/1, verify/2]).
-export([add_address/2, remove_address/1, connect/1, connect/2, discovered/0, subscribe/0, unsubscribe/0]).
-export([grant/2, ungrant/1, grants/0, guests/0, metrics/0, metrics/1]).

-export_type([discovered/0, error/0, event/0, grant/0, guest/0, identity/0, key/0, mode/0, outlook/0, peer/0,
              pin/0, place/0, refusal/0]).

-import(barrel_quic_node, [change/1, in_scope/1]).

-type error() :: {error, {Kind :: atom(), Sentence :: binary()}}.
-type key() :: binary() | string() | {file, file:name_all()}.
-type mode() :: tofu | strict | ca.
%% A revocation or an endorsement that the CA has signed.
-type statement() :: binary() | string() | {file, file:name_all()}.
-type event() :: link_up | link_down | guest_up | guest_down | refused | peer_discovered | peer_lost.
%% A host and port at which a node listens. The host may be a name, which is resolved when the node is dialled.
%% An IPv6 link-local address is given as text, with its interface: "fe80::2%eth0".
-type place() :: {Host :: string() | binary() | atom() | inet:ip_address(), inet:port_number()}.
%% A map with a link-local `address' also has `scope', which is the name of the interface.
-type address() :: {inet:ip_address(), inet:port_number()}.

-type identity() :: #{name := node(), public_key := binary(), fingerprint := binary(),
                      node_id := binary(), text := binary(), created_at := integer(),
                      old_keys := [map()], atom() => term()}.
-type pin() :: #{node := node(), added_at := integer(), public_key => binary(), fingerprint => binary(),
                 node_id => binary(), text => binary(), error => {atom(), binary()}}.
-type peer() :: #{node := node(), key := binary() | undefined, fingerprint := binary() | undefined,
                  keys := [binary()],
                  method := key | cookie, direction := incoming | outgoing, address := address(),
                  version := pos_integer(), rtt_us := non_neg_integer(), mtu := pos_integer(),
                  copied_packets := non_neg_integer(), copied_bytes := non_neg_integer(),
                  loss := float(), metadata := #{binary() => binary()}, expires_at := integer() | undefined,
                  lifeline := boolean(), transport := udp | tcp, rule => atom(), scope => binary(), atom() => term()}.
-type grant() :: #{file := binary(), added_at := integer(), names => [atom()], public_key => binary(),
                   fingerprint => binary(), node_id => binary(), text => binary(), error => {atom(), binary()}}.
-type guest() :: #{key := binary(), node_id := binary(), metadata := #{binary() => binary()}, member := boolean(),
                   link := pos_integer(), keys := [binary()], granted := [binary()],
                   expires_at := integer() | undefined, transport := udp | tcp,
                   rule => dialled | role | member | grant, name => binary() | undefined,
                   direction := incoming | outgoing, address := address(), scope => binary(), atom() => term()}.
%% One node's answer to `shut_out/1': whether the unpinned peer can still be admitted there, and why.
-type outlook() :: #{can_get_in := boolean() | unknown, reason := atom(), detail := binary()}.
-type revocation() :: #{public_key := binary(), fingerprint := binary(), node_id := binary(), text := binary(),
                        ca := binary(), revoked_at := integer()}.
-type discovered() :: #{name := binary(), public_key := binary(), fingerprint := binary(), node_id := binary(),
                        text := binary(), address := address(), addresses := [address()], hidden := boolean(),
                        trust := pinned | certified | unknown | refused}.
-type refusal() :: #{reason := atom(), time := integer(), address := address() | undefined,
                     refused_by := local | peer, direction := incoming | outgoing,
                     name := binary() | undefined, detail := binary(), advice := binary(), guest => boolean(),
                     scope => binary()}.

?DOC("Returns this node's public identity, and creates one if the node has none yet. The `text` field is the "
     "key in the form that you can paste into `pin/2` on a peer.").
-spec identity() -> identity() | error().
identity() ->
    case in_scope(fun barrel_quic_nif:identity/1) of
        {ok, Identity} -> Identity#{name => node()};
        {error, _} = Error -> Error
    end.

?DOC("Replaces this node's identity with a new key pair, and stops using the old key at once.").
-spec rotate_identity() -> {ok, identity()} | error().
rotate_identity() ->
    rotate_identity(#{}).

?DOC("Replaces this node's identity with a new key pair. The old pair is first copied to the folder that the "
     "result's `backup` field names.\n\n"
     "With `keep_old => true`, the node proves both keys until you call `retire_old_keys/0`, so you can update "
     "the pins on its peers one at a time. With or without that option, the node proves its current keys again "
     "on every open link.").
-spec rotate_identity(#{keep_old => boolean()}) -> {ok, identity()} | error().
rotate_identity(Options) when Options =:= #{} ->
    rotate_identity(#{keep_old => false});
rotate_identity(#{keep_old := KeepOld} = Options) when is_boolean(KeepOld), map_size(Options) =:= 1 ->
    case change_own_keys(fun(Scope) -> barrel_quic_nif:rotate_identity(Scope, KeepOld) end) of
        {ok, Rotation} -> identity_after(Rotation);
        {error, _} = Error -> Error
    end;
rotate_identity(Options) ->
    barrel_quic_error:new(bad_option, "the one option is keep_old, a boolean; got ~tP", [Options, 10]).

?DOC("Stops proving the old keys that `rotate_identity/1` has kept. Their backups stay on disk.").
-spec retire_old_keys() -> ok | error().
retire_old_keys() ->
    Before = identity(),
    case {change_own_keys(fun barrel_quic_nif:retire_old_keys/1), Before} of
        {ok, #{old_keys := []}} -> barrel_quic_log:caution([<<"the node had no old key to retire">>]);
        {Result, _} -> Result
    end.

?DOC("Deletes this node's key files, but not its pins or backups. Returns an error while distribution is "
     "running.").
-spec delete_identity() -> ok | error().
delete_identity() ->
    in_scope(fun(Scope) ->
        case barrel_quic_nif:policy(Scope) of
            {ok, #{has_identity := false, key_dir := Folder}} ->
                barrel_quic_log:caution([<<"there is no node.key to delete in ", Folder/binary>>]);
            _ ->
                ok
        end,
        barrel_quic_nif:delete_identity(Scope)
    end).

?DOC("Creates a new TLS certificate for future connections. Open links, and handshakes that are in progress, "
     "keep the old certificate.").
-spec rotate_cert() -> {ok, #{fingerprint := binary(), created_at := integer()}} | error().
rotate_cert() ->
    case in_scope(fun(_) -> barrel_quic_nif:rotate_cert() end) of
        {ok, Hash} ->
            Fingerprint = string:lowercase(binary:encode_hex(Hash)),
            {ok, #{fingerprint => Fingerprint, created_at => os:system_time(millisecond)}};
        {error, _} = Error ->
            Error
    end.

?DOC("Pins a node's key, and stores the pin on disk. Returns an error if the node is pinned to another key; use "
     "`repin/2` to replace a pin. You may give a fingerprint or a node ID instead of the key, if this node "
     "already knows that key.").
-spec pin(node(), key()) -> ok | error().
pin(Node, Key) ->
    barrel_quic_pins:store(Node, Key, keep).

?DOC("Pins a node's key, and replaces any earlier pin for that node in the same step. The link to the node "
     "stays open if the node has proved the new key.").
-spec repin(node(), key()) -> ok | error().
repin(Node, Key) ->
    barrel_quic_pins:replace(Node, Key).

?DOC("Removes a node's pin, and closes the link to that node if it would no longer be admitted. Logs a warning "
     "if there was no pin, or if the node can still be admitted in another way.").
-spec unpin(node()) -> ok | error().
unpin(Node) ->
    barrel_quic_pins:remove(Node).

?DOC("Removes a node's pin on this node and on every other node that can be reached. The result says, for each "
     "of those nodes, whether the unpinned node can still be admitted there, and why. Each `detail` field names "
     "the step that would prevent it. The result is tagged `ok` only if the unpinned node can be admitted "
     "nowhere.").
-spec shut_out(node()) -> {ok | incomplete, #{node() => outlook()}} | error().
shut_out(Node) ->
    barrel_quic_shut_out:run(Node).

?DOC("Returns all pins. A pin whose file is unreadable or invalid has an `error` field instead of a key.").
-spec pins() -> [pin()] | error().
pins() ->
    barrel_quic_pins:list().

?DOC("Allows a key to link as a guest, and to use the handlers and streams with the given names. The names "
     "replace any that the key was granted before. The grant is stored in the key folder. A grant never admits "
     "a peer to Erlang distribution.").
-spec grant(key(), [atom()]) -> ok | error().
grant(Key, Names) ->
    barrel_quic_grants:grant(Key, Names).

?DOC("Removes a key's grant, and ends the calls and streams that the grant had allowed. Logs a warning if there "
     "was no grant, or if the guest is still linked through another right. You may give a node ID instead of "
     "the key.").
-spec ungrant(key()) -> ok | error().
ungrant(Key) ->
    barrel_quic_grants:ungrant(Key).

?DOC("Returns all grants. A grant whose file is unreadable or invalid has an `error` field instead of a key and "
     "`names`.").
-spec grants() -> [grant()] | error().
grants() ->
    barrel_quic_grants:list().

?DOC("Returns a map for each guest link, whichever side dialled it. The map has the fields of a handler's "
     "`Caller` argument, the granted names in `granted`, the `transport` in use (`udp` or `tcp`), and the counters "
     "`rtt_us`, `bytes_sent` and `bytes_received`.").
-spec guests() -> [guest()].
guests() ->
    barrel_quic_guests:list().

?DOC("Sets the trust mode until the VM stops, and closes the links that the new mode would not admit. Before it "
     "switches to `ca`, the node reads the CA's files again.").
-spec set_trust_mode(mode()) -> ok | error().
set_trust_mode(Mode) ->
    case barrel_quic_config:check(auth_trust_mode, Mode) of
        {ok, Name} -> set_mode(Name);
        {error, _} = Error -> Error
    end.

?DOC("Returns the trust mode that is in force.").
-spec trust_mode() -> mode() | error().
trust_mode() ->
    case in_scope(fun barrel_quic_nif:policy/1) of
        {ok, #{mode := Mode}} -> Mode;
        {error, _} = Error -> Error
    end.

?DOC("Reads the key folder again now, and closes the links that its files would no longer admit. The node also "
     "does this by itself within 5 s of a change. A new key or node.cert is presented to every peer, so links "
     "stay open after the old one has expired or been retired.").
-spec reload() -> ok | error().
reload() ->
    change(fun(running) -> announce_keys(barrel_quic_nif:reload()); (_Options) -> reload_standalone() end).

?DOC("Returns a map for each link to another node.\n\n"
     "`key` is the peer's certified key, or its newest key if it has no certificate, and `keys` lists all keys "
     "that the peer proved. `metadata` and `expires_at` come from the peer's certificate.\n\n"
     "`loss` is the fraction of sent packets that were lost. `bytes_sent` and `bytes_received` count the bytes "
     "of QUIC datagrams. `copied_packets` and `copied_bytes` count what was sent twice as a precaution against "
     "loss. `lifeline` is true if the TCP connection beside the link is open. `transport` is `udp` or `tcp`, "
     "whichever carries the link now.").
-spec peers() -> [peer()].
peers() ->
    barrel_quic_peers:list().

?DOC("Returns the counters of the node and of each link, without reading any file. docs/guides/monitoring.md "
     "explains each counter.").
-spec metrics() -> barrel_quic_metrics:metrics() | error().
metrics() ->
    barrel_quic_metrics:read().

?DOC("Returns the metrics of `metrics/0` in Prometheus's text format. Links to tools are counted, but get no "
     "series of their own.").
-spec metrics(prometheus) -> iodata() | error().
metrics(Format) ->
    barrel_quic_metrics:read(Format).

?DOC("Prints this node's identity, trust mode and port, the source of each option that is set, the links, the "
     "guests and the recent refusals.").
-spec status() -> ok | error().
status() ->
    case {in_scope(fun barrel_quic_nif:policy/1), in_scope(fun barrel_quic_nif_compat:authority/1)} of
        {{ok, Policy}, {ok, Authority}} ->
            Guests = #{address => barrel_quic_guests:address(), exposed => barrel_quic_exposed:names(),
                       links => guests()},
            io:put_chars(barrel_quic_status:screen(maps:merge(Policy, Authority), identity(), peers(), Guests));
        {{ok, _}, Error} -> Error;
        {Error, _} -> Error
    end.

?DOC("Returns why the last attempt to link with a node failed, whichever side dialled or refused. Returns "
     "`undefined` if no attempt has failed since that node was last admitted. If the other side dialled, it may "
     "only have claimed the name, without proving it.").
-spec last_error(node()) -> refusal() | undefined | error().
last_error(Node) ->
    case barrel_quic_args:name(Node) of
        {ok, Name} -> barrel_quic_dialler:last_error(Name);
        {error, _} = Error -> Error
    end.

?DOC("Returns 32 secret bytes that both ends of the open link to a node can derive, and that are never sent "
     "over the network. Each label gives different bytes, and so does each new link.").
-spec shared_secret(node(), iodata() | atom()) -> {ok, <<_:256>>} | error().
shared_secret(Node, Label) ->
    barrel_quic_peers:shared_secret(Node, Label).

?DOC("Stores a revocation that the CA has signed, and spreads it to every node. Each node closes its links with "
     "the revoked key. A revocation that is already known changes nothing. Logs a warning if a link with "
     "that key stays open.").
-spec revoke(statement()) -> ok | error().
revoke(Revocation) ->
    barrel_quic_gossip:accept(Revocation, revocation).

?DOC("Returns the revocations that this node knows.").
-spec revocations() -> [revocation()] | error().
revocations() ->
    case in_scope(fun barrel_quic_nif:revocations/1) of
        {ok, Revocations} -> Revocations;
        {error, _} = Error -> Error
    end.

?DOC("Stores the current CA's endorsement of a new CA, and spreads it to every node. The old CA's certificates "
     "stay valid until the deadline in the endorsement.").
-spec rotate_ca(statement()) -> ok | error().
rotate_ca(Endorsement) ->
    barrel_quic_gossip:accept(Endorsement, endorsement).

?DOC("Returns the connected nodes whose certificates contain all of the given metadata.").
-spec nodes_with(#{binary() | string() | atom() => binary() | string() | atom()}) -> [node()] | error().
nodes_with(Metadata) ->
    barrel_quic_peers:with(Metadata).

?DOC("Signs any term with this node's key, and returns a binary that holds the term, this node's name, the time "
     "and the signature. The term is not encrypted.").
-spec sign(term()) -> {ok, binary()} | error().
sign(Payload) ->
    barrel_quic_signed:sign(Payload).

?DOC("Works like `verify/2`, and accepts a payload that is at most five minutes old.").
-spec verify(binary()) -> {ok, Sender :: node(), Payload :: term()} | error().
verify(Signed) ->
    verify(Signed, #{}).

?DOC("Checks a binary that `sign/1` has made, and returns its sender and its term. The binary may have arrived "
     "by any route. The sender must be pinned, be certified or hold this node's own key, and must not be "
     "revoked.\n\n"
     "`max_age` is the greatest age that is accepted, in milliseconds. Replays are not detected: the same "
     "binary verifies again until it is too old.").
-spec verify(binary(), #{max_age => timeout()}) -> {ok, Sender :: node(), Payload :: term()} | error().
verify(Signed, Options) ->
    barrel_quic_signed:verify(Signed, Options).

?DOC("Sets the address at which a node listens, until this VM stops. The address takes precedence over the "
     "`nodes` option, discovery and the epmd module. Give an IPv6 link-local address with the name or the "
     "index of its interface, as in `{\"fe80::2%eth0\", 4433}`.").
-spec add_address(node(), place()) -> ok | error().
add_address(Node, Address) ->
    barrel_quic_addresses:add(Node, Address).

?DOC("Forgets the address that `add_address/2` or `connect/2` was given for a node. An open link to that node "
     "stays open.").
-spec remove_address(node()) -> ok | error().
remove_address(Node) ->
    barrel_quic_addresses:remove(Node).

?DOC("Works like `connect/2`, and uses the address that LAN discovery has found for the key.").
-spec connect(key()) -> {ok, node()} | error().
connect(Key) ->
    barrel_quic_dial_by_key:connect(Key, discovery).

?DOC("Links to the node at an address. That node must prove the given key, or the key with the given node ID.\n\n"
     "The call counts as your consent to pin the key, even in `strict` mode. It does not override an existing "
     "pin, a revocation or `ca` mode. The peer applies its usual rules when it decides whether to admit this "
     "node.").
-spec connect(key(), place()) -> {ok, node()} | error().
connect(Key, Address) ->
    barrel_quic_dial_by_key:connect(Key, {address, Address}).

?DOC("Returns the nodes that LAN discovery currently sees. Each `name` is a binary and not an atom, because any "
     "stranger can announce a name. `trust` says how this node would judge the announced key if it dialled.").
-spec discovered() -> [discovered()].
discovered() ->
    barrel_quic_discovery_cache:list().

?DOC("Subscribes the calling process to messages of the form `{barrel_quic, Event, Info}`. `Info` is a map. "
     "A VM without distribution can subscribe before its first dial. A subscription that was made on a node can end "
     "when distribution stops.\n\n"
     "For `link_up`, the map is an element of `peers/0`. For `link_down`, it has `node`, OTP's `reason` for the "
     "nodedown, and the `cause` that barrel_quic knows: `peer_closed`, `peer_gone`, `peer_reset`, `peer_silent`, "
     "`disconnected`, `replaced`, `unknown`, or the reason of a refusal, which comes with `refused_by` and `detail`. "
     "For `guest_up`, it is an element of `guests/0` without the counters, and for `guest_down` it also has "
     "`reason` and `detail`. For `refused`, it is what `last_error/1` returns. For `peer_discovered` and "
     "`peer_lost`, it is an element of `discovered/0`.").
-spec subscribe() -> ok | error().
subscribe() ->
    %% Unless distribution runs the event server, the guest server starts it. No carrier starts, so the options may
    %% still be set afterwards, and no identity is made.
    IsManaged = is_pid(whereis(barrel_quic_events)) orelse is_pid(whereis(barrel_quic_sup)),
    case IsManaged orelse barrel_quic_guests:need_events() of
        {error, _} = Error -> Error;
        _Running -> barrel_quic_events:subscribe()
    end.

?DOC("Ends the calling process's subscription to events.").
-spec unsubscribe() -> ok.
unsubscribe() ->
    barrel_quic_events:unsubscribe().

?DOC("Returns a sentence that explains an error's reason, a refusal, or a refusal's reason.").
-spec format_error(term()) -> string().
format_error(Reason) ->
    case barrel_quic_rpc_error:is_own(Reason) of
        true -> barrel_quic_rpc:format_error(Reason);
        false -> barrel_quic_error:format(Reason)
    end.

%% Without distribution there may still be a carrier for guest links, which then reads the key folder again.
reload_standalone() ->
    case barrel_quic_nif_compat:has_carrier() of
        true ->
            Result = barrel_quic_nif:reload(),
            barrel_quic_node:report(reloaded),
            Result;
        false ->
            ok
    end.

identity_after(Rotation) ->
    case identity() of
        #{} = Identity -> {ok, maps:merge(Identity, Rotation)};
        Error -> Error
    end.

set_mode(Name) ->
    Set = fun(Scope) ->
        case barrel_quic_nif:set_mode(Scope, Name) of
            ok -> barrel_quic_config:override(auth_trust_mode, binary_to_atom(Name));
            {error, _} = Refused -> Refused
        end
    end,
    case barrel_quic_config_late:exclusively(fun() -> change(Set) end) of
        ok ->
            barrel_quic_open_hub:check(),
            after_mode_change();
        {error, _} = Error ->
            Error
    end.

%% A change of mode may read the CA's files again, so the node may have news for its peers.
after_mode_change() ->
    announce_keys(ok),
    case in_scope(fun barrel_quic_nif:policy/1) of
        {ok, #{auth_enabled := false}} ->
            barrel_quic_log:caution([<<"auth_enabled is false, so the trust mode keeps nobody out">>]);
        _ ->
            ok
    end.

%% Changes the node's own keys, and presents them to its peers if distribution is running.
change_own_keys(Change) ->
    change(fun(running) -> announce_keys(Change(running)); (Options) -> Change(Options) end).

%% Checks the node's certificate, and presents its keys and certificate to every peer. Call this function after the
%% node's keys or the CA's files have been read again. `Result' is returned unchanged.
announce_keys(Result) ->
    barrel_quic_node:check_certificate(),
    barrel_quic_node:tell_guests(),
    barrel_quic_gossip:greet_all(),
    Result.
