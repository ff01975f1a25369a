%% Debian's RabbitMQ and ejabberd, each clustered in `strict' by the blocks of its guide, and driven by its own
%% scripts. Hosts `a' and `b' run the nodes. Host `c' has the cookie, and a key that nobody has pinned.
-module(brokers_SUITE).
-compile([export_all, nowarn_export_all]).

-include_lib("stdlib/include/assert.hrl").

-import(harness, [contains/2, eventually/1, eventually/2]).

-define(PAGE, "docs/guides/rabbitmq-and-ejabberd.md").
-define(BOOT_TIME, 90000).

suite() -> [{timetrap, {minutes, 5}}].

all() ->
    [rabbitmq_clusters_and_its_tools_work,
     rabbitmqctl_hears_from_a_node_that_it_has_not_dialled,
     ejabberd_clusters_and_its_tools_work].

init_per_suite(Config) ->
    Needed = ["/etc/debian_version", "/usr/sbin/rabbitmqctl", "/usr/sbin/ejabberdctl"],
    Ours = erlang:system_info(otp_release),
    case lists:all(fun filelib:is_file/1, Needed) andalso debians_otp_release() of
        false -> {skip, "Debian's rabbitmq-server and ejabberd are not installed"};
        Ours -> netns:or_skip(Config);
        Theirs -> {skip, "Debian's brokers are built for OTP " ++ Theirs ++ ", and this is OTP " ++ Ours}
    end.

end_per_suite(_Config) ->
    ok.

debians_otp_release() ->
    Print = "io:put_chars(erlang:system_info(otp_release)), halt().",
    {0, Release} = harness:run("env", ["-i", "HOME=/", "/usr/bin/erl", "-noshell", "-eval", Print], []),
    binary_to_list(Release).

%%% RabbitMQ

rabbitmq_clusters_and_its_tools_work(Config) ->
    {[A, B, _] = Hosts, Servers} = rabbitmq_cluster(Config),
    %% A quorum queue of two members confirms only what both have stored.
    publish(A, "quorum"),
    sh(B, "rabbitmq-queues quorum_status orders | grep 'rabbit@b.*follower'"),
    stomp(B, "SUBSCRIBE\ndestination:/amq/queue/orders\nack:client\nprefetch-count:1\n\n", "one pizza"),
    sh(A, "rabbitmq-diagnostics -n rabbit@b check_running"),
    Tool = "rabbitmqctl -n rabbit@a list_vhosts",
    tools_leave_no_pins(Hosts, Tool),
    tools_need_a_pinned_key(Hosts, Tool),
    stop(Servers, "rabbitmqctl stop").

%% The tool asks its own node, and each node sends its rows straight to the tool. So here `a' dials a tool on `b'.
rabbitmqctl_hears_from_a_node_that_it_has_not_dialled(Config) ->
    {[A, B, _] = Hosts, _} = rabbitmq_cluster(Config),
    publish(A, "classic"),
    Tool = "rabbitmqctl list_queues --timeout 20 name messages",
    contains("orders\t1\n", sh(B, Tool)),
    tools_leave_no_pins(Hosts, Tool).

rabbitmq_cluster(Config) ->
    [A, B, _] = Hosts = hosts(#{user => "rabbitmq", node_name => "rabbit", ports => "25672, 35672-35682"}, Config),
    [write(Host, "etc/rabbitmq/rabbitmq-env.conf", project:doc_block(?PAGE, "rabbitmq-env.conf")) || Host <- Hosts],
    Servers = [{Host, start(Host, "rabbitmq-server")} || Host <- [A, B]],
    [eventually(fun() -> sh(Host, "rabbitmqctl await_startup") end, ?BOOT_TIME) || Host <- [A, B]],
    join(A, B),
    %% STOMP is text, so socat is a client.
    [sh(Host, "rabbitmq-plugins enable rabbitmq_stomp") || Host <- [A, B]],
    {Hosts, Servers}.

publish(Host, QueueType) ->
    stomp(Host, ["SEND\ndestination:/queue/orders\nx-queue-type:", QueueType,
                 "\npersistent:true\nreceipt:stored\n\none pizza"], "receipt-id:stored").

stomp(Host, Frame, Answer) ->
    Client = start(Host, "socat - TCP:127.0.0.1:61613"),
    program:type(Client, ["CONNECT\nlogin:guest\npasscode:guest\n\n", 0, Frame, 0]),
    program:await(Client, Answer),
    program:stop(Client).

%%% ejabberd

ejabberd_clusters_and_its_tools_work(Config) ->
    [A, B, _] = Hosts = hosts(#{user => "ejabberd", node_name => "ejabberd", ports => "4200-4210"}, Config),
    [configure_ejabberd(Host) || Host <- Hosts],
    Servers = [{Host, start(Host, "ejabberdctl foreground")} || Host <- [A, B]],
    [eventually(fun() -> sh(Host, "ejabberdctl status") end, ?BOOT_TIME) || Host <- [A, B]],
    join(A, B),
    sh(A, "ejabberdctl register alice localhost secret"),
    eventually(fun() -> ?assertEqual(<<"alice\n">>, sh(B, "ejabberdctl registered_users localhost")) end),
    sh(A, "ejabberdctl --node ejabberd@b register bob localhost secret"),
    eventually(fun() -> ?assertEqual(<<"alice\nbob\n">>, sh(A, "ejabberdctl registered_users localhost")) end),
    Tool = "ejabberdctl --node ejabberd@a status",
    tools_leave_no_pins(Hosts, Tool),
    tools_need_a_pinned_key(Hosts, Tool),
    stop(Servers, "ejabberdctl stop").

configure_ejabberd(Host) ->
    {ok, Debians} = file:read_file("/usr/share/ejabberd/ejabberdctl.cfg.example"),
    write(Host, "etc/ejabberd/ejabberdctl.cfg", [Debians, project:doc_block(?PAGE, "ejabberdctl.cfg")]),
    write(Host, "etc/ejabberd/inetrc", "{lookup, [file, native]}.\n"),
    write(Host, "etc/ejabberd/ejabberd.yml", "hosts: [localhost]\nacme: {auto: false}\n").

%%% What holds for both

keygen(Host) ->
    {match, [Key]} = re:run(sh(Host, block(Host, "keygen.sh")), "^key +(.*)", [multiline, {capture, [1], list}]),
    Host#{key => Key}.

pin(At, #{name := Name, key := Key}) ->
    sh(At, string:replace(string:replace(block(At, "pin.sh"), "@b", "@" ++ Name), "ssh-ed25519 AAAA...", Key)).

join(A, B) ->
    sh(B, block(B, "join.sh")),
    %% Newer releases of ejabberd join in the background.
    eventually(fun() -> passes_the_check(B) end, ?BOOT_TIME),
    Links = "{barrel_quic:trust_mode(), [{N, M} || #{node := N, method := M} <- barrel_quic:peers(),"
            " lists:member(N, nodes())]}",
    [?assertEqual({strict, [{node_of(Peer), key}]}, eval(Host, Links)) || {Host, Peer} <- [{A, B}, {B, A}]].

passes_the_check(#{user := User} = Host) ->
    %% rabbitmqctl sets its headings in bold, on a pipe too.
    Output = re:replace(sh(Host, block(Host, "check.sh")), "\e\\[[0-9]*m", "", [global, {return, binary}]),
    [contains(Shown, Output) || Shown <- project:doc_blocks(?PAGE, User ++ "-check.out")].

%% Only in `tofu' does a node write pins by itself, so the tool calls once more in that mode.
tools_leave_no_pins([A, B, _], Tool) ->
    sh(B, Tool),
    ok = eval(A, "barrel_quic:set_trust_mode(tofu)"),
    sh(B, Tool),
    ok = eval(A, "barrel_quic:set_trust_mode(strict)"),
    [?assertEqual([lists:concat([node_of(Peer), ".pub"])], pin_files(Host)) || {Host, Peer} <- [{A, B}, {B, A}]].

tools_need_a_pinned_key([A, B, C], Tool) ->
    is_refused(A, C, Tool),
    eventually(fun() -> sh(A, "grep -r '10.77.0.3.*untrusted_key' /var/log") end),
    %% The guide's way in for a host that runs only tools.
    pin(A, C),
    sh(C, Tool),
    sh(A, block(A, "unpin.sh")),
    is_refused(A, B, Tool),
    sh(C, Tool).

%% An unpinned node dials too, and is refused for the same reason. Its name tells it from its tools.
is_refused(At, #{address := Address} = From, Tool) ->
    ?assertNotMatch({0, _}, run(From, Tool)),
    Refusals = eval(At, "[{N, R} || #{name := N, reason := R, address := {Ip, _}, refused_by := local}"
                        " <- barrel_quic_nif:recent_refusals(), inet:ntoa(Ip) =:= \"" ++ Address ++ "\"]"),
    OfTools = [Refusal || {Name, _} = Refusal <- Refusals, Name =/= atom_to_binary(node_of(From))],
    ?assertEqual([untrusted_key], lists:usort([Reason || {_, Reason} <- OfTools]), Refusals).

stop(Servers, Command) ->
    [sh(Host, Command) || {Host, _} <- Servers],
    [?assertMatch({0, _}, program:await_exit(Server)) || {_, Server} <- Servers].

block(#{user := User}, Kind) ->
    project:doc_block(?PAGE, User ++ "-" ++ Kind).

node_of(#{node_name := NodeName, name := Name}) ->
    list_to_atom(NodeName ++ "@" ++ Name).

pin_files(#{folder := Folder, user := User}) ->
    filelib:wildcard("*", filename:join([Folder, "var/lib", User, "keys/trusted"])).

%% The value of an expression on the host's node.
eval(#{user := User} = Host, Expression) ->
    Output = sh(Host, ["echo '", Expression, ".' | runuser -u ", User, " -- env BARREL_QUIC_AUTH_KEY_DIR=/var/lib/",
                       User, "/keys /opt/barrel_quic/priv/bin/barrel-quic-call -e -sname ",
                       atom_to_list(node_of(Host))]),
    {ok, Tokens, _} = erl_scan:string(binary_to_list(Output) ++ "."),
    {ok, {ok, Value}} = erl_parse:parse_term(Tokens),
    Value.

%%% Hosts

hosts(Broker, Config) ->
    Scratch = harness:scratch(Config),
    App = project:unpack(#{folder => Scratch}),
    {_Switch, Places} = netns:lan(3),
    Hosts = [Broker#{name => Name, network => Network, address => Address, folder => filename:join(Scratch, Name)}
             || {Name, {Network, Address}} <- lists:zip(["a", "b", "c"], Places)],
    Names = ["127.0.0.1 localhost\n" | [[Address, " ", Name, "\n"] || #{name := Name, address := Address} <- Hosts]],
    Cookie = binary:encode_hex(crypto:strong_rand_bytes(20)),
    [firewall(Host) || Host <- Hosts],
    [A, B, C] = [keygen(install(boot(Host, Names, Cookie), App)) || Host <- Hosts],
    [pin(At, Of) || {At, Of} <- [{A, B}, {B, A}, {C, A}]],
    [A, B, C].

%% Only the ports that the guide names are open.
firewall(#{network := Network, ports := Ports}) ->
    Open = ["iif lo", "ct state established,related", "tcp dport 4369",
            ["meta l4proto { tcp, udp } th dport { ", Ports, " }"]],
    netns:filter(Network, [{input, [Match, " accept"]} || Match <- Open] ++ [{input, "drop"}]).

%% Debian's scripts have their paths built in, and change user. So a host has mounts of its own, which put its scratch
%% folder at those paths and make the rest read-only. It has its own process ids too: the kernel then ends epmd and
%% all else that leaves its process group, once the first process has lost its input, as it does when the case ends.
boot(#{name := Name, network := Network, folder := Folder, user := User} = Host, Names, Cookie) ->
    write(Host, "etc/hosts", Names),
    write(Host, ["var/lib/", User, "/.erlang.cookie"], Cookie),
    Script = "hostname $0; own=\"etc/$1 var/lib/$1 var/log/$1 run/$1\"; mkdir -p $own opt tmp\n"
             "chown -R $1: $own; chmod 400 var/lib/$1/.erlang.cookie; chmod 1777 tmp\n"
             "for path in etc/hosts etc/$1 var/lib/$1 var/log run opt tmp; do mount -nc --bind $path /$path; done\n"
             "mount -n -o remount,bind,ro /; echo booted; cat; exit",
    {Enter, Args} = netns:exec(Network, "unshare"),
    Init = open_port({spawn_executable, Enter},
                     [{args, Args ++ ["--mount", "--uts", "--pid", "--kill-child", "--mount-proc",
                                      "sh", "-ec", Script, Name, User]}, {cd, Folder}, stderr_to_stdout]),
    receive {Init, {data, Answer}} -> ?assertEqual("booted\n", Answer) end,
    Host#{pid => netns:pid(Init)}.

install(#{folder := Folder} = Host, App) ->
    Name = filename:basename(App),
    {0, _} = harness:run("tar", ["-czf", filename:join([Folder, "tmp", Name ++ ".tar.gz"]), Name],
                         [{cd, filename:dirname(App)}]),
    sh(Host, project:doc_block(?PAGE, "install.sh")),
    Host.

write(#{folder := Folder}, Path, Text) ->
    harness:write(filename:join(Folder, lists:flatten(Path)), Text).

%% Gives what a script prints. It must succeed.
sh(Host, Script) ->
    {Status, Output} = run(Host, Script),
    ?assertEqual(0, Status, {iolist_to_binary(Script), binary_to_list(Output)}),
    Output.

run(#{name := Name} = Host, Script) ->
    {Status, Output} = harness:run("nsenter", enter(Host, Script), []),
    ct:log("~s# ~s~n~s~nexit status ~b", [Name, Script, Output, Status]),
    {Status, Output}.

start(Host, Script) ->
    program:start("nsenter", enter(Host, Script), []).

%% The flags keep many VMs light on a small machine, where RabbitMQ would also bind them all to one core.
enter(#{pid := Pid}, Script) ->
    ["--target", Pid, "--net", "--mount", "--root", "--uts", "--pid=/proc/" ++ Pid ++ "/ns/pid_for_children",
     "env", "-i", "--chdir=/tmp", "PATH=/usr/sbin:/usr/bin:/sbin:/bin", "HOME=/tmp", "LANG=C.UTF-8",
     "ERL_FLAGS=+S 1 +stbt u +sbwt none +sbwtdcpu none +sbwtdio none", "sh", "-ec", iolist_to_binary(Script)].
