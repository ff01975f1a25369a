//! The documents that a certificate authority (CA) signs, and how a node checks a peer against
//! them. docs/protocol.md specifies the encoding.

pub mod armour;
mod authority;
mod bundle;
pub(crate) mod document;
mod lineage;
mod own;
pub mod reconcile;
mod sift;
mod signer;
mod vetting;

pub use authority::{Authority, BundleSummary};
pub use bundle::Bundle;
pub use document::{Certificate, Document, Kind, Metadata, Terms};
pub use lineage::Lineage;
pub use sift::Sender;
pub use signer::{Message, Signer};
pub use vetting::{Certified, Vetting};
