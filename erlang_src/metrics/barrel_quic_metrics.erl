%% Collects the metrics that `barrel_quic:metrics/0,1' return. The calling process queries each link's port itself, one
%% at a time, so a scrape never blocks a server or all links at once.
-module(barrel_quic_metrics).

-export([read/0, read/1]).

-export_type([metrics/0, link/0, histogram/0]).

-type count() :: non_neg_integer().
-type metrics() :: #{links := #{node() => link()},
                     handshakes := #{incoming := histogram(), outgoing := histogram()},
                     refusals := #{Reason :: atom() => #{local := count(), peer := count()}},
                     guests := #{links := count(), links_over_tcp := count(), handshakes := count(),
                                 buffered_bytes := count(), requests := #{Outcome :: atom() => count()}},
                     pins := count(), revocations := count(), certificate_expires_in_s := count() | undefined,
                     trust => trust()}.
%% What the node goes by now. Times are in milliseconds since 1970. The library of 0.2.0 does not give this.
-type trust() :: #{mode := barrel_quic:mode(), node_id := binary() | undefined, ca := binary() | undefined,
                   certificate := #{ca := binary(), issued_at := count(), expires_at := count()} | undefined,
                   bundle := #{id := binary(), newest_at := count(), certificates := count(), revocations := count()}
                           | undefined}.
-type link() :: #{kind := node | tool, bytes_sent := count(), bytes_received := count(), sent_packets := count(),
                  received_packets := count(), lost_packets := count(), rtt_us := count(), window := count(),
                  copied_packets := count(), copied_bytes := count(), mtu := count(), queued_bytes := count(),
                  lifeline := boolean(), transport := udp | tcp}.
%% A histogram of durations in microseconds. Each bucket counts all samples up to its bound, as Prometheus's do.
-type histogram() :: #{count := count(), sum_us := count(), buckets := [{UpToUs :: pos_integer(), count()}]}.

-spec read() -> metrics() | barrel_quic_nif:error().
read() ->
    case read_node() of
        {ok, #{refusals := Refusals, guests := Guests} = Metrics} ->
            Metrics#{refusals := maps:from_list(Refusals),
                     links => lists:foldl(fun add_link/2, #{}, barrel_quic_port:all()),
                     guests := barrel_quic_guests:metrics(Guests)};
        {error, _} = Error ->
            Error
    end.

%% Adds one link's counters to the map. A link that has closed since the ports were listed is left out.
add_link({Node, Port}, Links) ->
    case barrel_quic_port:metrics(Port) of
        {ok, Link} -> Links#{Node => Link};
        {error, _} -> Links
    end.

-spec read(term()) -> iodata() | barrel_quic_nif:error().
read(prometheus) ->
    case read() of
        #{} = Metrics -> barrel_quic_prometheus:text(Metrics);
        Error -> Error
    end;
read(Format) ->
    barrel_quic_error:new(bad_option, "the one format is prometheus; got ~tP", [Format, 10]).

%% Returns the node-wide counters from the native library. If neither distribution's server nor the guest server runs,
%% there is no carrier, and the library is not called: a scrape should not be the cause of loading it.
read_node() ->
    case {whereis(barrel_quic_node), whereis(barrel_quic_guests)} of
        {undefined, undefined} -> barrel_quic_node:not_running();
        _ -> barrel_quic_nif_compat:since(2, fun barrel_quic_nif:metrics/0)
    end.
