%% The types, limits and records that the modules of guest links share.

%% Identifies one request, which is one QUIC stream. The handle is even if this node opened the stream, else odd.
%% A cast has no stream, so its ID holds the pid and the handle of its batch.
-type id() :: {port(), Handle :: non_neg_integer() | {cast, Batch :: pid(), non_neg_integer()}}.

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

%% The name to which a batch of casts is sent, and the most casts and bytes in a batch. No application can expose
%% the name.
-define(CASTS, <<"$casts">>).
-define(MAX_CASTS, 128).
-define(MAX_BATCH, (128 bsl 10)).

%% A name that the application has exposed, with its handler and options. `takes_args' is true for the handler of a
%% stream that has a parameter for the arguments of `open/3'.
-record(exposed, {name :: binary(),
                  handler :: function() | {module(), atom(), [term()]},
                  roles :: [binary()] | any,
                  authorize :: fun((map()) -> boolean()) | undefined,
                  max_size :: pos_integer(),
                  max_concurrent :: pos_integer(),
                  takes_args = false :: boolean(),
                  unknown_atoms = error :: error | binary}).

%% A request in either direction. Sends with the same `lane' run one after another. While the body of an incoming
%% request has not been read, `body' is its length. `max_size' limits the result of an outgoing call. A request of
%% the kind `link' is never sent: it succeeds as soon as there is a link.
-record(request, {kind :: call | send | stream | ping | link,
                  name = <<>> :: binary(),
                  body = <<>> :: binary() | non_neg_integer(),
                  lane = <<0:64>> :: <<_:64>>,
                  max_size = ?DEFAULT_MAX_SIZE :: pos_integer()}).
