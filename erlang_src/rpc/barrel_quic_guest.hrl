%% The types, limits and records that the modules of guest links share.

%% Identifies one request, which is one QUIC stream. The handle is even if this node opened the stream, else odd.
-type id() :: {port(), Handle :: non_neg_integer()}.

%% The default value of the option `max_size', and the largest value that it may have.
-define(DEFAULT_MAX_SIZE, (1 bsl 20)).
-define(LARGEST_MAX_SIZE, (16 bsl 20)).

%% How many calls, sends and streams one key may have in progress on this node, and how many of them may be streams.
-define(MAX_REQUESTS, 128).
-define(MAX_STREAMS, 64).

%% A body or result of up to this many bytes travels with its head, and does not count against the byte budget.
-define(SMALL_BODY, 4096).

%% The name of the handler that `barrel_quic_guest_gossip' builds in. No application can expose it, and the metrics do
%% not count its calls.
-define(STATEMENTS, <<"$statements">>).

%% A name that the application has exposed, with its handler and options.
-record(exposed, {name :: binary(),
                  handler :: fun((map(), term()) -> term()) | {module(), atom(), [term()]},
                  roles :: [binary()] | any,
                  authorize :: fun((map()) -> boolean()) | undefined,
                  max_size :: pos_integer(),
                  max_concurrent :: pos_integer()}).

%% A request in either direction. Sends with the same `lane' run one after another. While the body of an incoming
%% request has not been read, `body' is its length. `max_size' limits the result of an outgoing call.
-record(request, {kind :: call | send | stream | ping,
                  name = <<>> :: binary(),
                  body = <<>> :: binary() | non_neg_integer(),
                  lane = <<0:64>> :: <<_:64>>,
                  max_size = ?DEFAULT_MAX_SIZE :: pos_integer()}).
