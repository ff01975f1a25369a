//! What the benchmark needs beside the nodes.
#![forbid(unsafe_code)]

mod delay;
mod limit;

use clap::Parser;

#[derive(Parser)]
enum Tool {
    /// Joins two new TUN devices, `near` and `far`, by a slow path, until standard input closes.
    Delay(delay::Path),
    /// Prints the MiB a second, and the CPU seconds a GiB, of AES-GCM over bare UDP on loopback.
    Limit { packet_size: usize },
}

fn main() -> anyhow::Result<()> {
    match Tool::parse() {
        Tool::Delay(path) => delay::run(path),
        Tool::Limit { packet_size } => limit::run(packet_size),
    }
}
