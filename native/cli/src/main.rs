//! The `barrel-quic` command, which manages keys, pins, grants and the certificate authority (CA).
//! The command uses the same Rust crates as a node does, and needs no Erlang installation.
#![forbid(unsafe_code)]

mod args;
mod ca;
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

use args::{Args, Command};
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
    let json = args.json;
    report::print(run(args), json)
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

fn run(args: Args) -> Result<Report> {
    let folder = || KeyFolder::locate(args.dir.as_deref().unwrap_or(Path::new("data/keys")));
    let bundle = args.bundle_file.as_deref().filter(|file| !file.is_empty()).map(Path::new);
    let with_bundle = |home: Home| match bundle {
        Some(file) => home.with_bundle(file),
        None => Ok(home),
    };
    let bare_home = || home(&args, folder()?);
    let home = || with_bundle(bare_home()?);
    let has_line = args.identity.is_some() || args.identity_file.is_some();
    let unused_folder = (has_line && args.dir.is_none()).then(|| {
        "a node with an identity line reads this folder only if auth_key_dir names it".to_owned()
    });
    match args.command.clone() {
        Command::Keygen => keys::keygen(folder()?),
        Command::Show { line: None } => keys::show(home()?),
        Command::Show { line: Some(line) } => {
            keys::show(with_bundle(Home::with_line(Input::read(&line)?.into_line()?, None)?)?)
        }
        Command::Pin { name, key } => Ok(keys::pin(folder()?, &name, &key)?.warn(unused_folder)),
        Command::Unpin { name } => keys::unpin(folder()?, &name),
        Command::Pins => keys::pins(folder()?),
        Command::Grant { key, names } => {
            Ok(grants::grant(folder()?, &key, names)?.warn(unused_folder))
        }
        Command::Ungrant { key } => grants::ungrant(folder()?, &key),
        Command::Grants => grants::list(folder()?),
        Command::Keyscan { address, options } => scan::keyscan(&address, &options),
        Command::Ca(command) => ca::run(command),
        Command::Inspect { file, ca_dir } => {
            let (folder, ca_dir) = (&folder()?, ca_dir.as_deref());
            let line_home = has_line.then_some(&bare_home as _);
            inspect::run(&inspect::Context { folder, ca_dir, bundle, line_home }, &file)
        }
        Command::Doctor { address, options } => {
            // Checking the network path to an address should work on any host, so a missing key
            // folder is then only a warning, unless --dir named that folder.
            let needs_folder = args.dir.is_some() || address.is_none();
            Ok(doctor::run(home()?, needs_folder, address.as_deref(), &options))
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Args::command(), "barrel-quic", &mut script);
            let script = String::from_utf8_lossy(&script);
            Ok(Report::new(script.trim_end(), script.as_ref().into()))
        }
    }
}
