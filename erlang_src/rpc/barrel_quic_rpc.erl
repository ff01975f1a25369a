-module(barrel_quic_rpc).

-include("barrel_quic_doc.hrl").
-include("barrel_quic_guest.hrl").

?MODULEDOC("Handlers that a peer can call by name, without a dist link and without running any code of its own "
           "here.\n\n"
           "Only data crosses: numbers, binaries, lists, tuples, maps and atoms that exist at the receiving end. "
           "A link is made at the first call, and again at the first after a loss. Nothing is ever sent twice. "
           "An error is `{error, {Kind, Sentence}}`. docs/handlers.md is the reference.").

-export([expose/2, expose/3, withdraw/1, call/3, call/4, send/3, cast/3, ping/1, disconnect/1, listen/1, drain/1,
         format_error/1]).

-export_type([caller/0, handler/0, options/0, peer/0]).

-type peer() :: {barrel_quic:key() | {role, atom() | binary() | string()}, barrel_quic:place()}
              | barrel_quic:key() | node() | caller() | barrel_quic:guest().
-type caller() :: #{key := <<_:256>>, node_id := binary(), metadata := #{binary() => binary()}, member := boolean(),
                    link := pos_integer()}.
-type handler() :: fun((caller(), Args :: term()) -> term()) | {module(), atom(), [term()]}.
-type options() :: #{roles => [atom() | binary() | string()], authorize => fun((caller()) -> boolean()),
                     max_size => pos_integer(), max_concurrent => pos_integer(), unknown_atoms => error | binary}
                 | [{atom(), term()}].

-define(TIMEOUT, 5000).

?DOC("Exposes a handler with the default options. See `expose/3`.").
-spec expose(atom(), handler()) -> ok | barrel_quic:error().
expose(Name, Handler) ->
    expose(Name, Handler, #{}).

?DOC("Exposes a handler until `withdraw/1`, and replaces any handler of that name. Each call runs in a new process, "
     "and `{M, F, A}` is applied to `[Caller, Args | A]`. A peer may call the handler if its key is granted the name, "
     "if its certificate has one of the `roles`, or if it is a member of the cluster. `authorize` can only narrow "
     "that. `max_size` limits the arguments and the result, and `max_concurrent` limits each key's calls in progress. "
     "With `unknown_atoms => binary`, an atom that this VM lacks arrives as a binary.").
-spec expose(atom(), handler(), options()) -> ok | barrel_quic:error().
expose(Name, Handler, Options) ->
    barrel_quic_guests:expose(handler, Name, Handler, Options).

?DOC("Removes a handler. Calls in progress run to their end. Logs a warning if no such handler was exposed.").
-spec withdraw(atom()) -> ok | barrel_quic:error().
withdraw(Name) ->
    barrel_quic_guests:withdraw(handler, Name).

?DOC("Calls a peer's handler, with a timeout of 5 s. See `call/4`.").
-spec call(peer(), atom(), term()) -> {ok, term()} | barrel_quic:error().
call(Peer, Name, Args) ->
    call(Peer, Name, Args, ?TIMEOUT).

?DOC("Calls a peer's handler. The timeout, in milliseconds, includes any dial. The peer kills the handler if the "
     "call times out or the caller dies. The last argument may be a map of `timeout`, and of `max_size` and "
     "`unknown_atoms` for the result.").
-spec call(peer(), atom(), term(),
           timeout() | #{timeout => timeout(), max_size => pos_integer(), unknown_atoms => error | binary} | list()) ->
    {ok, term()} | barrel_quic:error().
call(Peer, Name, Args, Options) ->
    Defaults = #{timeout => ?TIMEOUT, max_size => ?DEFAULT_MAX_SIZE, unknown_atoms => error},
    case barrel_quic_rpc_options:limits(Options, Defaults) of
        {ok, #{timeout := Timeout, max_size := MaxSize, unknown_atoms := UnknownAtoms}} ->
            Outcome = barrel_quic_request:make(Peer, Name, Args, #request{kind = call, max_size = MaxSize}, Timeout),
            decode_result(Outcome, MaxSize, UnknownAtoms);
        Error ->
            Error
    end.

?DOC("Sends a message to a peer's handler. Returns once the peer has accepted the message, or after 5 s, and does not "
     "wait for the handler. Messages from one process are handled one at a time, in the order of sending.").
-spec send(peer(), atom(), term()) -> ok | barrel_quic:error().
send(Peer, Name, Args) ->
    case barrel_quic_request:make(Peer, Name, Args, #request{kind = send}, ?TIMEOUT) of
        {ok, _} -> ok;
        Error -> Error
    end.

?DOC("Queues a message for a peer's handler, as in `cast(Hub, reading, 21.5)`, and returns without a round trip. The "
     "casts of one process to one `Peer` are handled in order, each at most once. The caller waits up to 5 s for a "
     "link, and while its queue is full. A cast that fails after it has returned `ok` is logged.").
-spec cast(peer(), atom(), term()) -> ok | barrel_quic:error().
cast(Peer, Name, Args) ->
    barrel_quic_request:cast(Peer, Name, Args, ?TIMEOUT).

?DOC("Measures one round trip to a peer, and first dials a link if there is none. Times out after 5 s.").
-spec ping(peer()) -> {ok, Microseconds :: non_neg_integer()} | barrel_quic:error().
ping(Peer) ->
    case barrel_quic_route:request(Peer, #request{kind = ping}, ?TIMEOUT) of
        {ok, {RoundTrip, _Link}} -> {ok, RoundTrip};
        Error -> Error
    end.

?DOC("Ends the guest links to a peer, as in `disconnect(Hub)`, and takes no right away. Queued casts get up to 5 s to "
     "be handled first, and the result is a `timeout` error if that is not enough. Calls in progress fail with "
     "`closed`, and the next call dials again.").
-spec disconnect(peer()) -> ok | barrel_quic:error().
disconnect(Peer) ->
    barrel_quic_request:disconnect(Peer, ?TIMEOUT).

?DOC("Accepts guest links on a port, over UDP and TCP, until the VM stops. Port 0 picks a free port. A node that "
     "listens for distribution needs no such call, because it accepts guests on its distribution port.").
-spec listen(inet:port_number()) -> {ok, inet:port_number()} | barrel_quic:error().
listen(Port) when is_integer(Port), Port >= 0, Port < 65536 ->
    barrel_quic_guests:listen(Port);
listen(Other) ->
    barrel_quic_error:new(bad_option, "~tP is not a port's number", [Other, 10]).

?DOC("Refuses new requests and new guest links with `unavailable`, until the next `expose/3` or `listen/1`. Waits for "
     "the calls, sends and streams that this VM has taken, and for its own queued casts, as in `drain(30000)`. "
     "`init:stop/0` drains by itself.").
-spec drain(timeout()) -> ok | timeout | barrel_quic:error().
drain(Timeout) ->
    case barrel_quic_rpc_options:timeout(Timeout) of
        ok -> barrel_quic_drain:drain(Timeout);
        Error -> Error
    end.

?DOC("Returns a sentence that explains an error, or an error's kind, from this module or `barrel_quic_stream`.").
-spec format_error(term()) -> string().
format_error(Reason) ->
    barrel_quic_rpc_error:format(Reason).

decode_result({ok, Body}, MaxSize, UnknownAtoms) ->
    case barrel_quic_data:decode(Body, MaxSize, UnknownAtoms) of
        {ok, Result} -> {ok, Result};
        {error, Fault} -> barrel_quic_rpc_error:of_data("the result", Fault, Body)
    end;
decode_result(Error, _MaxSize, _UnknownAtoms) ->
    Error.
