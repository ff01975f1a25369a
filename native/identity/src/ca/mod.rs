//! What a CA signs, and what a node makes of it. docs/protocol.md specifies the bytes.

pub mod armour;
mod authority;
mod document;
mod lineage;
mod store;

pub use authority::{Authority, Certified, Vetting};
pub use document::{Certificate, Document, Kind, Metadata, Terms};
pub use lineage::Lineage;
pub use store::{Intake, Store, read_documents};
