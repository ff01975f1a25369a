//! Converts the node's options from an Erlang map into the types of the identity and transport
//! crates. `barrel_quic_config` has already validated the map, and uses `nil` for an option that
//! has no value.

use std::collections::BTreeSet;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use barrel_quic_identity::admission::{Mode, Policy};
use barrel_quic_identity::ca::Authority;
use barrel_quic_identity::handshake::message::TimingOptions;
use barrel_quic_identity::store::LineSource;
use barrel_quic_identity::{Home, KeyFolder, Pattern, Result, Trust};
use barrel_quic_transport::{
    Budget, Congestion, GuestSettings, Readiness, Redundancy, Settings, Transports, Tuning,
};
use parking_lot::{Mutex, RwLock};
use rustler::{Binary, NifMap};

use super::kept::Secret;
use super::terms;

/// The roles to which at least one handler or stream is exposed. The set is static because exposed
/// names stay in effect when the carrier is replaced.
pub static EXPOSED_ROLES: LazyLock<Arc<RwLock<BTreeSet<String>>>> = LazyLock::new(Arc::default);
/// Whether this VM takes new guests. The value is static for the same reason as the roles.
pub static READINESS: LazyLock<Arc<RwLock<Readiness>>> = LazyLock::new(Arc::default);
/// The byte budget of guest links. It outlives any one carrier, because running handlers do too.
pub static GUEST_BUDGET: LazyLock<Arc<Budget>> = LazyLock::new(Arc::default);

/// What the last carrier to stop knew from its CA. Starting or stopping distribution replaces the
/// carrier, and must not make the VM forget a revocation.
pub static LAST_AUTHORITY: Mutex<Option<Arc<Authority>>> = Mutex::new(None);

/// Gives `trust` what the last carrier knew from its CA.
pub fn inherit(trust: &Trust) {
    let earlier = LAST_AUTHORITY.lock().clone();
    if let Some(earlier) = earlier {
        trust.inherit(earlier);
    }
}

/// The map of options that Erlang passes in. docs/configuration.md describes the public options.
#[derive(NifMap)]
#[rustler(decode)]
pub struct Options<'a> {
    auth_enabled: bool,
    auth_trust_mode: String,
    auth_key_dir: Option<Binary<'a>>,
    auth_identity: Option<Secret>,
    auth_identity_file: Option<Binary<'a>>,
    auth_bundle_file: Option<Binary<'a>>,
    auth_handshake_timeout: u64,
    auth_timestamp_window: Option<u64>,
    cookie_only_nodes: Vec<String>,
    require_key_nodes: Vec<String>,
    allowed_roles: Vec<String>,
    dialled_tools: Vec<String>,
    follow_key_rotation: bool,
    cluster_secret: Option<Secret>,
    congestion_control: String,
    max_window: u32,
    redundancy: String,
    max_guests: usize,
    guest_keep_alive: Option<u32>,
    guest_idle_timeout: Option<u32>,
    portable_io: bool,
    lifeline: bool,
    transport: String,
    /// If true, a key folder without an identity gets none written to it, and a temporary key is
    /// used instead. Only the `barrel-quic-call` script sets this option.
    leaves_no_key: bool,
}

impl Options<'_> {
    /// Builds the node's trust: where its identity, pins and CA files are, and its admission
    /// policy.
    pub fn trust(&self) -> Result<Trust> {
        let folder =
            self.auth_key_dir.map(|path| KeyFolder::locate(terms::path(&path))).transpose()?;
        let file = self
            .auth_identity_file
            .map(|path| LineSource::locate(terms::path(&path)))
            .transpose()?;
        let home =
            match self.auth_identity.as_ref().map(Secret::bytes).map(LineSource::Text).or(file) {
                Some(source) => Home::with_line(source, folder)?,
                None => folder.ok_or_else(|| terms::unknown("auth_key_dir"))?.into(),
            };
        let home = match self.auth_bundle_file {
            Some(path) => home.with_bundle(terms::path(&path))?,
            None => home,
        };
        let trust =
            Trust::new(if self.leaves_no_key { home.or_throwaway() } else { home }, self.policy()?);
        inherit(&trust);
        Ok(trust)
    }

    /// Returns the options that decide which peers are admitted.
    pub fn policy(&self) -> Result<Policy> {
        let patterns =
            |texts: &[String]| texts.iter().map(|text| Pattern::parse(text)).collect::<Result<_>>();
        Ok(Policy {
            enabled: self.auth_enabled,
            mode: mode(&self.auth_trust_mode)?,
            cookie_only: patterns(&self.cookie_only_nodes)?,
            require_key: patterns(&self.require_key_nodes)?,
            allowed_roles: self.allowed_roles.clone(),
            dialled_tools: patterns(&self.dialled_tools)?,
            follow_rotation: self.follow_key_rotation,
            timestamp_window: self.auth_timestamp_window,
        })
    }

    /// Returns the options of the transport, such as timeouts, limits and congestion control.
    pub fn settings(&self) -> Result<Settings> {
        let congestion = match self.congestion_control.as_str() {
            "auto" => Congestion::Auto,
            "cubic" => Congestion::Cubic,
            "bbr" => Congestion::Bbr,
            _ => return Err(terms::unknown("congestion_control")),
        };
        let redundancy = match self.redundancy.as_str() {
            "auto" => Redundancy::Auto,
            "always" => Redundancy::Always,
            "off" => Redundancy::Off,
            _ => return Err(terms::unknown("redundancy")),
        };
        let transports = match self.transport.as_str() {
            "auto" => Transports::Auto,
            "udp" => Transports::Udp,
            "tcp" => Transports::Tcp,
            _ => return Err(terms::unknown("transport")),
        };
        Ok(Settings {
            handshake_timeout: Duration::from_millis(self.auth_handshake_timeout),
            cluster_secret: self.cluster_secret.as_ref().map(Secret::bytes),
            lifeline: self.lifeline,
            transports,
            guests: GuestSettings {
                max_guests: self.max_guests,
                timing: TimingOptions {
                    keep_alive: self.guest_keep_alive,
                    idle_timeout: self.guest_idle_timeout,
                },
                roles: EXPOSED_ROLES.clone(),
                readiness: READINESS.clone(),
                budget: GUEST_BUDGET.clone(),
            },
            tuning: Tuning {
                congestion,
                redundancy,
                max_window: self.max_window,
                portable_io: self.portable_io,
            },
        })
    }
}

pub fn mode(name: &str) -> Result<Mode> {
    Mode::from_name(name).ok_or_else(|| terms::unknown("auth_trust_mode"))
}

/// Returns `ok` if `text` is a valid pattern of node names, such as `app@*`.
#[rustler::nif]
fn check_pattern(text: &str) -> terms::Reply<terms::Name> {
    terms::done(|| Pattern::parse_typed(text).map(drop))
}

/// Returns `ok` if `name` is a valid node name.
#[rustler::nif]
fn check_name(name: Binary) -> terms::Reply<terms::Name> {
    terms::done(|| terms::name(name).map(drop))
}
