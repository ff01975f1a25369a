//! Who is linked, and the review of their trust.

pub mod carrier;
pub mod history;
mod lost;
mod renewal;
mod review;
pub mod table;
