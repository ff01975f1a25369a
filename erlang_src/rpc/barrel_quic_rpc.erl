-module(barrel_quic_rpc).

-include("barrel_quic_doc.hrl").
-include("barrel_quic_guest.hrl").

?MODULEDOC("Handlers that a peer can call by name, without a dist link and without running any code of its own "
           "here.\n\n"
           "Only data crosses: numbers, binaries, lists, tuples, maps and atoms that exist at the receiving end. "
           "A link is made at the first call, and again at the first after a loss. Nothing is ever sent twice. "
           "An error is `{error, {Kind, Sentence}}`. docs/handlers.md is the reference.").

-export([expose/2, expose/3, withdraw/1, call/3, call/4, send/3, ping/1, listen/1, format_error/1]).

-export_type([caller/0, handler/0, options/0, peer/0]).

-import(barrel_quic_error, [then/2]).

-type peer() :: {barrel_quic:key(), barrel_quic:place()} | barrel_quic:key() | node() | caller()
              | barrel_quic:guest().
-type caller() :: #{key := <<_:256>>, node_id := binary(), metadata := #{binary() => binary()}, member := boolean(),
                    link := pos_integer()}.
-type handler() :: fun((caller(), Args :: term()) -> term()) | {module(), atom(), [term()]}.
-type options() :: #{roles => [atom() | binary() | string()], authorize => fun((caller()) -> boolean()),
                     max_size => pos_integer(), max_concurrent => pos_integer()}
                 | [{atom(), term()}].

-define(TIMEOUT, 5000).

?DOC("As `expose/3`, with no options.").
-spec expose(atom(), handler()) -> ok | barrel_quic:error().
expose(Name, Handler) ->
    expose(Name, Handler, #{}).

?DOC("Exposes a handler until `withdraw/1`, in place of any that has its name. Each call runs it in a process of its "
     "own; `{M, F, A}` is applied to `[Caller, Args | A]`. It may be used by a key that is granted the name, by a "
     "certificate with one of the `roles`, and by a member of the cluster; `authorize` can only narrow that. "
     "`max_size` bounds the arguments and the result, and `max_concurrent` the calls of each key.").
-spec expose(atom(), handler(), options()) -> ok | barrel_quic:error().
expose(Name, Handler, Options) ->
    barrel_quic_guests:expose(handler, Name, Handler, Options).

?DOC("Takes a handler away. Calls that have begun run to their end. It warns if there was none.").
-spec withdraw(atom()) -> ok | barrel_quic:error().
withdraw(Name) ->
    barrel_quic_guests:withdraw(handler, Name).

?DOC("As `call/4`, within 5 s.").
-spec call(peer(), atom(), term()) -> {ok, term()} | barrel_quic:error().
call(Peer, Name, Args) ->
    call(Peer, Name, Args, ?TIMEOUT).

?DOC("Calls a peer's handler. The timeout, in milliseconds, includes any dial. When it passes, or the caller dies, the "
     "handler is killed. In its place, a map may have `timeout` and `max_size`, which bounds the result.").
-spec call(peer(), atom(), term(), timeout() | #{timeout => timeout(), max_size => pos_integer()} | list()) ->
    {ok, term()} | barrel_quic:error().
call(Peer, Name, Args, Limits) ->
    case barrel_quic_rpc_options:for_call(Limits, ?TIMEOUT) of
        {ok, Timeout, MaxSize} ->
            Called = with_args(Peer, Name, Args, #request{kind = call, max_size = MaxSize}, Timeout),
            then(Called, fun(Body) -> result(Body, MaxSize) end);
        Error ->
            Error
    end.

?DOC("Has a handler run, and does not wait for it. It returns once the peer has taken the message, within 5 s. The "
     "handlers for one process's messages run one after another, in the order of sending.").
-spec send(peer(), atom(), term()) -> ok | barrel_quic:error().
send(Peer, Name, Args) ->
    then(with_args(Peer, Name, Args, #request{kind = send}, ?TIMEOUT), fun(_) -> ok end).

?DOC("Makes a link if there is none, and measures one round trip over it, within 5 s.").
-spec ping(peer()) -> {ok, Microseconds :: non_neg_integer()} | barrel_quic:error().
ping(Peer) ->
    then(barrel_quic_route:ask(Peer, #request{kind = ping}, ?TIMEOUT), fun({Time, _Link}) -> {ok, Time} end).

?DOC("Takes guests on a UDP port, or on any free one for 0, until the VM stops. A node whose distribution listens "
     "takes them on its own port without this.").
-spec listen(inet:port_number()) -> {ok, inet:port_number()} | barrel_quic:error().
listen(Port) when is_integer(Port), Port >= 0, Port < 65536 ->
    barrel_quic_guests:listen(Port);
listen(Other) ->
    barrel_quic_error:new(bad_option, "~tP is not a port's number", [Other, 10]).

?DOC("A sentence for an error of this module or of `barrel_quic_stream`, or for its kind.").
-spec format_error(term()) -> string().
format_error(Reason) ->
    barrel_quic_rpc_error:format(Reason).

with_args(Peer, Name, Args, Request, Timeout) ->
    case barrel_quic_rpc_options:name(Name) of
        {ok, Text} ->
            ask(Peer, Request#request{name = Text}, barrel_quic_data:encode(Args, ?LARGEST_MAX_SIZE), Timeout);
        Error -> Error
    end.

ask(Peer, Request, {ok, Body}, Timeout) ->
    barrel_quic_route:ask(Peer, Request#request{body = Body}, Timeout);
ask(_Peer, _Request, {error, Fault}, _Timeout) ->
    barrel_quic_rpc_error:of_data("the arguments", Fault, <<>>).

result(Body, MaxSize) ->
    case barrel_quic_data:decode(Body, MaxSize) of
        {ok, Result} -> {ok, Result};
        {error, Fault} -> barrel_quic_rpc_error:of_data("the result", Fault, Body)
    end.
