//! Conversions between Rust values and Erlang terms. Node names and other text from a peer are
//! passed as binaries, so that a peer cannot fill the atom table through this code.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use barrel_quic_identity::admission::Ground;
use barrel_quic_identity::ca::Certified;
use barrel_quic_identity::handshake::proof::Side;
use barrel_quic_identity::store::HandlerName;
use barrel_quic_identity::{Error, ErrorKind, NodeName, Party, PublicKey, Refusal, Result};
use barrel_quic_transport::{
    GuestEntry, Interface, Origin, PeerEntry, Proxy, Record, scope_id, scope_of,
};
use rustler::{
    Atom, Binary, Decoder, Encoder, Env, LocalPid, NewBinary, NifResult, NifUntaggedEnum, OwnedEnv,
    Term,
};

use super::kept::Secret;

/// Builds an Erlang map whose keys are atoms: `map!(env, { key: value })`.
macro_rules! map {
    ($env:expr, { $($key:ident: $value:expr),* $(,)? }) => {{
        use rustler::Encoder;
        let key = |name| $crate::nif::terms::Name(name).encode($env);
        let pairs = [$((key(stringify!($key)), $value.encode($env))),*];
        rustler::Term::map_from_pairs($env, &pairs).expect("the keys differ")
    }};
}
pub(crate) use map;

/// A string that is encoded as an Erlang atom. The string must be `'static`, which ensures that it
/// did not come from a peer.
pub struct Name(pub &'static str);

impl Encoder for Name {
    fn encode<'a>(&self, env: Env<'a>) -> Term<'a> {
        Atom::from_str(env, self.0).expect("our names are short").encode(env)
    }
}

/// An optional value, where `None` is encoded as the atom `undefined`.
pub struct Maybe<T>(pub Option<T>);

impl<T: Encoder> Encoder for Maybe<T> {
    fn encode<'a>(&self, env: Env<'a>) -> Term<'a> {
        self.0.as_ref().map_or_else(|| Name("undefined").encode(env), |value| value.encode(env))
    }
}

/// The result of a NIF, which is encoded as `ok`, `{ok, Value}` or `{error, {Kind, Message}}`.
pub struct Reply<T>(Result<Option<T>>);

/// Runs `action`, and replies `{ok, Value}` or an error.
pub fn value<T>(action: impl FnOnce() -> Result<T>) -> Reply<T> {
    Reply(action().map(Some))
}

/// Runs `action`, and replies `ok` or an error.
pub fn done(action: impl FnOnce() -> Result<()>) -> Reply<Name> {
    Reply(action().map(|()| None))
}

impl<T: Encoder> Encoder for Reply<T> {
    fn encode<'a>(&self, env: Env<'a>) -> Term<'a> {
        match &self.0 {
            Ok(None) => rustler::types::atom::ok().encode(env),
            Ok(Some(value)) => (Name("ok"), value).encode(env),
            Err(cause) => error(env, cause),
        }
    }
}

pub fn error<'a>(env: Env<'a>, error: &Error) -> Term<'a> {
    env.error_tuple((Name(error.kind.name()), &error.message))
}

pub fn binary<'a>(env: Env<'a>, bytes: &[u8]) -> Term<'a> {
    let mut binary = NewBinary::new(env, bytes.len());
    binary.as_mut_slice().copy_from_slice(bytes);
    binary.into()
}

pub fn name(binary: Binary) -> Result<NodeName> {
    NodeName::parse(&binary)
}

/// Parses this node's own name. Returns `None` for an invalid name, and for `nonode@nohost`, which
/// a VM without distribution has.
pub fn own_name(binary: Binary) -> Option<NodeName> {
    name(binary).ok().filter(|name| name.as_str() != "nonode@nohost")
}

pub fn path<'a>(binary: &'a Binary) -> &'a Path {
    Path::new(OsStr::from_bytes(binary))
}

/// Builds the error for a value that this library does not recognise, which can happen when newer
/// Erlang code runs on an older library.
pub fn unknown(what: &str) -> Error {
    ErrorKind::BadOption.because(format!("this release of the library does not know that {what}"))
}

/// An IP address in the tuple form of OTP's `inet:ip_address()`.
#[derive(Clone, Copy, NifUntaggedEnum)]
pub enum Ip {
    V4((u8, u8, u8, u8)),
    V6(Ipv6),
}

/// The eight groups of an IPv6 address. A struct is needed because Rustler converts plain tuples of
/// at most seven elements.
#[derive(Clone, Copy, rustler::NifTuple)]
pub struct Ipv6(u16, u16, u16, u16, u16, u16, u16, u16);

impl From<Ip> for IpAddr {
    fn from(ip: Ip) -> Self {
        match ip {
            Ip::V4(octets) => <[u8; 4]>::from(octets).into(),
            Ip::V6(Ipv6(a, b, c, d, e, f, g, h)) => [a, b, c, d, e, f, g, h].into(),
        }
    }
}

/// An IP address as `barrel_quic_ip` has it: alone, or with the name or index of its interface.
#[derive(NifUntaggedEnum)]
#[rustler(decode)]
pub enum ScopedIp {
    Plain(Ip),
    Scoped((Ipv6, String)),
}

impl ScopedIp {
    /// Makes a socket address. Fails if the scope is not an interface of this host.
    pub fn with_port(&self, port: u16) -> Result<SocketAddr> {
        Ok(match *self {
            Self::Plain(ip) => (IpAddr::from(ip), port).into(),
            Self::Scoped((Ipv6(a, b, c, d, e, f, g, h), ref scope)) => {
                SocketAddrV6::new([a, b, c, d, e, f, g, h].into(), port, 0, scope_id(scope)?).into()
            }
        })
    }
}

/// The local address, network device and `IPV6_V6ONLY` setting for a socket, in the map that
/// `barrel_quic_socket_options` builds.
#[derive(rustler::NifMap)]
#[rustler(decode)]
pub struct BindOptions<'a> {
    ip: Option<ScopedIp>,
    device: Option<Binary<'a>>,
    ipv6_only: bool,
}

impl BindOptions<'_> {
    pub fn interface(self) -> Result<Interface> {
        let address = self.ip.map(|ip| ip.with_port(0)).transpose()?;
        Ok(Interface {
            address,
            device: self.device.map(|name| name.to_vec()),
            ipv6_only: self.ipv6_only,
        })
    }
}

/// Where a dial starts from: the keys of [`BindOptions`], and perhaps the key `proxy`.
pub struct DialOptions<'a>(BindOptions<'a>, Option<ProxyOptions>);

#[derive(rustler::NifMap)]
#[rustler(decode)]
struct ProxyOptions {
    target: String,
    credentials: Option<Secret>,
}

impl<'a> Decoder<'a> for DialOptions<'a> {
    fn decode(map: Term<'a>) -> NifResult<Self> {
        let proxy = map.map_get(Name("proxy")).ok().map(Term::decode).transpose()?;
        Ok(Self(map.decode()?, proxy))
    }
}

impl DialOptions<'_> {
    pub fn origin(self) -> Result<Origin> {
        let proxy = self.1.map(|ProxyOptions { target, credentials }| Proxy {
            target,
            credentials: credentials.as_ref().map(Secret::bytes),
        });
        Ok(Origin { interface: self.0.interface()?, proxy })
    }
}

/// Adds the key `scope` to a map, if the address that the map describes has a scope.
fn with_scope(map: Term, address: Option<SocketAddr>) -> Term {
    match address.and_then(scope_of) {
        Some(scope) => merge(map, map!(map.get_env(), { scope: scope })),
        None => map,
    }
}

pub fn address(address: SocketAddr) -> (Ip, u16) {
    let ip = match address.ip() {
        IpAddr::V4(ip) => Ip::V4(ip.octets().into()),
        IpAddr::V6(ip) => {
            let [a, b, c, d, e, f, g, h] = ip.segments();
            Ip::V6(Ipv6(a, b, c, d, e, f, g, h))
        }
    };
    (ip, address.port())
}

/// Describes a public key as a map of its raw bytes, fingerprint, node ID and text form.
pub fn key<'a>(env: Env<'a>, key: &PublicKey) -> Term<'a> {
    map!(env, {
        public_key: binary(env, &key.0),
        fingerprint: key.fingerprint(),
        node_id: key.node_id(),
        text: key.to_text(),
    })
}

/// Encodes public keys as a list of raw 32-byte binaries.
pub fn keys<'a>(env: Env<'a>, keys: &[PublicKey]) -> Vec<Term<'a>> {
    keys.iter().map(|key| binary(env, &key.0)).collect()
}

pub fn certificate<'a>(env: Env<'a>, certified: &Certified) -> Term<'a> {
    map!(env, {
        ca: certified.issuer.node_id(),
        guest: certified.terms.guest,
        names: certified.terms.names.as_str(),
        issued_at: certified.issued,
        expires_at: certified.terms.expires,
        metadata: certified.terms.metadata.iter().collect::<HashMap<_, _>>(),
    })
}

pub fn refusal<'a>(env: Env<'a>, refusal: &Refusal) -> Term<'a> {
    map!(env, {
        reason: Name(refusal.reason.name()),
        refused_by: Name(if refusal.by == Party::Local { "local" } else { "peer" }),
        detail: refusal.detail,
        advice: refusal.reason.advice(),
    })
}

/// Describes a refusal as a map, together with its time, its direction and the peer involved.
pub fn record<'a>(env: Env<'a>, record: &Record) -> Term<'a> {
    let reason = record.refusal.reason;
    let circumstances = map!(env, {
        advice: if record.is_guest { reason.guest_advice() } else { reason.advice() },
        name: Maybe(record.name.as_ref().map(NodeName::as_str)),
        address: Maybe(record.address.map(address)),
        direction: direction(record.side),
        time: record.time,
        guest: record.is_guest,
    });
    with_scope(merge(refusal(env, &record.refusal), circumstances), record.address)
}

pub fn link_info<'a>(env: Env<'a>, entry: &PeerEntry) -> Term<'a> {
    let ((peer, certified), ground, of_tool) =
        (entry.peer(), entry.ground(), entry.tool_certificate());
    let pinned_as = match &ground {
        Some(Ground::PinnedTool(name)) => Some(name.as_str()),
        _ => None,
    };
    // If the peer has a certificate, report the certified key as its main key, even if the peer
    // proves others too. The certified key is the one that an operator would have to revoke.
    let main = certified.as_ref().or(of_tool.as_ref()).map(|certified| &certified.key);
    let main = main.or(peer.keys().first());
    let info = map!(env, {
        id: entry.id,
        name: peer.profile().name.as_str(),
        hidden: peer.profile().hidden,
        is_tool: entry.is_tool(),
        is_held: entry.is_held(),
        key: Maybe(main.map(|main| key(env, main))),
        keys: keys(env, peer.keys()),
        certificate: Maybe(certified.as_ref().map(|certified| certificate(env, certified))),
        tool_certificate: Maybe(of_tool.as_ref().map(|certified| certificate(env, certified))),
        rule: Maybe(ground.as_ref().map(|ground| Name(ground.name()))),
        pinned_as: Maybe(pinned_as),
        method: Name(peer.method().name()),
        version: entry.authenticated.version(),
        direction: direction(entry.side),
        address: address(entry.address),
    });
    with_scope(info, Some(entry.address))
}

pub fn guest_info<'a>(env: Env<'a>, entry: &GuestEntry) -> Term<'a> {
    let (rights, remote) = (entry.rights(), entry.address());
    let granted: Vec<_> = rights.granted.iter().flatten().map(HandlerName::as_str).collect();
    let rule = match entry.side() {
        Side::Dialler => "dialled",
        _ if rights.by_role => "role",
        _ if rights.is_member => "member",
        _ => "grant",
    };
    let info = map!(env, {
        id: entry.id,
        rule: Name(rule),
        name: Maybe(rights.certificate.as_ref().map(|certified| certified.terms.names.as_str())),
        digest: binary(env, &entry.admitted.digest()),
        key: key(env, &rights.key),
        keys: keys(env, entry.admitted.guest().keys()),
        granted: granted,
        certificate: Maybe(rights.certificate.as_ref().map(|certified| certificate(env, certified))),
        member: rights.is_member,
        transport: Name(if entry.is_on_tcp() { "tcp" } else { "udp" }),
        direction: direction(entry.side()),
        address: address(remote),
    });
    with_scope(info, Some(remote))
}

/// Returns `map` with the pairs of `more` added, as `maps:merge/2` does.
pub fn merge<'a>(map: Term<'a>, more: Term<'a>) -> Term<'a> {
    let pairs = rustler::MapIterator::new(more).into_iter().flatten();
    pairs.fold(map, |map, (key, value)| map.map_put(key, value).unwrap_or(map))
}

pub fn direction(side: Side) -> Name {
    Name(if side == Side::Dialler { "outgoing" } else { "incoming" })
}

/// Sends `{barrel_quic_nif, Message}` to the process `to`, and returns false if that process is
/// dead. Call this function only from a thread that the VM does not manage, such as the endpoint's
/// thread.
pub fn send_message(to: &LocalPid, message: impl for<'a> FnOnce(Env<'a>) -> Term<'a>) -> bool {
    OwnedEnv::new()
        .send_and_clear(to, |env| (Name("barrel_quic_nif"), message(env)).encode(env))
        .is_ok()
}
