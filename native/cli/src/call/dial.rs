//! Dials a guest link. A name's addresses race each other, as they do in a VM.

use std::net::SocketAddr;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use barrel_quic_identity::admission::{Dialled, Policy};
use barrel_quic_identity::{ErrorKind, Home, NodeName, Refusal, Result, Trust};
use barrel_quic_transport::guest::GuestLink;
use barrel_quic_transport::{
    Carrier, Congestion, CookieReply, GuestSettings, Link, Notice, Origin, Owner, Redundancy,
    Settings, Transports, Tuning,
};

use super::failure::{Failure, Status};
use crate::args::{Call, Transport};
use crate::{input::Input, keys, scan};

/// The Connection Attempt Delay of RFC 8305 §5: how long one address has before the next is dialled too.
const ATTEMPT_DELAY: Duration = Duration::from_millis(200);
/// The `max_window` option. A guest link's own limit is lower, so this one has no effect.
const MAX_WINDOW: u32 = 16 << 20;

type Outcome = (SocketAddr, std::result::Result<GuestLink, Refusal>);

pub struct Dialler {
    carrier: Arc<Carrier>,
    host: Dialled,
    /// The addresses that have neither failed nor given a link.
    addresses: Vec<SocketAddr>,
    /// The most informative failure so far.
    failure: Option<Failure>,
}

/// Receives the link of one dial.
struct Receiver(SocketAddr, mpsc::Sender<Outcome>);

impl Owner for Receiver {
    fn need_cookie(&self, _peer: &NodeName, _reply: CookieReply) {}

    fn take_link(&self, _link: Link) {}

    fn take_guest(&self, link: GuestLink) {
        // If another address has won the race, the send fails, and dropping the link closes it.
        drop(self.1.send((self.0, Ok(link))));
    }
}

impl Dialler {
    pub fn new(home: Home, call: &Call) -> Result<Self> {
        // A VM would make a missing identity, but no host would know that new key.
        if let (Some(folder), None) = (home.folder(), home.line()) {
            keys::check_exists(folder)?;
        }
        home.stored_keyring()?;
        let settings = Settings {
            handshake_timeout: call.timeout,
            cluster_secret: None,
            transports: match call.transport {
                Transport::Auto => Transports::Auto,
                Transport::Udp => Transports::Udp,
                Transport::Tcp => Transports::Tcp,
            },
            lifeline: true,
            guests: GuestSettings::default(),
            tuning: Tuning {
                congestion: Congestion::Auto,
                max_window: MAX_WINDOW,
                redundancy: Redundancy::Off,
                portable_io: false,
            },
        };
        let carrier = Carrier::new(Trust::new(home, Policy::default()).into(), settings, warn)?;
        let host = match (&call.key, &call.role) {
            (Some(key), _) => {
                Dialled::Key(Input::read(key)?.key_name()?.resolve([], "known to a dial")?.0)
            }
            (_, Some(role)) if carrier.trust().has_ca() => Dialled::Role(role.clone()),
            _ => {
                let cause = "a dial by role checks the host's certificate, and needs an identity \
                             line, or a key folder with a ca.pub";
                return Err(ErrorKind::NoCa.because(cause));
            }
        };
        Ok(Self { carrier, host, addresses: Vec::new(), failure: None })
    }

    /// Looks up the addresses to dial. The system's resolver has no timeout, so it gets a thread.
    pub fn resolve(
        &mut self,
        address: &str,
        deadline: Instant,
    ) -> std::result::Result<(), Failure> {
        let ((sender, found), name) = (mpsc::channel(), address.to_owned());
        std::thread::Builder::new()
            .spawn(move || drop(sender.send(scan::resolve(&name))))
            .map_err(|error| ErrorKind::System.because(format!("no thread: {error}")))?;
        let late =
            |_| Status::Retry.because("unreachable", "the name server has not answered in time");
        self.addresses = found.recv_timeout(time_left(deadline)).map_err(late)??;
        Ok(())
    }

    /// Returns the first link that one of the remaining addresses gives.
    pub fn next_link(&mut self, deadline: Instant) -> std::result::Result<GuestLink, Failure> {
        let (sender, outcomes) = mpsc::channel();
        let mut waiting = self.addresses.clone().into_iter();
        while !self.addresses.is_empty() && Instant::now() < deadline {
            let mut patience = time_left(deadline);
            if let Some(address) = waiting.next() {
                self.start(address, sender.clone());
                patience = patience.min(ATTEMPT_DELAY);
            }
            let Ok((address, outcome)) = outcomes.recv_timeout(patience) else { continue };
            self.addresses.retain(|other| *other != address);
            match outcome {
                Ok(link) => return Ok(link),
                Err(refusal) => self.note(Failure::of_dial(&address.to_string(), &refusal)),
            }
        }
        let cause = "no link came up in time, and nothing was sent. The host may be down, or a \
                     firewall may block its port";
        let mut failure =
            self.failure.take().unwrap_or(Status::Retry.because("unreachable", cause));
        if failure.kind == "unreachable" && std::env::var_os("BARREL_QUIC_PROXY").is_some() {
            failure.message += " (BARREL_QUIC_PROXY is set, but this command uses no proxy)";
        }
        Err(failure)
    }

    /// Remembers why an address has failed. A host that may take the call later counts for more than
    /// one that refuses it, and any host counts for more than an address where nothing has answered.
    pub fn note(&mut self, failure: Failure) {
        let rank = |it: &Failure| (it.kind != "unreachable", it.status == Status::Retry);
        if self.failure.as_ref().is_none_or(|earlier| rank(&failure) > rank(earlier)) {
            self.failure = Some(failure);
        }
    }

    fn start(&self, address: SocketAddr, sender: mpsc::Sender<Outcome>) {
        let receiver = Arc::new(Receiver(address, sender.clone()));
        let refused = move |refusal| drop(sender.send((address, Err(refusal))));
        self.carrier.dial_guest((self.host.clone(), address), Origin::default(), receiver, refused);
    }
}

fn warn(notice: Notice) {
    if let Notice::ExpiredHost(text) | Notice::FaultyFile(text) = notice {
        eprintln!("barrel-quic: WARNING: {text}");
    }
}

fn time_left(deadline: Instant) -> Duration {
    deadline.saturating_duration_since(Instant::now())
}
