%% Numbered, checksummed messages, and a receiver that fails on any gap, repeat or damage.
-module(traffic).

-export([exchange/3, during/3, stream/2, receiver/0, receiver/1, send/3, count/1]).

%% Each of `Senders' processes on each node sends messages of these sizes to the other, all at once.
exchange(Node, Senders, Sizes) ->
    Ways = [{node(), Node}, {Node, node()}],
    Requests = [erpc:send_request(From, ?MODULE, stream, [To, Sizes]) || {From, To} <- Ways,
                _ <- lists:seq(1, Senders)],
    lists:sum([erpc:receive_response(Request) || Request <- Requests]).

%% Keeps messages flowing both ways between two of the harness's nodes, for as long as a fun runs.
during(A, B, Fun) ->
    Caller = self(),
    Flow = spawn_link(fun Loop() ->
        8 = harness:on(A, ?MODULE, exchange, [B, 1, [0, 100, 9000, 140000]]),
        receive stop -> Caller ! {self(), stopped} after 10 -> Loop() end
    end),
    Result = Fun(),
    Flow ! stop,
    receive {Flow, stopped} -> Result end.

%% Gives the number of messages that arrived.
stream(Node, Sizes) ->
    Receiver = spawn_link(Node, ?MODULE, receiver, []),
    [send(Receiver, Number, Size) || {Number, Size} <- lists:enumerate(Sizes)],
    Count = count(Receiver),
    unlink(Receiver),
    exit(Receiver, kill),
    Count.

send(Receiver, Number, Size) ->
    %% A block of odd length shows a fragment that is out of place.
    Block = rand:bytes(min(Size, 1021)),
    Payload = binary:part(binary:copy(Block, Size div 1021 + 1), 0, Size),
    Receiver ! {Number, erlang:crc32(Payload), Payload}.

count(Receiver) ->
    Receiver ! {count, self()},
    receive {counted, Count} -> Count end.

receiver() ->
    receiver(fun(_Size) -> ok end).

receiver(Checked) ->
    receiver(Checked, 0).

receiver(Checked, Count) ->
    receive
        {count, From} ->
            From ! {counted, Count},
            receiver(Checked, Count);
        {Number, Checksum, Payload} ->
            {Number, Checksum} =:= {Count + 1, erlang:crc32(Payload)} orelse exit({corrupt, Number, Count}),
            Checked(byte_size(Payload)),
            receiver(Checked, Number)
    end.
