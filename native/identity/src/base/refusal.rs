//! Refusals: the reasons why a link could not be made or kept. One table gives each reason its wire
//! code, its Erlang atom and its advice for the operator.

use std::fmt;

macro_rules! reasons {
    ($($variant:ident = $code:literal, $name:literal, $advice:literal;)*) => {
        /// The reason why a link was refused, or why a connection attempt failed.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Reason {
            $(#[doc = $advice] $variant = $code,)*
        }

        impl Reason {
            /// All refusal reasons, in the order of their codes.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// The name of the reason, which Erlang code sees as an atom.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),* }
            }

            /// Text for the operator that explains the reason and says how to fix the problem.
            pub fn advice(self) -> &'static str {
                match self { $(Self::$variant => $advice),* }
            }
        }
    };
}

reasons! {
    MalformedMessage = 1, "malformed_message",
        "A message could not be decoded. Check that both ends run barrel_quic.";
    UnexpectedMessage = 2, "unexpected_message",
        "A message came out of order, or a stream had too many gaps. Check that both ends run barrel_quic.";
    MessageTooLarge = 3, "message_too_large",
        "A message was over the size limit. Check that both ends run barrel_quic.";
    NoCommonVersion = 4, "no_common_version",
        "The nodes share no protocol version. Upgrade the older one.";
    NoCommonMethod = 5, "no_common_method",
        "One node has no key, and the other demands one. Set auth_enabled to true on the first; \
         or, on the second, list it in cookie_only_nodes and remove its pin.";
    MethodNotOffered = 6, "method_not_offered",
        "The peer answered with a method that was not agreed. Treat it as an attack.";
    BadName = 7, "bad_name",
        "The node name has characters or a length that barrel_quic does not accept, or the \
         nodes mix -name and -sname. Rename the node, or start both with the same flag.";
    WeakKey = 8, "weak_key",
        "The key is not a sound Ed25519 key. Give its node a new identity.";
    ClockSkew = 9, "clock_skew",
        "The clocks differ by more than auth_timestamp_window. Set them, or widen the window.";
    BadSignature = 10, "bad_signature",
        "A signature does not belong to this connection. Something between the nodes may be \
         ending TLS or replaying messages.";
    BadCookie = 11, "bad_cookie",
        "The cookies differ. Give both nodes the same one; if they have it, something between \
         them is ending TLS.";
    UntrustedKey = 12, "untrusted_key",
        "The refusing node has no pin for the other, and needs one. There, call barrel_quic:pin/2.";
    KeyMismatch = 13, "key_mismatch",
        "The key is not the one that the refusing node expects. If it was changed on purpose, \
         call barrel_quic:repin/2 there; if not, somebody is posing as the node.";
    BadPin = 14, "bad_pin",
        "The refusing node's pin file for the other cannot be used. There, fix or remove the file.";
    NameMismatch = 15, "name_mismatch",
        "The node is not the one that it was dialled as, claimed to be or is certified as. Check \
         its name and address.";
    PinWriteFailed = 16, "pin_write_failed",
        "The refusing node could not write the pin. There, make the key folder writable, free \
         some disk space, or place the pin beforehand.";
    HandshakeTimeout = 17, "handshake_timeout",
        "The handshake began and did not end in time. Look for packet loss or an overloaded node, \
         or raise auth_handshake_timeout and net_setuptime.";
    NotAllowed = 18, "not_allowed",
        "The refusing node does not allow the other. Check its net_kernel:allow/1 list and check_ip, \
         and that the port is not one for guests alone.";
    Overloaded = 19, "overloaded",
        "The refusing node has too many handshakes in progress. Try again, and look for a flood \
         on its port.";
    SystemLimit = 20, "system_limit",
        "The refusing node is out of file descriptors, ports or memory. Raise its limit (ulimit -n).";
    InternalError = 21, "internal_error",
        "barrel_quic failed on the refusing node. Report it, with that node's log.";
    NoCertificate = 22, "no_certificate",
        "The refusing node needs a certificate, and the other showed none. Give it an identity \
         line from `barrel-quic ca issue`, or certify its key folder with `barrel-quic ca sign`.";
    BadCertificate = 23, "bad_certificate",
        "The certificate is damaged, for another key, or from a CA that the refusing node does not \
         know. If the CA was rotated, give both nodes a new `barrel-quic ca bundle`. If not, replace \
         the identity line with `ca issue`, or certify the key folder again with `ca sign`.";
    Expired = 24, "expired",
        "The certificate has expired, or its CA has been replaced. Run `barrel-quic ca renew`, and \
         give the nodes a new `ca bundle`. Without auth_bundle_file, give the node its renewed identity \
         line, or put the renewed certificate in its key folder.";
    Revoked = 25, "revoked",
        "The CA has revoked the key. Only a later certificate, or a new identity, gets its node in.";
    RoleNotAllowed = 26, "role_not_allowed",
        "The certificate's role is not in the refusing node's allowed_roles. Add the role there, or \
         certify the key with another role. The newest certificate in that node's bundle is the one \
         that counts.";
    NotAdmitted = 27, "not_admitted",
        "The refusing node has no grant for the guest's key, and exposes nothing to its certificate's \
         role. There, call barrel_quic:grant/2.";
    TooManyGuests = 28, "too_many_guests",
        "The refusing node has as many guest links as it takes, in all or under this key. Raise its \
         max_guests and ulimit -n, or give each guest a key of its own.";
    Unavailable = 29, "unavailable",
        "The host is starting, draining or stopping, and takes no guests for now. Try again, or dial \
         another host. If that lasts, check that the host's application exposes its handlers.";
    Unreachable = 256, "unreachable",
        "No transport that was tried has given a link. Unless the details name another cause, the host may be down, a firewall may drop \
         UDP and TCP to the node's port, or the path may lose packets of 1,228 bytes.";
    ConnectionRefused = 257, "connection_refused",
        "No barrel_quic node listens on that port. The node is down, or it runs another carrier such as \
         inet_tcp: start it with -proto_dist barrel_quic. A firewall that rejects looks the same.";
    UnknownHost = 258, "unknown_host",
        "No address was found for the host in the node's name. Check the name, DNS and the hosts file.";
    NotRegistered = 259, "not_registered",
        "No port is known for the node. Check that it runs, and that its host's epmd can be reached.";
    ClusterMismatch = 260, "cluster_mismatch",
        "The nodes parted during the TLS handshake. Most likely their cluster_secret differs.";
    QuicFailed = 261, "quic_failed",
        "QUIC or TLS ended the connection with an error. If that happens again between barrel_quic \
         nodes, upgrade the older one, or report it with the logs of both.";
    Closed = 262, "closed",
        "The peer closed the connection and gave no reason. It may be stopping; see its log.";
    Unknown = 263, "unknown_reason",
        "The peer refused with a code from a later release. See its log.";
    MtuTooSmall = 264, "mtu_too_small",
        "The path's MTU is too small for QUIC, which needs 1,228 bytes over IPv4 and 1,248 over \
         IPv6. Raise it on the interface or tunnel.";
    WrongProtocol = 265, "wrong_protocol",
        "A client on the TCP port does not speak barrel_quic. Start a node with -proto_dist barrel_quic, \
         and have a health check only connect, without sending anything.";
}

impl Reason {
    /// Reasons with this code or a higher one describe failures that a node observes locally. Such
    /// codes are never sent to the peer.
    const FIRST_LOCAL: u16 = 256;

    /// The advice for a refusal on a guest link. Some of the usual advice would be wrong there:
    /// guest links use no pins, and giving a guest a node's certificate would admit it to
    /// distribution.
    pub fn guest_advice(self) -> &'static str {
        match self {
            Self::KeyMismatch => {
                "The host has another key than the one that was dialled. If that was changed on \
                 purpose, dial the new one; if not, somebody is posing as the host."
            }
            Self::BadCertificate => {
                "The certificate is damaged, for another key, or from a CA that the refusing node \
                 does not know. If the CA was rotated, give that node a new `barrel-quic ca bundle`. If \
                 not, make another with `ca issue` or `ca sign`, with --guest for a guest."
            }
            Self::Expired => {
                "The certificate has expired, or its CA has been replaced. Run `barrel-quic ca renew`, \
                 and give the host a new `ca bundle`: the host takes its own renewal from there, and \
                 hands each guest its own. Without auth_bundle_file, deploy the renewed line or \
                 certificate. A new one is made with --guest for a guest."
            }
            Self::NoCertificate => {
                "A certificate is needed, and none was shown. A host that is dialled by role needs one \
                 with that role. Make it with `barrel-quic ca issue` or `ca sign`, with --guest for a guest."
            }
            Self::RoleNotAllowed => {
                "In a dial by role, the host's certificate does not have that role. Check the role and \
                 the address, or certify the host with that role."
            }
            _ => self.advice(),
        }
    }

    /// The code to send in FAIL and in QUIC's CONNECTION_CLOSE frame, or `None` if the reason is
    /// never sent to the peer.
    pub fn wire_code(self) -> Option<u16> {
        Some(self as u16).filter(|&code| code < Self::FIRST_LOCAL)
    }

    /// Converts a code from the peer into a reason. A code that this release does not know becomes
    /// [`Self::Unknown`].
    pub fn from_wire(code: u64) -> Self {
        let has_code = |reason: &Self| reason.wire_code().map(u64::from) == Some(code);
        Self::ALL.iter().copied().find(has_code).unwrap_or(Self::Unknown)
    }

    /// Looks up a reason by the name that [`Self::name`] returns.
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|reason| reason.name() == name)
    }

    /// Creates a refusal by this node, with details for the log. The caller must escape any text in
    /// `detail` that came from the peer.
    pub fn because(self, detail: impl Into<String>) -> Refusal {
        Refusal { reason: self, by: Party::Local, detail: detail.into() }
    }

    /// Creates a refusal by the peer. It has no details, because the peer sends only a code.
    pub fn by_peer(self) -> Refusal {
        Refusal { reason: self, by: Party::Peer, detail: String::new() }
    }
}

/// The side of a connection that made a refusal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Party {
    /// This node refused the peer.
    Local,
    /// The peer refused this node.
    Peer,
}

/// A refusal of a link, made either by this node or by the peer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    /// The reason for the refusal.
    pub reason: Reason,
    /// The side that made the refusal.
    pub by: Party,
    /// Details for this node's operator. The details are never sent to the peer.
    pub detail: String,
}

impl From<Reason> for Refusal {
    fn from(reason: Reason) -> Self {
        reason.because("")
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: ", self.reason.name())?;
        if !self.detail.is_empty() {
            write!(f, "{}. ", self.detail)?;
        }
        f.write_str(self.reason.advice())
    }
}

impl std::error::Error for Refusal {}
