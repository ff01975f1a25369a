//! A CA's key as its folder stores it: the private key in NAME.key, or else, for a key that ssh-agent
//! holds, the public key in NAME.agent.

use std::path::{Path, PathBuf};
use std::time::Duration;

use barrel_quic_identity::ca::Signer;
use barrel_quic_identity::{ErrorKind, Identity, KeyName, PublicKey, Result, disk, keyfile};

use super::agent::AgentKey;
use crate::input::Input;

pub enum CaKey {
    File(Box<Identity>),
    Agent(PublicKey),
}

impl CaKey {
    pub fn generate() -> Self {
        Self::File(Identity::generate().into())
    }

    /// Reads the argument of `--agent`.
    pub fn in_agent(argument: &str) -> Result<Self> {
        let key = Input::read(argument).and_then(Input::key_name).and_then(|name| match name {
            KeyName::Key(key) | KeyName::Hex(key) => key.sound(),
            _ => Err(ErrorKind::BadKey.because("that is a fingerprint or a node ID")),
        });
        key.map(Self::Agent).map_err(|error| {
            let needed =
                "--agent takes a public key of type ssh-ed25519, as `ssh-add -L` prints it";
            error.kind.because(format!("{needed}: {error}"))
        })
    }

    /// Reads the key that is stored under `name`, or returns `None` if there is none.
    pub fn read(folder: &Path, name: &str) -> Result<Option<Self>> {
        let [private, public] = paths(folder, name);
        match (keyfile::read_private(&private)?, disk::exists(&public)) {
            (Some(_), true) => Err(ErrorKind::KeypairMismatch.because(format!(
                "there is both {} and {}; move away the one that is not to sign",
                private.display(),
                public.display()
            ))),
            (None, true) => Ok(Some(Self::Agent(keyfile::read_ca(&public)?))),
            (identity, false) => Ok(identity.map(|identity| Self::File(identity.into()))),
        }
    }

    /// Stores the key under `name`. If its file already exists, returns false and leaves it unchanged.
    pub fn create(&self, folder: &Path, name: &str) -> Result<bool> {
        let [private, public] = paths(folder, name);
        match self {
            Self::File(identity) => keyfile::create_private(&private, identity),
            Self::Agent(key) => {
                disk::create(&public, (key.to_text() + "\n").as_bytes(), disk::PUBLIC)
            }
        }
    }

    pub fn remove(folder: &Path, name: &str) -> Result<()> {
        paths(folder, name).iter().try_for_each(|path| disk::remove(path))
    }

    pub fn exists(folder: &Path, name: &str) -> bool {
        paths(folder, name).iter().any(|path| disk::exists(path))
    }

    pub fn public(&self) -> PublicKey {
        match self {
            Self::File(identity) => identity.public(),
            Self::Agent(key) => *key,
        }
    }

    /// Makes the key ready to sign. Fails if an agent is to hold the key, and does not.
    pub fn signer(&self, agent_timeout: Duration) -> Result<Box<dyn Signer>> {
        Ok(match self {
            Self::File(identity) => identity.clone(),
            Self::Agent(key) => Box::new(AgentKey::connect(*key, agent_timeout)?),
        })
    }
}

fn paths(folder: &Path, name: &str) -> [PathBuf; 2] {
    ["key", "agent"].map(|extension| folder.join(format!("{name}.{extension}")))
}
