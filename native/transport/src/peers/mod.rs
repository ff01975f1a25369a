//! The state that all links of a node share: the tables of linked peers and guests, recent
//! refusals, and metrics. This folder also reviews open links, which means running admission on
//! them again when keys, pins, grants or certificates change.

pub mod carrier;
mod changes;
pub mod endings;
pub mod fallback_notice;
pub(crate) mod guest_budget;
mod guest_review;
pub mod guest_timing;
pub mod guests;
pub mod history;
pub mod log_limit;
mod lost;
pub mod metrics;
mod renewal;
mod review;
mod revocations;
pub mod statements;
pub mod table;
pub mod watcher;
