//! The command-line arguments of `barrel-quic`. Clap turns the doc comments in this file into the
//! text of `--help`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use barrel_quic_identity::store::HandlerName;
use barrel_quic_identity::{NodeName, Pattern, Result};
use clap::{Parser, Subcommand};

const EXAMPLES: &str = "\
Examples:
  barrel-quic --dir data/keys keygen
  barrel-quic pin b@host /mnt/b/node.pub
  barrel-quic grant /mnt/device/node.pub report firmware
  barrel-quic keyscan 10.0.0.2:4433
  barrel-quic ca init
  barrel-quic ca issue --name 'app@*' --expires 365d
  barrel-quic ca sign data/keys/node.pub --ca-dir ca --name 'app@*' --expires 365d \\
      --meta role=worker --out data/keys/node.cert
  barrel-quic ca list --ca-dir ca
  barrel-quic ca renew --ca-dir ca --out-dir renewed
  barrel-quic ca bundle --ca-dir ca --out bundle.pem
  barrel-quic ca revoke --name 'app@*' --ca-dir ca --out revocation.pem
  barrel-quic doctor 10.0.0.2:4433
  barrel-quic call hub.example:4433 health --role hub

The exit status is 0 for success, 1 for a failure or a failed check, and 2 for bad usage.
`call` has further statuses.";

const CALL_HELP: &str = r#"Examples:
  barrel-quic call hub.example:4433 report '{"celsius": 21.5}' --role hub
  barrel-quic call 10.0.0.2:4433 health --key hub.pub

Strings are binaries, objects are maps, and null is nil. Write other terms as {"$atom": "name"},
{"$tuple": [...]}, {"$base64": "..."} or {"$map": [[key, value], ...]}. A result {ok, X} or
{error, X} is printed as X, and its atoms as strings. --json prints the exact term.

Exit statuses:
   0  the handler has returned a result
   1  the identity, the key or the address cannot be used
   2  bad usage, or bad JSON
   3  nothing has run: try again later
   4  the host does not admit this identity
   5  the host is not the one that was dialled
   6  the host has no such name for this identity
   7  the arguments were refused
   8  no answer came: the handler may have run
   9  the handler has crashed
  10  the handler has run, and its result cannot be delivered
  11  the handler has returned an error"#;

/// Manage keys, pins, grants and certificates for barrel_quic nodes.
#[derive(Parser)]
#[command(name = "barrel-quic", version, after_help = EXAMPLES)]
pub struct Args {
    /// The node's key folder [default: data/keys]
    #[arg(long, global = true, env = "BARREL_QUIC_AUTH_KEY_DIR")]
    pub dir: Option<PathBuf>,
    /// The node's identity line, for `show`, `doctor` and `call`. Prefer the environment variable, which
    /// keeps this secret out of the process list
    #[arg(
        long,
        global = true,
        value_name = "LINE",
        env = "BARREL_QUIC_AUTH_IDENTITY",
        hide_env_values = true
    )]
    pub identity: Option<String>,
    /// A file that contains the node's identity line
    #[arg(
        long,
        global = true,
        value_name = "FILE",
        env = "BARREL_QUIC_AUTH_IDENTITY_FILE",
        hide_env_values = true
    )]
    pub identity_file: Option<PathBuf>,
    /// The node's trust bundle, for `show`, `inspect`, `doctor` and `call`
    #[arg(
        long,
        global = true,
        value_name = "FILE",
        env = "BARREL_QUIC_AUTH_BUNDLE_FILE",
        hide_env_values = true
    )]
    pub bundle_file: Option<OsString>,
    /// Print results and errors as JSON
    #[arg(long, global = true)]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Clone, Subcommand)]
pub enum Command {
    #[command(flatten)]
    Manage(Manage),
    /// Call a handler over a guest link, and print its result as JSON
    #[command(after_help = CALL_HELP)]
    Call(Call),
}

// The commands that print a `Report`.
#[derive(Clone, Subcommand)]
pub enum Manage {
    /// Create an identity in the key folder. An existing identity is never replaced
    Keygen,
    /// Print the node's public key and its certificate
    Show {
        /// An identity line to show: the line itself, a file that contains it, or - for standard
        /// input
        line: Option<String>,
    },
    /// Pin a node's public key, so that the node must prove that key to connect
    #[command(after_help = "Example:\n  barrel-quic pin b@host 'ssh-ed25519 AAAAC3Nz...'")]
    Pin {
        /// The name of the node to pin, as name@host
        #[arg(value_parser = node_name)]
        name: NodeName,
        /// The public key to pin: a file, the key as text, or - for standard input
        key: String,
    },
    /// Remove a node's pin. A running node applies the change to its open links within 5 s
    Unpin {
        /// The name of the node to unpin, as name@host
        #[arg(value_parser = node_name)]
        name: NodeName,
    },
    /// List the pinned nodes and their keys
    Pins,
    /// Allow a guest's key to use the named handlers and streams. Replaces any earlier grant for
    /// that key
    #[command(
        after_help = "Example:\n  barrel-quic grant 'ssh-ed25519 AAAAC3Nz...' report firmware"
    )]
    Grant {
        /// The guest's public key: a file, the key as text, or - for standard input
        key: String,
        /// The names of the handlers and streams that the guest may use
        #[arg(required = true, value_parser = handler_name)]
        names: Vec<HandlerName>,
    },
    /// Remove a key's grant. A running node applies the change to its open links within 5 s
    Ungrant {
        /// The guest's public key: a file, the key as text, its node ID, or - for standard input
        key: String,
    },
    /// List the granted keys, and the names that each key may use
    Grants,
    /// Print the name and public keys of the node at an address, asking over UDP or else TCP. The
    /// scan cannot tell whether that node is the one that you meant to reach
    #[command(after_help = "Example:\n  barrel-quic keyscan '[fd00::2]:4433'")]
    Keyscan {
        /// The address of the node's port, as HOST:PORT
        address: String,
        #[command(flatten)]
        options: ScanOptions,
    },
    /// Manage a certificate authority (CA)
    #[command(subcommand)]
    Ca(CaCommand),
    /// Identify a key, certificate or other file, and check whether it is valid
    Inspect {
        /// A file with a key, a certificate, a revocation, an endorsement, a trust bundle, a CA's
        /// log or an identity line. A line or a bundle may also be given as - for standard input
        file: PathBuf,
        /// Verify against the CA in this folder, instead of the CA in the key folder
        #[arg(long)]
        ca_dir: Option<PathBuf>,
    },
    /// Check the key folder, the socket buffers and the network path to a node, and suggest fixes
    Doctor {
        /// The port of a node to try to reach over UDP and over TCP, as HOST:PORT
        address: Option<String>,
        #[command(flatten)]
        options: ScanOptions,
    },
    /// Print a shell completion script
    #[command(after_help = "Example:\n  source <(barrel-quic completions bash)")]
    Completions {
        /// The shell for which to print the script
        shell: clap_complete::Shell,
    },
}

#[derive(Clone, clap::Args)]
pub struct Call {
    /// The address of the host's port, as HOST:PORT
    #[arg(value_name = "HOST:PORT")]
    pub address: String,
    /// The name of the handler
    #[arg(value_parser = handler_name)]
    pub name: HandlerName,
    /// The handler's arguments, or - for standard input [default: null]
    #[arg(value_name = "JSON", allow_negative_numbers = true)]
    pub arguments: Option<OsString>,
    /// The public key that the host must prove: a file, the key as text, or - for standard input
    #[arg(long, required_unless_present = "role", conflicts_with = "role")]
    pub key: Option<String>,
    /// The role that the host's certificate must have
    #[arg(long)]
    pub role: Option<String>,
    /// How long the lookup, the dial and the call may take together
    #[arg(long, default_value = "5s", value_parser = duration)]
    pub timeout: Duration,
    /// What may carry the link
    #[arg(long, value_enum, default_value = "auto", env = "BARREL_QUIC_TRANSPORT")]
    pub transport: Transport,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Transport {
    Auto,
    Udp,
    Tcp,
}

// The flags of the commands that scan a node.
#[derive(Clone, clap::Args)]
pub struct ScanOptions {
    /// The cluster_secret of the node to reach. Prefer the environment variable, which keeps this
    /// secret out of the process list
    #[arg(long, env = "BARREL_QUIC_CLUSTER_SECRET", hide_env_values = true)]
    pub cluster_secret: Option<String>,
    /// How long to wait for an answer from each of the host's addresses
    #[arg(long, default_value = "5s", value_parser = duration)]
    pub timeout: Duration,
}

#[derive(Clone, Subcommand)]
pub enum CaCommand {
    /// Create a CA. Keep the private ca.key in the CA's folder, and copy ca.pub to every node
    Init {
        /// The folder in which to create the CA
        #[arg(long, default_value = "ca")]
        ca_dir: PathBuf,
        /// Sign with this Ed25519 key in ssh-agent, so that the folder has no private key. Give the
        /// public key: a file, the key as text, or - for standard input
        #[arg(long, value_name = "KEY")]
        agent: Option<String>,
        #[command(flatten)]
        options: AgentOptions,
    },
    /// Sign a certificate for a node's key
    #[command(after_help = "Example:\n  barrel-quic ca sign node.pub --ca-dir ca --name 'app@*' \
                            --expires 365d --out node.cert")]
    Sign {
        /// The public key to certify: a file, the key as text, or a node ID from the CA's log
        key: String,
        #[command(flatten)]
        terms: Terms,
        #[command(flatten)]
        options: SigningOptions,
    },
    /// Create a new identity with a certificate, and print both as one line for
    /// BARREL_QUIC_AUTH_IDENTITY
    #[command(after_help = "Example:\n  barrel-quic ca issue --name 'app@*' --expires 365d")]
    Issue {
        #[command(flatten)]
        terms: Terms,
        #[command(flatten)]
        options: SigningOptions,
    },
    /// Sign a revocation of a key. Publish a new bundle afterwards, or pass the result to
    /// barrel_quic:revoke/1 on any one node
    #[command(after_help = "Example:\n  barrel-quic ca revoke node.pub --ca-dir ca --out r.pem")]
    Revoke {
        /// The key to revoke: a key, a certificate or an identity line, given as a file, as text or
        /// as - for standard input. A node ID from the CA's log also works
        #[arg(required_unless_present = "name", conflicts_with = "name")]
        key: Option<String>,
        /// Revoke every key that the CA's log lists under this node name, or within this pattern
        #[arg(long, value_parser = Pattern::parse)]
        name: Option<Pattern>,
        #[command(flatten)]
        options: SigningOptions,
    },
    /// Sign a new certificate, with the same names and metadata, for each key whose certificate is
    /// still valid. A revoked key is never renewed
    #[command(after_help = "Examples:\n  barrel-quic ca renew --ca-dir ca --out-dir renewed\n  \
                            barrel-quic ca renew node.cert --ca-dir ca --out node.cert")]
    Renew {
        /// Renew only this key, even if its certificate has expired: a file, the key as text, or a
        /// node ID. An identity line, its file, or - for standard input gives a new line with the
        /// same key
        key: Option<String>,
        /// How long each new certificate is valid. The default is the lifetime of the key's
        /// previous certificate
        #[arg(long, value_parser = duration)]
        expires: Option<Duration>,
        /// Write each certificate to NODE_ID.cert in this folder
        #[arg(long, value_name = "FOLDER", conflicts_with = "out")]
        out_dir: Option<PathBuf>,
        #[command(flatten)]
        options: SigningOptions,
    },
    /// Collect the endorsements, the revocations and each key's newest certificate in one public
    /// file, for auth_bundle_file. The CA's private key is not needed
    #[command(after_help = "Example:\n  barrel-quic ca bundle --ca-dir ca --out bundle.pem")]
    Bundle {
        /// The CA's folder
        #[arg(long, default_value = "ca")]
        ca_dir: PathBuf,
        /// Write the bundle to this file instead of standard output
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
    },
    /// List each key in the CA's log, with its names, its expiry and its standing: good, expired,
    /// revoked or readmitted
    List {
        /// The CA's folder
        #[arg(long, default_value = "ca")]
        ca_dir: PathBuf,
    },
    /// Replace the CA's key, and sign an endorsement of the new key. Publish a new bundle
    /// afterwards, or pass the endorsement to barrel_quic:rotate_ca/1 on any one node
    #[command(after_help = "Example:\n  barrel-quic ca rotate --ca-dir ca --grace 7d --out e.pem")]
    Rotate {
        #[command(flatten)]
        rotation: Rotation,
        #[command(flatten)]
        options: SigningOptions,
    },
}

// The flags that say what a new certificate contains.
#[derive(Clone, clap::Args)]
pub struct Terms {
    /// The node names that the certificate allows, with * as a wildcard. Required unless --guest is
    /// given. For a guest, the pattern is only a label in the CA's log [default: guest@*]
    #[arg(long, value_name = "PATTERN", value_parser = Pattern::parse_typed, required_unless_present = "guest")]
    pub name: Option<Pattern>,
    /// Make a guest certificate. A guest can use what is exposed to its role, but can never join
    /// distribution
    #[arg(long)]
    pub guest: bool,
    /// How long the certificate is valid, such as 365d, 12h or 90s
    #[arg(long, value_parser = duration)]
    pub expires: Duration,
    /// Metadata to put in the certificate, such as role=worker. Repeat the flag for more pairs
    #[arg(long, value_name = "KEY=VALUE", value_parser = pair)]
    pub meta: Vec<(String, String)>,
    /// Let the certificate run out: `ca renew` renews this key only when the key is named
    #[arg(long)]
    pub no_renew: bool,
}

// The flags of every command that signs with the CA's key.
#[derive(Clone, clap::Args)]
pub struct SigningOptions {
    /// The CA's folder
    #[arg(long, default_value = "ca")]
    pub ca_dir: PathBuf,
    /// Write the result to this file instead of standard output
    #[arg(long, value_name = "FILE")]
    pub out: Option<PathBuf>,
    #[command(flatten)]
    pub agent: AgentOptions,
}

// The flags of every command that may ask ssh-agent.
#[derive(Clone, clap::Args)]
pub struct AgentOptions {
    /// How long to wait for each answer from ssh-agent, if it holds the CA's key
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = duration)]
    pub agent_timeout: Duration,
}

// The flags that say how the CA's key is replaced.
#[derive(Clone, clap::Args)]
pub struct Rotation {
    /// How long certificates that the old key signed stay valid
    #[arg(long, default_value = "30d", value_parser = duration)]
    pub grace: Duration,
    /// Rotate to this Ed25519 key in ssh-agent. Give the public key: a file, the key as text, or -
    /// for standard input
    #[arg(long, value_name = "KEY")]
    pub agent: Option<String>,
    /// Rotate to a new private key in the CA's folder. This is the default, unless ssh-agent holds
    /// the present key
    #[arg(long, conflicts_with = "agent")]
    pub key_file: bool,
}

fn node_name(text: &str) -> Result<NodeName> {
    NodeName::parse(text.as_bytes())
}

fn handler_name(text: &str) -> Result<HandlerName> {
    HandlerName::parse(text.as_bytes())
}

fn duration(text: &str) -> std::result::Result<Duration, String> {
    const MAX_DURATION: Duration = Duration::from_secs(1000 * 366 * 24 * 3600);
    match humantime::parse_duration(text) {
        Ok(duration) if duration <= MAX_DURATION => Ok(duration),
        Ok(_) => Err("it is over a thousand years".into()),
        Err(error) => Err(format!("{error}; write it as 365d, 12h or 90s")),
    }
}

fn pair(text: &str) -> std::result::Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("write it as KEY=VALUE")?;
    Ok((key.into(), value.into()))
}
