//! The `barrel-quic` command, which manages keys, pins, grants and the certificate authority (CA),
//! and calls handlers.
//! The command uses the same Rust crates as a node does, and needs no Erlang installation.
#![forbid(unsafe_code)]

mod args;
mod ca;
mod call;
mod doctor;
mod grants;
mod input;
mod inspect;
mod keys;
mod mismatch;
mod path;
mod report;
mod scan;

use std::path::Path;
use std::process::ExitCode;

use barrel_quic_identity::store::LineSource;
use barrel_quic_identity::{ErrorKind, Home, KeyFolder, Result, secret};
use clap::{CommandFactory, FromArgMatches, parser::ValueSource};

use args::{Args, Command, Manage};
use input::Input;
use report::Report;

fn main() -> ExitCode {
    let matches =
        Args::command().try_get_matches().unwrap_or_else(|error| exit_with_usage_error(&error));
    let mut args =
        Args::from_arg_matches(&matches).unwrap_or_else(|error| exit_with_usage_error(&error));
    // If the command line says where the identity is, ignore any identity line from the
    // environment, which may be meant for another node.
    let is_typed = |id| matches.value_source(id) == Some(ValueSource::CommandLine);
    if ["dir", "identity", "identity_file"].into_iter().any(is_typed) {
        if !is_typed("identity") {
            args.identity = None;
        }
        if !is_typed("identity_file") {
            args.identity_file = None;
        }
    }
    match &args.command {
        Command::Call(call) => call::run(full_home(&args), call, args.json),
        Command::Manage(command) => report::print(run(&args, command.clone()), args.json),
    }
}

/// Prints clap's message and exits. Clap quotes any argument that it rejects, and such an argument
/// may be a secret, so secrets are redacted from the message first.
fn exit_with_usage_error(error: &clap::Error) -> ! {
    let redacted = secret::redact(error.to_string());
    if redacted == error.to_string() {
        error.exit();
    }
    eprintln!("{redacted}");
    std::process::exit(error.exit_code())
}

/// Locates the identity as a node with the same settings would: in the identity line if one is
/// given, and otherwise in the key folder.
fn home(args: &Args, folder: KeyFolder) -> Result<Home> {
    let source = match (&args.identity, &args.identity_file) {
        (Some(_), Some(_)) => {
            return Err(ErrorKind::BadOption.because("give an identity line or its file, not both"));
        }
        (Some(text), None) => LineSource::Text(text.clone().into_bytes().into()),
        (None, Some(file)) => LineSource::locate(file)?,
        (None, None) => return Ok(folder.into()),
    };
    Home::with_line(source, args.dir.as_ref().map(|_| folder))
}

fn folder(args: &Args) -> Result<KeyFolder> {
    KeyFolder::locate(args.dir.as_deref().unwrap_or(Path::new("data/keys")))
}

fn bundle(args: &Args) -> Option<&Path> {
    args.bundle_file.as_deref().filter(|file| !file.is_empty()).map(Path::new)
}

fn with_bundle(args: &Args, home: Home) -> Result<Home> {
    match bundle(args) {
        Some(file) => home.with_bundle(file),
        None => Ok(home),
    }
}

/// Locates the identity, together with the trust bundle if one is given.
fn full_home(args: &Args) -> Result<Home> {
    with_bundle(args, home(args, folder(args)?)?)
}

fn run(args: &Args, command: Manage) -> Result<Report> {
    let (folder, bundle) = (|| folder(args), bundle(args));
    let bare_home = || home(args, folder()?);
    let home = || full_home(args);
    let has_line = args.identity.is_some() || args.identity_file.is_some();
    let unused_folder = (has_line && args.dir.is_none()).then(|| {
        "a node with an identity line reads this folder only if auth_key_dir names it".to_owned()
    });
    match command {
        Manage::Keygen => keys::keygen(folder()?),
        Manage::Show { line: None } => keys::show(home()?),
        Manage::Show { line: Some(line) } => {
            keys::show(with_bundle(args, Home::with_line(Input::read(&line)?.into_line()?, None)?)?)
        }
        Manage::Pin { name, key } => Ok(keys::pin(folder()?, &name, &key)?.warn(unused_folder)),
        Manage::Unpin { name } => keys::unpin(folder()?, &name),
        Manage::Pins => keys::pins(folder()?),
        Manage::Grant { key, names } => {
            Ok(grants::grant(folder()?, &key, names)?.warn(unused_folder))
        }
        Manage::Ungrant { key } => grants::ungrant(folder()?, &key),
        Manage::Grants => grants::list(folder()?),
        Manage::Keyscan { address, options } => scan::keyscan(&address, &options),
        Manage::Ca(command) => ca::run(command),
        Manage::Inspect { file, ca_dir } => {
            let (folder, ca_dir) = (&folder()?, ca_dir.as_deref());
            let line_home = has_line.then_some(&bare_home as _);
            inspect::run(&inspect::Context { folder, ca_dir, bundle, line_home }, &file)
        }
        Manage::Doctor { address, options } => {
            // Checking the network path to an address should work on any host, so a missing key
            // folder is then only a warning, unless --dir named that folder.
            let needs_folder = args.dir.is_some() || address.is_none();
            Ok(doctor::run(home()?, needs_folder, address.as_deref(), &options))
        }
        Manage::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Args::command(), "barrel-quic", &mut script);
            let script = String::from_utf8_lossy(&script);
            Ok(Report::new(script.trim_end(), script.as_ref().into()))
        }
    }
}
