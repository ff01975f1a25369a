//! Who gets in: the rule, and the live facts that it is applied to.

mod decide;
mod trust;

pub use decide::{Admission, Expected, Facts, Ground, Mode, Policy, decide};
pub use trust::Trust;
