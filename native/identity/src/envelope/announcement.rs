//! The datagram with which a node announces itself for LAN discovery. An announcement is only a
//! hint about a node's address, and never makes the node trusted.

use std::net::{Ipv4Addr, SocketAddrV4};

use bytes::BufMut;

use super::format::{Envelope, Purpose};
use crate::admission::{Ground, Position, Profile};
use crate::clock::Millis;
use crate::{NodeName, PublicKey, Result, Trust, base::reader::Reader};

const MAGIC: &[u8] = b"BQLD";

/// A tag in each announcement that tells clusters on the same LAN apart.
pub type ClusterTag = [u8; 8];

/// How this node's admission rules would treat the announcing node if this node dialled it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// The announcer signed with the key that is pinned for its name.
    Pinned,
    /// The announcer's certificate would admit it.
    Certified,
    /// The announcer would be admitted without a pin or a certificate: as a first contact, or
    /// because this node is its tool.
    Unknown,
    /// The announcer would be refused.
    Refused,
}

impl Standing {
    /// The name of the standing, which Erlang code sees as an atom.
    pub fn name(self) -> &'static str {
        match self {
            Self::Pinned => "pinned",
            Self::Certified => "certified",
            Self::Unknown => "unknown",
            Self::Refused => "refused",
        }
    }
}

/// An announcement whose signatures have been verified.
#[derive(Debug)]
pub struct Announcement {
    /// The node name that the announcer claims.
    pub name: NodeName,
    /// True if the announcer is a hidden node.
    pub hidden: bool,
    /// The keys that signed the announcement, newest first.
    pub keys: Vec<PublicKey>,
    /// The UDP address on which the announcer listens.
    pub address: SocketAddrV4,
    /// The time at which the announcement was made, by the announcer's clock.
    pub time: Millis,
    /// How this node's admission rules would treat the announcer.
    pub standing: Standing,
}

/// Builds the signed datagram that announces this node at `address`.
pub fn announce(
    trust: &Trust,
    cluster: &ClusterTag,
    own: Profile,
    address: SocketAddrV4,
    now: Millis,
) -> Result<Vec<u8>> {
    let mut payload = [&cluster[..], &address.ip().octets()].concat();
    payload.put_u16(address.port());
    payload.put_u8(own.hidden.into());
    let credentials = &trust.credentials()?;
    let envelope = Envelope { time: now, name: own.name, credentials, payload: &payload };
    Ok([MAGIC, cluster, &envelope.seal(Purpose::Announcement, &*trust.keyring()?)].concat())
}

/// Decodes and verifies an announcement, or returns `None` if the datagram is not valid.
/// `is_hidden` says whether this node, the receiver, is hidden.
///
/// The datagram must come from the IP address that it announces, and its time must be within
/// `auth_timestamp_window`. A replay can therefore only repeat what the signer has recently said.
pub fn read(
    trust: &Trust,
    is_hidden: bool,
    cluster: &ClusterTag,
    source: Ipv4Addr,
    datagram: &[u8],
    now: Millis,
) -> Option<Announcement> {
    let sealed = datagram.strip_prefix(MAGIC)?.strip_prefix(cluster)?;
    let (Envelope { time, name, payload, .. }, sender) =
        Envelope::open(Purpose::Announcement, sealed).ok()?;
    let mut payload = Reader(payload.strip_prefix(cluster)?);
    let address = SocketAddrV4::new(payload.array::<4>()?.into(), payload.u16()?);
    let hidden = payload.u8()? & 1 != 0;
    let is_timely = trust.policy().timestamp_window.is_none_or(|max| now.abs_diff(time) <= max);
    if *address.ip() != source || address.port() == 0 || name.is_dynamic() || !is_timely {
        return None;
    }
    let position = Position { hidden: is_hidden, ..Position::default() };
    let standing = match trust.decide(position, &sender).map(|admission| admission.ground) {
        Ok(Ground::Pinned | Ground::Rotated(_)) => Standing::Pinned,
        Ok(Ground::Certified) => Standing::Certified,
        Ok(_) => Standing::Unknown,
        Err(_) => Standing::Refused,
    };
    Some(Announcement { name, hidden, keys: sender.keys, address, time, standing })
}
