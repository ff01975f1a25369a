//! The carrier, which holds the state that one node's endpoint and links share: the node's trust,
//! its TLS certificate, its tables of links, and its recent refusals.
//!
//! Other files add methods to [`Carrier`], each for its own subject, such as dialling or reviewing
//! links.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use barrel_quic_identity::admission::{Change, Evidence};
use barrel_quic_identity::envelope::announcement::ClusterTag;
use barrel_quic_identity::{NodeName, PublicKey, Refusal, Result, Trust};
use parking_lot::{Mutex, RwLock};
use quinn_proto::crypto::rustls::QuicClientConfig;
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use super::endings::{Ending, Endings};
use super::guests::{GuestSettings, GuestTable};
use super::history::{History, Record};
use super::lost::LostPeers;
use super::metrics::{HiddenNodes, Metrics};
use super::table::{LinkId, PeerEntry, PeerTable};
use crate::net::{optional, runtime};
use crate::quic::tls::{self, ServerCertificate};
use crate::quic::tuning::Tuning;

/// The `transport` option, which says what may carry a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transports {
    /// UDP where it passes, and TCP where it does not.
    Auto,
    /// Only UDP. Lifelines still use TCP, and carry no packets.
    Udp,
    /// Only TCP.
    Tcp,
}

/// The options of the transport. The options that decide which peers are admitted are in the
/// identity crate's `Policy` instead.
pub struct Settings {
    /// The `auth_handshake_timeout` option: the time allowed for TLS and the authentication
    /// handshake together.
    pub handshake_timeout: Duration,
    /// The `cluster_secret` option. The ALPN protocol name (RFC 7301) is derived from this secret,
    /// so nodes with different secrets fail to connect during TLS.
    pub cluster_secret: Option<Zeroizing<Vec<u8>>>,
    /// The `lifeline` option: whether each dist link gets a TCP connection beside it, to detect the
    /// death of the peer's process quickly.
    pub lifeline: bool,
    /// The `transport` option.
    pub transports: Transports,
    /// The limit on guest links, and the roles that are admitted without a grant.
    pub guests: GuestSettings,
    /// The options for QUIC's performance, such as congestion control and window sizes.
    pub tuning: Tuning,
}

/// Where a change of trust has come from.
#[derive(Clone, Debug)]
pub enum Source {
    /// A function that was called on this node.
    Call,
    /// A file that has changed.
    File,
    /// The node or guest that this text describes.
    Peer(String),
    /// A review found the change before its cause had reported it.
    Unknown,
}

/// An event that the carrier reports to the node's log.
pub enum Notice {
    /// A connection was refused. The number says how many refusals with the same reason were left
    /// out of the log, by rate limiting, since the last one that was logged.
    Refused(Record, u64),
    /// A peer connected for the first time, and its key was pinned.
    Pinned(NodeName, PublicKey),
    /// A peer proved both its pinned key and a newer key, so its pin was moved to the newer key.
    PinMoved(NodeName, PublicKey),
    /// A peer was admitted without a valid certificate, although this node has a CA. The refusal
    /// says what is wrong with the peer's certificate.
    Uncertified(NodeName, Refusal),
    /// The node's trust has changed, other than by the two kinds of pin above.
    TrustChanged(Change, Source),
    /// The node has new keys, a new certificate, a new bundle, or new CA statements from its files.
    Reloaded,
    /// A peer has brought new CA statements. The bytes are to be forwarded over the dist links.
    Statements(Vec<u8>),
    /// A host that was dialled by its key has an expired certificate. The string is a warning for the
    /// operator.
    ExpiredHost(String),
    /// A file in the key folder is unreadable, misplaced or has changed in a harmful way. The
    /// string is a warning for the operator.
    FaultyFile(String),
    /// The system has refused an optional socket feature. The string is a warning for the operator.
    MissingFeature(String),
    /// A link uses TCP because UDP does not pass. The string is a warning for the operator.
    OverTcp(String),
    /// A host allows a guest link less time than this node's options ask for. The string is a warning for the operator.
    ShortenedTiming(String),
}

/// The state that the endpoint and all links of one node share.
pub struct Carrier {
    pub(crate) trust: Arc<Trust>,
    pub(crate) tuning: Tuning,
    pub(crate) handshake_timeout: Duration,
    pub(crate) lifeline: bool,
    pub(crate) transports: Transports,
    pub(crate) client_tls: Arc<QuicClientConfig>,
    pub(crate) guest_tls: Arc<QuicClientConfig>,
    pub(crate) peers: PeerTable,
    pub(crate) guests: GuestTable,
    pub(crate) lost: LostPeers,
    pub(crate) endings: Endings,
    /// When the carrier was created. The timers of idle links are aligned to this instant, so that
    /// they fire together.
    pub(crate) started: Instant,
    alpn: Vec<u8>,
    certificate: RwLock<Arc<ServerCertificate>>,
    pub(crate) history: Mutex<History>,
    pub(crate) metrics: Mutex<Metrics>,
    hidden_nodes: Mutex<HiddenNodes>,
    log: Arc<dyn Fn(Notice) + Send + Sync>,
}

impl Carrier {
    /// Creates a carrier: loads the node's identity or generates one, and generates a TLS
    /// certificate. The `log` callback is called on the endpoint's thread.
    pub fn new(
        trust: Arc<Trust>,
        settings: Settings,
        log: impl Fn(Notice) + Send + Sync + 'static,
    ) -> Result<Arc<Self>> {
        trust.open()?;
        runtime::start()?;
        let alpn = tls::alpn(settings.cluster_secret.as_deref().map(Vec::as_slice))?;
        let carrier = Arc::new(Self {
            trust,
            tuning: settings.tuning,
            handshake_timeout: settings.handshake_timeout,
            lifeline: settings.lifeline,
            transports: settings.transports,
            client_tls: tls::client(&alpn)?,
            guest_tls: tls::client(tls::GUEST_PROTOCOL)?,
            peers: PeerTable::default(),
            guests: GuestTable::new(settings.guests),
            lost: LostPeers::new(),
            endings: Endings::new(),
            started: Instant::now(),
            certificate: RwLock::new(ServerCertificate::generate(&alpn)?.into()),
            alpn,
            history: Mutex::new(History::new()),
            metrics: Mutex::default(),
            hidden_nodes: Mutex::default(),
            log: Arc::new(log),
        });
        let newest = Arc::downgrade(&carrier);
        optional::report_to(move |text| {
            if let Some(carrier) = newest.upgrade() {
                carrier.notify(Notice::MissingFeature(text));
            }
        });
        Ok(carrier)
    }

    /// Returns the node's trust: its identity, pins, grants, CA and admission policy.
    pub fn trust(&self) -> &Arc<Trust> {
        &self.trust
    }

    /// Returns the tag that marks this cluster's LAN announcements. The tag is a hash of the ALPN
    /// protocol name, so it reveals no more about the cluster secret than a TLS handshake does.
    pub fn cluster_tag(&self) -> ClusterTag {
        std::array::from_fn({
            let digest = Sha256::digest(&self.alpn);
            move |index| digest[index]
        })
    }

    /// Generates a new TLS certificate for future connections, and returns its SHA-256 hash.
    pub fn rotate_certificate(&self) -> Result<[u8; 32]> {
        let certificate = ServerCertificate::generate(&self.alpn)?;
        let hash = certificate.certificate_hash;
        *self.certificate.write() = certificate.into();
        Ok(hash)
    }

    /// Returns the table entry of the dist link with this ID, or `None` if the link has ended.
    pub fn entry(&self, id: LinkId) -> Option<Arc<PeerEntry>> {
        self.peers.get(id)
    }

    /// Returns the keys and certificates that this node has seen for the node `name`, including
    /// those on open links.
    pub fn evidence(&self, name: &NodeName) -> Vec<Evidence> {
        let links = self.peers.all().into_iter().filter(|entry| entry.name() == name);
        links
            .filter_map(|entry| Evidence::of(&entry.peer().0))
            .chain(self.trust.evidence(name))
            .collect()
    }

    /// Returns whether the node `name` seemed to vanish, without closing its link, in the last few
    /// seconds.
    pub fn was_lost(&self, name: &NodeName) -> bool {
        self.lost.contains(Instant::now(), name)
    }

    /// Returns why the latest link to the node `name` has ended, and forgets that. Returns `None` if the VM
    /// closed the link itself.
    pub fn take_ending(&self, name: &NodeName) -> Option<Ending> {
        self.endings.take(name)
    }

    /// Ends a dist link, tells the peer the reason, and records the refusal. Only the first refusal
    /// of a link has any effect.
    pub fn refuse(&self, entry: &PeerEntry, refusal: Refusal) {
        // Lock the history before ending the link, so that any thread that sees the link end also
        // finds the record of the refusal.
        let mut history = self.history.lock();
        self.endings.add(entry, Ending::Refused(refusal.clone()));
        if entry.mailbox.refuse(refusal.reason) {
            self.add_to_history(&mut history, entry.record(refusal));
        }
    }

    /// Stores a refusal for [`Self::last_error`], and logs it unless the log's rate limit has been
    /// reached.
    pub fn record(&self, record: Record) {
        self.add_to_history(&mut self.history.lock(), record);
    }

    /// Returns the latest refusal that involved the node `name`, unless a link to that node has
    /// come up since.
    pub fn last_error(&self, name: &NodeName) -> Option<Record> {
        self.history.lock().last(name)
    }

    /// Returns the last few refusals, newest first.
    pub fn recent_refusals(&self) -> Vec<Record> {
        self.history.lock().recent()
    }

    /// Returns a snapshot of the node's counters.
    pub fn metrics(&self) -> Metrics {
        self.metrics.lock().clone()
    }

    /// Counts the pin files and stores the count in the metrics, so that reading the metrics does
    /// not have to touch the disk.
    pub(crate) fn count_pins(&self) {
        if let Ok(pins) = self.trust.home().pins().and_then(|pins| pins.count()) {
            self.metrics.lock().pins = pins;
        }
    }

    /// Decides whether an admitted peer counts as a node, whose name may be used as a label in
    /// metrics. Tools do not count, because a tool may use a new name each time it connects.
    pub(crate) fn classify(&self, entry: &PeerEntry) {
        let peer = entry.authenticated.peer().profile();
        let is_tool = peer.name.is_dynamic() || (peer.hidden && peer.dial_only) || entry.is_tool();
        let is_node = !is_tool && (!peer.hidden || self.hidden_nodes.lock().enter(&peer.name));
        entry.is_node.store(is_node, Relaxed);
    }

    pub(crate) fn certificate(&self) -> Arc<ServerCertificate> {
        self.certificate.read().clone()
    }

    pub(super) fn add_to_history(&self, history: &mut History, record: Record) {
        self.metrics.lock().add_refusal(&record.refusal);
        if let Some(suppressed) = history.add(Instant::now(), &record) {
            self.notify(Notice::Refused(record, suppressed));
        }
    }

    /// Passes a notice to the log callback. The callback runs later, on the endpoint's thread.
    pub(crate) fn notify(&self, notice: Notice) {
        let log = self.log.clone();
        runtime::spawn(async move { log(notice) });
    }
}
