//! Who is linked, and the review of their trust.

pub mod carrier;
pub mod history;
pub mod renewal;
pub mod review;
pub mod roster;
pub mod vanished;
