//! Admission: the rules that decide which peers get a link, and the state of a running node that
//! the rules are applied to.

mod advice;
mod decide;
mod faulty;
mod grants;
mod guest;
mod ledger;
mod memory;
mod operator;
mod outlook;
mod peer;
mod policy;
#[cfg(test)]
mod table;
mod trust;

pub use decide::{Admission, Expected, Ground};
pub use guest::{Dialled, Guest, Rights, Surroundings};
pub use ledger::{Change, Files, Standing};
pub use outlook::Outlook;
pub use peer::{Evidence, Method, Offer, Peer, Position, Profile};
pub use policy::{Mode, Policy};
pub use trust::Trust;
