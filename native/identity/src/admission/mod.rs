//! Who gets in: the rule, and the live facts that it is applied to.

mod decide;
mod peer;
mod trust;

pub use decide::{Admission, Expected, Facts, Ground, Mode, Policy, decide};
pub use peer::{Method, Offer, Peer, Profile};
pub use trust::Trust;
