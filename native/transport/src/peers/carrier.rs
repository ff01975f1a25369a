//! One node's distribution: its trust, its TLS certificate, its links and its refusals.

use std::sync::Arc;
use std::time::{Duration, Instant};

use barrel_quic_identity::envelope::announcement::ClusterTag;
use barrel_quic_identity::{NodeName, PublicKey, Refusal, Result, Trust};
use parking_lot::{Mutex, RwLock};
use quinn_proto::crypto::rustls::QuicClientConfig;
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::peers::history::{History, Record};
use crate::peers::roster::{LinkId, Member, Roster};
use crate::peers::vanished::Vanished;
use crate::quic::tls::{self, Served};
use crate::{Tuning, endpoint};

/// The options that do not bear on admission.
pub struct Settings {
    /// `auth_handshake_timeout`.
    pub handshake_timeout: Duration,
    /// `cluster_secret`.
    pub cluster_secret: Option<Zeroizing<Vec<u8>>>,
    /// How links are shaped.
    pub tuning: Tuning,
}

/// Something for the node's log.
pub enum Notice {
    /// A refusal, and how many with its reason were left out before it.
    Refused(Record, u64),
    /// A first contact was pinned.
    Pinned(NodeName, PublicKey),
    /// A pin followed its peer to a newer key.
    PinMoved(NodeName, PublicKey),
    /// A peer is in without a certificate that counts, though this node has a CA.
    Uncertified(NodeName, Refusal),
}

/// What the endpoint and all links of one node share.
pub struct Carrier {
    pub(crate) trust: Arc<Trust>,
    pub(crate) tuning: Tuning,
    pub(crate) handshake_timeout: Duration,
    pub(crate) client_tls: Arc<QuicClientConfig>,
    pub(crate) roster: Roster,
    pub(crate) vanished: Vanished,
    alpn: Vec<u8>,
    served: RwLock<Arc<Served>>,
    pub(crate) history: Mutex<History>,
    log: Arc<dyn Fn(Notice) + Send + Sync>,
}

impl Carrier {
    /// Loads or makes the identity, and makes a TLS certificate. `log` runs on the endpoint's thread.
    pub fn new(
        trust: Arc<Trust>,
        settings: Settings,
        log: impl Fn(Notice) + Send + Sync + 'static,
    ) -> Result<Arc<Self>> {
        trust.open()?;
        endpoint::start()?;
        let alpn = tls::alpn(settings.cluster_secret.as_deref().map(Vec::as_slice))?;
        Ok(Arc::new(Self {
            trust,
            tuning: settings.tuning,
            handshake_timeout: settings.handshake_timeout,
            client_tls: tls::client(&alpn)?,
            roster: Roster::default(),
            vanished: Vanished::new(),
            served: RwLock::new(Served::generate(&alpn)?.into()),
            alpn,
            history: Mutex::new(History::new()),
            log: Arc::new(log),
        }))
    }

    /// The node's trust.
    pub fn trust(&self) -> &Arc<Trust> {
        &self.trust
    }

    /// What marks this cluster's announcements. It tells no more than the ALPN does.
    pub fn cluster_tag(&self) -> ClusterTag {
        std::array::from_fn({
            let digest = Sha256::digest(&self.alpn);
            move |index| digest[index]
        })
    }

    /// Serves a new TLS certificate from the next connection on, and returns its SHA-256.
    pub fn rotate_certificate(&self) -> Result<[u8; 32]> {
        let served = Served::generate(&self.alpn)?;
        let hash = served.certificate_hash;
        *self.served.write() = served.into();
        Ok(hash)
    }

    /// A link that has not ended.
    pub fn member(&self, id: LinkId) -> Option<Arc<Member>> {
        self.roster.get(id)
    }

    /// Whether a link to this name has drawn ICMP or a stateless reset in the last few seconds.
    pub fn has_vanished(&self, name: &NodeName) -> bool {
        self.vanished.contains(Instant::now(), name)
    }

    /// Ends a link, and tells the peer why. A link is refused only once.
    pub fn refuse(&self, member: &Member, refusal: Refusal) {
        // The lock is taken first, so that whoever sees the link end finds its record.
        let mut history = self.history.lock();
        if member.mailbox.refuse(refusal.reason) {
            self.keep(&mut history, member.record(refusal));
        }
    }

    /// Keeps a refusal for [`Self::last_error`], and logs it unless too many came before.
    pub fn record(&self, record: Record) {
        self.keep(&mut self.history.lock(), record);
    }

    /// The last refusal that concerned a name, unless a link has come up since.
    pub fn last_error(&self, name: &NodeName) -> Option<Record> {
        self.history.lock().last(name)
    }

    /// The last few refusals, newest first.
    pub fn recent_refusals(&self) -> Vec<Record> {
        self.history.lock().recent()
    }

    pub(crate) fn served(&self) -> Arc<Served> {
        self.served.read().clone()
    }

    fn keep(&self, history: &mut History, record: Record) {
        if let Some(suppressed) = history.add(Instant::now(), &record) {
            self.notify(Notice::Refused(record, suppressed));
        }
    }

    pub(crate) fn notify(&self, notice: Notice) {
        let log = self.log.clone();
        endpoint::spawn(async move { log(notice) });
    }
}
