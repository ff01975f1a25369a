//! What a CA signs, and what a node makes of it. docs/protocol.md specifies the bytes.

pub mod armour;
mod authority;
pub(crate) mod document;
mod lineage;

pub use authority::{Authority, Certified, Vetting};
pub use document::{Certificate, Document, Kind, Metadata, Terms};
pub use lineage::Lineage;
