%% @doc See, pin, rotate and diagnose, on a live node or before distribution has started.
%%
%% Wherever a key is an argument it may be 32 raw bytes, text (hex, base64, an OpenSSH line or PEM)
%% or `{file, Path}'. Bad input returns `{error, Reason}', of which {@link format_error/1} makes a
%% sentence. Times are in milliseconds since the epoch.
-module(barrel_quic).

-export([identity/0, rotate_identity/0, rotate_identity/1, retire_old_keys/0, delete_identity/0, rotate_cert/0]).
-export([pin/2, unpin/1, pins/0, set_trust_mode/1, trust_mode/0, reload/0]).
-export([peers/0, status/0, last_error/1, shared_secret/2, format_error/1]).

-export_type([error/0, identity/0, key/0, mode/0, peer/0, pin/0, refusal/0]).

-import(barrel_quic_error, [then/2]).
-import(barrel_quic_node, [in_scope/1]).

-type error() :: {error, {Kind :: atom(), Sentence :: binary()}}.
-type key() :: binary() | string() | {file, file:name_all()}.
-type mode() :: tofu | strict.
-type address() :: {inet:ip_address(), inet:port_number()}.

-type identity() :: #{name := node(), public_key := binary(), fingerprint := binary(),
                      node_id := binary(), text := binary(), created_at := integer(),
                      old_keys := [map()], atom() => term()}.
-type pin() :: #{node := node(), added_at := integer(), public_key => binary(), fingerprint => binary(),
                 node_id => binary(), text => binary(), error => {atom(), binary()}}.
-type peer() :: #{node := node(), key := binary() | undefined, fingerprint := binary() | undefined,
                  method := key | cookie, direction := incoming | outgoing, address := address(),
                  version := pos_integer(), rtt_us := non_neg_integer(), mtu := pos_integer(),
                  loss := float(), atom() => term()}.
-type refusal() :: #{reason := atom(), time := integer(), address := address() | undefined,
                     refused_by := local | peer, direction := incoming | outgoing,
                     name := binary() | undefined, detail := binary(), advice := binary()}.

%% @doc This node's public identity, which is made if there is none yet. `text' is the form to paste
%% into {@link pin/2} on a peer.
-spec identity() -> identity() | error().
identity() ->
    then(in_scope(fun barrel_quic_nif:identity/1), fun(Identity) -> Identity#{name => node()} end).

%% @doc Replaces the identity, and stops proving the old one at once.
-spec rotate_identity() -> {ok, identity()} | error().
rotate_identity() ->
    rotate_identity(#{}).

%% @doc Replaces the identity, after copying the old pair to the folder that `backup' names in the
%% result. With `keep_old', the node proves both keys until {@link retire_old_keys/0}, so that its
%% peers can be pinned again one at a time.
-spec rotate_identity(#{keep_old => boolean()}) -> {ok, identity()} | error().
rotate_identity(Options) ->
    case is_map(Options) andalso maps:to_list(maps:merge(#{keep_old => false}, Options)) of
        [{keep_old, KeepOld}] when is_boolean(KeepOld) ->
            then(in_scope(fun(Scope) -> barrel_quic_nif:rotate_identity(Scope, KeepOld) end), fun(Rotation) ->
                then(in_scope(fun barrel_quic_nif:identity/1), fun(Identity) ->
                    {ok, maps:merge(Identity#{name => node()}, Rotation)}
                end)
            end);
        _ ->
            barrel_quic_error:new(bad_option, "the one option is keep_old, a boolean; got ~tP", [Options, 10])
    end.

%% @doc Stops proving the keys that rotations have kept. Their backups stay.
-spec retire_old_keys() -> ok | error().
retire_old_keys() ->
    in_scope(fun barrel_quic_nif:retire_old_keys/1).

%% @doc Removes the node's key files, but not its pins or backups. Refused while distribution runs.
-spec delete_identity() -> ok | error().
delete_identity() ->
    in_scope(fun barrel_quic_nif:delete_identity/1).

%% @doc Serves a new TLS certificate from now on. Links, and handshakes in flight, keep the old one.
-spec rotate_cert() -> {ok, #{fingerprint := binary(), created_at := integer()}} | error().
rotate_cert() ->
    then(in_scope(fun(_) -> barrel_quic_nif:rotate_cert() end), fun(Hash) ->
        {ok, #{fingerprint => string:lowercase(binary:encode_hex(Hash)), created_at => os:system_time(millisecond)}}
    end).

%% @doc Pins a node's key, on disk. If the node is pinned to another key, {@link unpin/1} it first.
-spec pin(node(), key()) -> ok | error().
pin(Node, Key) ->
    barrel_quic_pins:store(Node, Key, keep).

%% @doc Removes a node's pin. Its link closes if it would no longer be admitted.
-spec unpin(node()) -> ok | error().
unpin(Node) ->
    barrel_quic_pins:remove(Node).

%% @doc Every pin. One whose file cannot be used has `error' in place of a key.
-spec pins() -> [pin()] | error().
pins() ->
    barrel_quic_pins:list().

%% @doc Sets the trust mode until the VM stops, and closes the links that it would not admit.
-spec set_trust_mode(mode()) -> ok | error().
set_trust_mode(Mode) ->
    then(barrel_quic_config:check(auth_trust_mode, Mode), fun(Name) ->
        then(in_scope(fun(Scope) -> barrel_quic_nif:set_mode(Scope, Name) end), fun(ok) ->
            barrel_quic_config:override(auth_trust_mode, Mode)
        end)
    end).

%% @doc The trust mode in force.
-spec trust_mode() -> mode() | error().
trust_mode() ->
    then(in_scope(fun barrel_quic_nif:policy/1), fun(#{mode := Mode}) -> Mode end).

%% @doc Reads the key folder again, and closes the links that its files would no longer admit. A
%% newly placed pin counts without this.
-spec reload() -> ok | error().
reload() ->
    in_scope(fun(running) -> barrel_quic_nif:reload(); (_NothingIsLoaded) -> ok end).

%% @doc A map for each link. `loss' is the share of sent packets that were lost, and `bytes_sent'
%% and `bytes_received' count UDP payload.
-spec peers() -> [peer()].
peers() ->
    lists:sort(fun(#{node := A}, #{node := B}) -> A =< B end,
               [peer(Node, Member, Path) || {Node, Port} <- barrel_quic_port:find(),
                                            {ok, Id, Path} <- [barrel_quic_port:info(Port)],
                                            #{} = Member <- [barrel_quic_nif:member(Id)]]).

%% @doc Prints the identity, the mode, the port, the links and the recent refusals.
-spec status() -> ok | error().
status() ->
    then(in_scope(fun barrel_quic_nif:policy/1), fun(Policy) ->
        io:put_chars(barrel_quic_status:screen(Policy, identity(), peers()))
    end).

%% @doc Why the last attempt to link with a node failed, whichever side dialled or refused. It is
%% `undefined' if none has failed since the node was last admitted. When the other side dialled, its
%% name may be no more than a claim.
-spec last_error(node()) -> refusal() | undefined | error().
last_error(Node) ->
    then(barrel_quic_input:name(Node), fun(Name) ->
        ok = barrel_quic_dialler:explain_disallowed(Name),
        then(barrel_quic_nif:last_error(Name), fun(Refusal) -> Refusal end)
    end).

%% @doc 32 bytes that both ends of the live link to a node can derive, and that are never sent. Each
%% label gives others, and so does each new link.
-spec shared_secret(node(), iodata() | atom()) -> {ok, <<_:256>>} | error().
shared_secret(Node, Label) ->
    case {lists:keyfind(Node, 1, barrel_quic_port:find()), barrel_quic_input:bytes(Label)} of
        {_, error} ->
            barrel_quic_error:new(bad_label, "~tP is not a binary, a string or an atom", [Label, 10]);
        {{Node, Port}, {ok, Bytes}} ->
            case barrel_quic_port:shared_secret(Port, Bytes) of
                {ok, _} = Secret -> Secret;
                {error, closed} -> not_connected(Node)
            end;
        {false, _} ->
            not_connected(Node)
    end.

%% @doc A sentence for an error's reason, for a refusal, or for a refusal's reason.
-spec format_error(term()) -> string().
format_error(Reason) ->
    barrel_quic_error:format(Reason).

peer(Node, #{key := Key} = Member, Path) ->
    Proved = case Key of
                 #{public_key := Raw, fingerprint := Fingerprint} -> #{key => Raw, fingerprint => Fingerprint};
                 undefined -> #{key => undefined, fingerprint => undefined}
             end,
    maps:merge(maps:merge(maps:without([id, name, hidden], Member), Path), Proved#{node => Node}).

not_connected(Node) ->
    barrel_quic_error:new(not_connected, "there is no barrel_quic link to ~tP", [Node, 10]).
