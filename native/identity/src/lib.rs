//! Who a node is and whom it lets in: keys, pins, certificates, admission and the handshake.
//!
//! Nothing here opens a socket or knows of the BEAM.
#![forbid(unsafe_code)]

pub mod admission;
pub mod announcement;
pub mod ca;
pub mod clock;
pub mod disk;
mod envelope;
mod error;
mod folder;
pub mod handshake;
mod key;
pub mod keyfile;
mod keyring;
pub mod message;
mod name;
mod pins;
pub mod proof;
mod reader;
mod refusal;
mod renewal;
pub mod signed;
mod text;
mod trust;

pub use error::{Error, ErrorKind, Result};
pub use folder::{KeyFolder, Rotation};
pub use key::{Identity, KeyName, PublicKey, random};
pub use keyring::Keyring;
pub use name::{NodeName, Pattern};
pub use pins::{Pin, Pins};
pub use refusal::{Party, Reason, Refusal};
pub use trust::Trust;
