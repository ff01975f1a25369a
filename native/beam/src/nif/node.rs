//! NIFs that start, reconfigure and stop the carrier and its listeners.
//!
//! The carrier holds the state that all links share, and a VM has at most one. While distribution
//! runs, the carrier belongs to distribution and serves guest links too. Otherwise the VM may have
//! a standalone carrier, which serves only guest links.

use std::sync::Arc;

use barrel_quic_identity::admission::Files;
use barrel_quic_identity::{Error, ErrorKind, Result};
use barrel_quic_transport::{Carrier, Listener, Notice, Source, Watcher};
use parking_lot::Mutex;
use rustler::{Encoder, Env, LocalPid, Term};

use super::options::{self, LAST_AUTHORITY, Options};
use super::owner::Process;
use super::record;
use super::terms::{self, BindOptions, Ip, Maybe, Name, Reply, done, value};

/// The carrier of distribution, while distribution runs.
static CARRIER: Mutex<Option<Arc<Carrier>>> = Mutex::new(None);
/// The UDP port on which distribution listens. A node that only dials has none.
static LISTENER: Mutex<Option<Arc<Listener>>> = Mutex::new(None);
/// The thread that polls the running carrier's key files for changes.
static WATCHER: Mutex<Option<Watcher>> = Mutex::new(None);
/// The carrier that serves only guest links, while distribution is not running.
static STANDALONE: Mutex<Option<Arc<Carrier>>> = Mutex::new(None);
/// A UDP port that accepts only guest links. Either kind of carrier may have such a port.
static GUEST_LISTENER: Mutex<Option<Listener>> = Mutex::new(None);
/// Serialises starting and stopping a carrier, and opening the UDP port for guests.
static CHANGE_LOCK: Mutex<()> = Mutex::new(());

/// Returns the carrier of distribution, or a `not_running` error.
pub fn carrier() -> Result<Arc<Carrier>> {
    CARRIER.lock().clone().ok_or_else(not_running)
}

/// Returns the carrier that serves only guest links, if one is running.
pub fn standalone() -> Option<Arc<Carrier>> {
    STANDALONE.lock().clone()
}

/// Returns whichever carrier is running, and so holds the guest links: the carrier of distribution,
/// or else the standalone carrier.
pub fn any_carrier() -> Result<Arc<Carrier>> {
    carrier().or_else(|error| standalone().ok_or(error))
}

/// Returns the listener of distribution, or a `not_running` error if the node is not listening.
pub fn listener() -> Result<Arc<Listener>> {
    LISTENER.lock().clone().ok_or_else(not_running)
}

fn not_running() -> Error {
    ErrorKind::NotRunning.because("distribution is not running over barrel_quic")
}

/// Starts the carrier of distribution, replacing any carrier that was running. Returns warnings
/// about the node's key files for the operator. Later notices, such as refusals and new pins, are
/// sent to the process `log`.
#[rustler::nif(schedule = "DirtyIo")]
fn start(options: Options, log: LocalPid) -> Reply<Vec<String>> {
    let _lock = CHANGE_LOCK.lock();
    value(|| replace_carrier(&CARRIER, &options, log))
}

/// Starts a carrier that serves only guest links, and returns warnings about the node's key files.
/// Does nothing if any carrier is already running.
#[rustler::nif(schedule = "DirtyIo")]
fn start_standalone(options: Options, log: LocalPid) -> Reply<Vec<String>> {
    let _lock = CHANGE_LOCK.lock();
    value(|| match any_carrier() {
        Ok(_) => Ok(Vec::new()),
        Err(_) => replace_carrier(&STANDALONE, &options, log),
    })
}

/// Creates a carrier and stores it in `slot`. The previous carrier is stopped only after the new
/// one has been created, so that an error leaves the previous one running.
fn replace_carrier(
    slot: &Mutex<Option<Arc<Carrier>>>,
    options: &Options,
    log: LocalPid,
) -> Result<Vec<String>> {
    let log = move |notice| {
        terms::send_message(&log, |env| encode_notice(env, &notice));
    };
    let carrier = Carrier::new(options.trust()?.into(), options.settings()?, log)?;
    let warnings = carrier.trust().keyring().map_or(Vec::new(), |keyring| keyring.warnings.clone());
    // Record the initial state, so that only later changes are logged.
    carrier.trust().changes(Files::All);
    let has_files = carrier.trust().policy().enabled && carrier.trust().home().has_files();
    let watcher = has_files.then(|| Watcher::start(carrier.clone())).transpose()?;
    stop_carrier(&STANDALONE);
    stop_carrier(slot);
    options::inherit(carrier.trust());
    *WATCHER.lock() = watcher;
    *slot.lock() = Some(carrier);
    Ok(warnings)
}

/// Stops the carrier in `slot`, if there is one, along with its file watcher, its UDP port for
/// guests and its guest links.
fn stop_carrier(slot: &Mutex<Option<Arc<Carrier>>>) {
    let stopped = slot.lock().take();
    if let Some(carrier) = stopped {
        let parts = (GUEST_LISTENER.lock().take(), WATCHER.lock().take());
        drop(parts);
        carrier.close_guest_links();
        if let Some(known) =
            carrier.trust().authority().ok().filter(|known| known.lineage().is_some())
        {
            *LAST_AUTHORITY.lock() = Some(known);
        }
    }
}

/// Applies new admission options to the running carrier, and checks the open links against them.
///
/// Returns the peers that were pinned on first contact since the start, but that the new options
/// would have refused. If `remove_pins` is true, the pins of those peers are deleted.
#[rustler::nif(schedule = "DirtyIo")]
fn configure<'a>(
    env: Env<'a>,
    options: Options,
    remove_pins: bool,
) -> Reply<Vec<(String, Term<'a>)>> {
    value(|| {
        let carrier = carrier()?;
        let unwanted_pins = carrier.trust().configure(options.policy()?, remove_pins);
        carrier.report_changes(Files::All, Source::Call);
        carrier.review();
        Ok(unwanted_pins?
            .iter()
            .map(|(name, key)| (name.to_string(), terms::key(env, key)))
            .collect())
    })
}

/// Stops the listener and the carrier of distribution. Dist links are not closed here: each one
/// ends when its Erlang port closes.
#[rustler::nif(schedule = "DirtyCpu")]
fn stop() -> Name {
    let (_lock, listener) = (CHANGE_LOCK.lock(), LISTENER.lock().take());
    drop(listener);
    stop_carrier(&CARRIER);
    Name("ok")
}

/// Stops the standalone carrier. The UDP port for guests is closed too, even if that port belongs
/// to the carrier of distribution.
#[rustler::nif(schedule = "DirtyCpu")]
fn stop_standalone() -> Name {
    let (_lock, listener) = (CHANGE_LOCK.lock(), GUEST_LISTENER.lock().take());
    drop(listener);
    stop_carrier(&STANDALONE);
    Name("ok")
}

/// Returns true if either kind of carrier is running.
#[rustler::nif]
fn has_carrier() -> bool {
    any_carrier().is_ok()
}

/// Opens a port that accepts only guest links, and returns its address. New guest links are
/// sent to the calling process.
#[rustler::nif(schedule = "DirtyIo")]
fn bind_for_guests(env: Env, options: BindOptions, port: u16) -> Reply<(Ip, u16)> {
    let _lock = CHANGE_LOCK.lock();
    value(|| {
        let carrier = any_carrier()?;
        carrier.trust().keyring()?;
        let listener = Listener::bind(carrier, &options.interface()?, port..=port, false)?;
        listener.accept(None, Arc::new(Process(env.pid())));
        Ok(terms::address(GUEST_LISTENER.lock().insert(listener).address()))
    })
}

/// Returns the address of the UDP port that accepts only guest links, or `undefined`.
#[rustler::nif]
fn guest_address() -> Maybe<(Ip, u16)> {
    Maybe(GUEST_LISTENER.lock().as_ref().map(|listener| terms::address(listener.address())))
}

/// Returns the version of the interface between Erlang and this library. Increase the version
/// whenever the Erlang code starts to depend on something that older libraries lack.
#[rustler::nif]
fn interface_version() -> u32 {
    3
}

/// Returns true if the carrier of distribution is running.
#[rustler::nif]
fn is_running() -> bool {
    carrier().is_ok()
}

/// Binds the first free UDP port from `first` to `last` for distribution, and returns its address.
/// `leave_tcp` is true if another carrier, such as inet_tcp, needs the TCP ports of that range.
#[rustler::nif(schedule = "DirtyIo")]
fn bind(options: BindOptions, first: u16, last: u16, leave_tcp: bool) -> Reply<(Ip, u16)> {
    value(|| {
        let listener = Listener::bind(carrier()?, &options.interface()?, first..=last, leave_tcp)?;
        let address = terms::address(listener.address());
        *LISTENER.lock() = Some(listener.into());
        Ok(address)
    })
}

/// Generates a new TLS certificate for future connections, and returns its SHA-256 hash.
#[rustler::nif(schedule = "DirtyCpu")]
fn rotate_cert(env: Env) -> Reply<Term> {
    value(|| Ok(terms::binary(env, &carrier()?.rotate_certificate()?)))
}

/// Reads the node's keys and the CA's files again, and checks all open links against them.
#[rustler::nif(schedule = "DirtyIo")]
fn reload() -> Reply<Name> {
    done(|| {
        let carrier = any_carrier()?;
        let reloaded = carrier.trust().reload();
        carrier.report_changes(Files::All, Source::File);
        // Review the links even if the reload failed: a changed pin must take effect even when the
        // node's own keys cannot be read.
        carrier.review();
        reloaded
    })
}

/// For tests: causes a panic the next time that the named fault point is reached. Returns false,
/// and does nothing, if the library was built without the `faults` feature.
#[rustler::nif]
fn plant_panic(_point: String) -> bool {
    #[cfg(feature = "faults")]
    barrel_quic_transport::fault::arm(_point);
    cfg!(feature = "faults")
}

/// For `barrel_quic_cluster`: makes this VM's links drop all packets, or pass them again.
#[rustler::nif]
fn set_offline(is_offline: bool) -> rustler::Atom {
    barrel_quic_transport::set_offline(is_offline);
    rustler::types::atom::ok()
}

fn encode_notice<'a>(env: Env<'a>, notice: &Notice) -> Term<'a> {
    match notice {
        Notice::Refused(record, suppressed) => {
            (Name("refused"), terms::record(env, record), suppressed).encode(env)
        }
        Notice::Pinned(name, key) => {
            (Name("pinned"), name.as_str(), terms::key(env, key)).encode(env)
        }
        Notice::PinMoved(name, key) => {
            (Name("pin_moved"), name.as_str(), terms::key(env, key)).encode(env)
        }
        Notice::Uncertified(name, why) => {
            (Name("uncertified"), name.as_str(), terms::refusal(env, why)).encode(env)
        }
        Notice::TrustChanged(change, source) => {
            (Name("trust_changed"), record::change(env, change, source)).encode(env)
        }
        Notice::Reloaded => Name("reloaded").encode(env),
        Notice::Statements(documents) => {
            (Name("learnt"), terms::binary(env, documents)).encode(env)
        }
        Notice::ExpiredHost(text)
        | Notice::FaultyFile(text)
        | Notice::MissingFeature(text)
        | Notice::ShortenedTiming(text)
        | Notice::OverTcp(text) => (Name("warning"), text).encode(env),
    }
}
