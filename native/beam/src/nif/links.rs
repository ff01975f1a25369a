//! NIFs that set up a dist link. Erlang starts a dial or begins to accept, supplies the cookie when
//! the handshake asks for it, and then receives a link on which it can open a port.

use std::sync::Arc;
use std::time::Duration;

use barrel_quic_identity::admission::{Expected, Profile};
use barrel_quic_identity::handshake::Role;
use barrel_quic_identity::handshake::proof::Side;
use barrel_quic_identity::{Party, Reason, Refusal, Result, keyfile};
use barrel_quic_transport::{Dial, LinkId, Record, fault};
use rustler::{Binary, Encoder, Env, LocalPid, NifMap};

use super::node::{any_carrier, carrier, listener};
use super::owner::Process;
use super::record;
use super::terms::{self, DialOptions, Name, Reply, ScopedIp, done, value};
use crate::handoff::{COOKIES, GUESTS, LINKS};

/// This node's name and whether it is hidden, as Erlang passes them in.
#[derive(NifMap)]
#[rustler(decode)]
pub struct LocalNode<'a> {
    name: Binary<'a>,
    pub hidden: bool,
}

impl LocalNode<'_> {
    /// Returns what this node tells a peer about itself in its HELLO message.
    pub fn profile(&self) -> Result<Profile> {
        Ok(Profile {
            name: terms::name(self.name)?,
            hidden: self.hidden,
            dial_only: listener().is_err(),
        })
    }
}

/// A refusal that Erlang code has decided on or observed, as Erlang passes it in.
#[derive(NifMap)]
#[rustler(decode)]
struct Refused {
    reason: String,
    by_peer: bool,
    detail: String,
}

impl Refused {
    fn refusal(self) -> Result<Refusal> {
        let reason = Reason::from_name(&self.reason).ok_or_else(|| terms::unknown("reason"))?;
        Ok(Refusal {
            reason,
            by: if self.by_peer { Party::Peer } else { Party::Local },
            detail: self.detail,
        })
    }
}

/// Starts to accept connections on the port that `bind` opened. Cookie requests and new links are
/// sent to the calling process.
#[rustler::nif(schedule = "DirtyCpu")]
fn accept(env: Env, own: LocalNode) -> Reply<Name> {
    done(|| {
        listener()?.accept(Some(own.profile()?), Arc::new(Process(env.pid())));
        Ok(())
    })
}

/// Starts to dial the node `peer` at one address, and returns at once. `timeout` is in
/// milliseconds. The calling process is asked for the cookie, and finally receives `{link, Info}`
/// or `{refused, Refusal}`.
#[rustler::nif]
fn start_dial(
    env: Env,
    own: LocalNode,
    peer: Binary,
    to: (ScopedIp, u16),
    from: DialOptions,
    timeout: u64,
) -> Reply<Name> {
    fault::point("nif");
    done(|| {
        let caller = env.pid();
        let dial = Dial {
            own: own.profile()?,
            role: Role::Dial(terms::name(peer)?),
            address: to.0.with_port(to.1)?,
            from: from.origin()?,
            timeout: Duration::from_millis(timeout),
        };
        carrier()?.dial(dial, Arc::new(Process(caller)), move |refusal| {
            terms::send_message(&caller, |env| {
                (Name("refused"), terms::refusal(env, &refusal)).encode(env)
            });
        });
        Ok(())
    })
}

/// Returns `ok` if `scope` is the name or the index of a network interface of this host.
#[rustler::nif]
fn check_scope(scope: &str) -> Reply<Name> {
    done(|| barrel_quic_transport::scope_id(scope).map(drop))
}

/// Starts a key scan, which learns the name and keys of the node at an address without making a
/// link. The calling process later receives `{scanned, Name, Keys}` or `{refused, Refusal}`.
#[rustler::nif]
fn start_scan(env: Env, to: (ScopedIp, u16), from: DialOptions, timeout: u64) -> Reply<Name> {
    done(|| {
        let (caller, address) = (env.pid(), to.0.with_port(to.1)?);
        let timeout = Duration::from_millis(timeout);
        carrier()?.scan(address, from.origin()?, timeout, move |found| {
            terms::send_message(&caller, |env| match &found {
                Ok(peer) => {
                    let keys = terms::keys(env, peer.keys());
                    (Name("scanned"), peer.profile().name.as_str(), keys).encode(env)
                }
                Err(refusal) => (Name("refused"), terms::refusal(env, refusal)).encode(env),
            });
        });
        Ok(())
    })
}

/// Requires the node `name` to prove that it holds `key`, for a dial by key. `consent` is true if
/// an operator asked for the dial, which allows the key to be pinned. Returns a number that
/// `forget` takes to lift the requirement.
#[rustler::nif]
fn expect(name: Binary, key: Binary, consent: bool) -> Reply<u64> {
    value(|| {
        let expected = Expected { key: keyfile::parse_public(&key)?, consent };
        carrier()?.trust().expect(terms::name(name)?, expected)
    })
}

/// Lifts the requirement on a node's key that `expect` registered under `number`.
#[rustler::nif]
fn forget(number: u64) -> Reply<Name> {
    done(|| carrier().map(|carrier| carrier.trust().forget(number)))
}

/// Answers the `need_cookie` message that carried `number`. Passing `nil` as the cookie aborts the
/// handshake.
#[rustler::nif]
fn give_cookie(number: u64, cookie: Option<Binary>) -> Name {
    if let (Some(reply), Some(cookie)) = (COOKIES.take(number), cookie) {
        // Sending the cookie fails if the handshake has ended in the meantime, which is harmless.
        let _ = reply.send(cookie.to_vec().into());
    }
    Name("ok")
}

/// Closes a dist link or guest link on which no port has been opened yet.
#[rustler::nif]
fn discard(id: LinkId) -> Name {
    drop((LINKS.take(id), GUESTS.take(id)));
    Name("ok")
}

/// Sends `{settled, Id, Outcome}` to the process that asked to complete a link's admission. The
/// message is sent on drop, so that the process gets an answer even after a panic.
struct AdmissionReply {
    caller: LocalPid,
    id: LinkId,
    outcome: std::result::Result<(), Reason>,
}

impl Drop for AdmissionReply {
    fn drop(&mut self) {
        terms::send_message(&self.caller, |env| {
            let outcome = match self.outcome {
                Ok(()) => Name("ok").encode(env),
                Err(reason) => env.error_tuple(Name(reason.name())),
            };
            (Name("settled"), self.id, outcome).encode(env)
        });
    }
}

/// Starts the last step of a link's admission, which follows OTP's dist handshake: the peer is
/// checked once more, and its pin is written if one is needed. The calling process later receives
/// `{settled, Id, Outcome}`. If the outcome is `ok`, `{admitted, Id, Info}` comes before it.
///
/// This NIF does not use a dirty scheduler, because a link must be able to come up even while all
/// dirty schedulers are stuck.
#[rustler::nif(name = "start_settle")]
fn complete_admission(env: Env, id: LinkId) -> Reply<Name> {
    done(|| {
        let (carrier, caller) = (carrier()?, env.pid());
        let mut reply = AdmissionReply { caller, id, outcome: Err(Reason::InternalError) };
        let entry = carrier.entry(id);
        carrier.clone().complete_admission(id, move |outcome| {
            if let (Ok(()), Some(entry)) = (outcome, entry) {
                terms::send_message(&caller, |env| {
                    (Name("admitted"), id, record::admission(env, &carrier, &entry)).encode(env)
                });
            }
            reply.outcome = outcome;
            drop(reply);
        });
        Ok(())
    })
}

/// Ends the dist link or guest link with this ID, tells the peer the reason, and records the refusal.
#[rustler::nif]
fn refuse(id: LinkId, refused: Refused) -> Reply<Name> {
    done(|| {
        let (carrier, refusal) = (any_carrier()?, refused.refusal()?);
        if let Some(entry) = carrier.entry(id) {
            carrier.refuse(&entry, refusal);
        } else if let Some(entry) = carrier.guest(id) {
            carrier.refuse_guest(&entry, refusal);
        }
        Ok(())
    })
}

/// Records why a dial to the node `peer` failed, for `last_error` and the log.
#[rustler::nif]
fn dial_failed(peer: Binary, to: Option<(ScopedIp, u16)>, refused: Refused) -> Reply<Name> {
    done(|| {
        let address = to.and_then(|(ip, port)| ip.with_port(port).ok());
        carrier()?.record(Record::new(
            Side::Dialler,
            terms::name(peer).ok(),
            address,
            refused.refusal()?,
        ));
        Ok(())
    })
}
