%% What the modules of handlers and streams share.

%% A stream of a guest link.
-type id() :: {port(), Handle :: non_neg_integer()}.

%% The default of `max_size', and its limit.
-define(MAX_SIZE, (1 bsl 20)).
-define(LARGEST_MAX_SIZE, (16 bsl 20)).

%% The calls, sends and streams that one key may have in progress here, and how many may be streams.
-define(MOST_REQUESTS, 128).
-define(MOST_STREAMS, 64).

%% A body or a result up to this size is bounded by the count of requests alone.
-define(UNCOUNTED, 4096).

-record(exposed, {name :: binary(),
                  handler :: fun((map(), term()) -> term()) | {module(), atom(), [term()]},
                  roles :: [binary()],
                  authorize :: fun((map()) -> boolean()) | undefined,
                  max_size :: pos_integer(),
                  max_concurrent :: pos_integer()}).

%% What this node asks of a peer.
-record(request, {kind :: call | send | stream | ping,
                  name = <<>> :: binary(),
                  body = <<>> :: binary(),
                  lane = 0 :: non_neg_integer(),
                  max_size = ?MAX_SIZE :: pos_integer()}).
