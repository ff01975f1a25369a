%% The names that are exposed, and who may use each. They outlive every process of ours.
-module(barrel_quic_exposed).

-export([store/2, remove/2, publish_roles/0, names/0, has_name/1, find/3, permits/2]).

-export_type([type/0]).

-include("barrel_quic_guest.hrl").

-type type() :: handler | stream.

%% Only `barrel_quic_guests' changes them, so that no change undoes another.
-spec store(type(), #exposed{}) -> ok.
store(Type, #exposed{name = Name} = Exposed) ->
    replace((all())#{{Type, Name} => Exposed}).

%% Says whether it was there.
-spec remove(type(), binary()) -> boolean().
remove(Type, Name) ->
    is_map_key({Type, Name}, all()) andalso replace(maps:remove({Type, Name}, all())) =:= ok.

%% A certificate admits a guest only while some name is exposed to its role.
-spec publish_roles() -> ok.
publish_roles() ->
    barrel_quic_nif:set_exposed_roles([Role || #exposed{roles = Roles} <- maps:values(all()), Role <- Roles]).

%% As the status screen shows them.
-spec names() -> [binary()].
names() ->
    lists:sort([if Type =:= stream -> <<Name/binary, " (stream)">>; true -> Name end
                || {Type, Name} <- maps:keys(all())]).

-spec has_name(binary()) -> boolean().
has_name(Name) ->
    is_map_key({handler, Name}, all()) orelse is_map_key({stream, Name}, all()).

%% A name that is not there, and one that the guest may not use, look the same.
-spec find(type(), binary(), barrel_quic:guest()) -> {ok, #exposed{}} | error.
find(Type, Name, Guest) ->
    case all() of
        #{{Type, Name} := Exposed} -> case permits(Exposed, Guest) of true -> {ok, Exposed}; false -> error end;
        #{} -> error
    end.

%% A name's `authorize' is asked after this.
-spec permits(#exposed{}, barrel_quic:guest()) -> boolean().
permits(#exposed{name = Name, roles = Roles}, #{member := IsMember, granted := Granted, metadata := Metadata}) ->
    IsMember orelse lists:member(Name, Granted) orelse lists:member(maps:get(<<"role">>, Metadata, none), Roles).

all() ->
    persistent_term:get(?MODULE, #{}).

replace(All) ->
    persistent_term:put(?MODULE, All),
    publish_roles().
