//! Asking a running daemon.

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::de::DeserializeOwned;

use super::protocol::{Refusal, Request};
use crate::router::stats::Listing;
use crate::router::stats::Stats;

const PATIENCE: Duration = Duration::from_secs(10);

pub fn stats(socket: &Path, listing: Listing) -> Result<Stats> {
    let [streams, flows] =
        [listing.streams, listing.flows].map(|most| Some(most).filter(|&most| most < usize::MAX));
    ask(socket, &Request::Stats { streams, flows }).map(Stats::completed)
}

pub fn ask<T: DeserializeOwned>(socket: &Path, request: &Request) -> Result<T> {
    Ok(converse(socket, request)?.0)
}

/// The answer, and whatever follows it.
pub fn converse<T: DeserializeOwned>(
    socket: &Path,
    request: &Request,
) -> Result<(T, BufReader<UnixStream>)> {
    let mut stream = UnixStream::connect(socket).map_err(|error| {
        let hint = match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
                "; is `knee run` running, with this socket?"
            }
            ErrorKind::PermissionDenied => "; the socket is private to the daemon's user",
            _ => "",
        };
        anyhow!("cannot connect to {}: {error}{hint}", socket.display())
    })?;
    stream.set_read_timeout(Some(PATIENCE))?;
    // A daemon that is too busy says so and hangs up, perhaps before this is written.
    let _ = stream.write_all(format!("{}\n", serde_json::to_string(request)?).as_bytes());

    let (mut reply, mut stream) = (String::new(), BufReader::new(stream));
    stream.read_line(&mut reply).map_err(|error| match (error.kind(), request) {
        (ErrorKind::WouldBlock, Request::Set { .. } | Request::Reload {}) => {
            anyhow!("the daemon did not answer in {PATIENCE:?}, and may yet make the change")
        }
        (ErrorKind::WouldBlock, _) => anyhow!("the daemon did not answer in {PATIENCE:?}"),
        _ => anyhow!("the daemon did not answer: {error}"),
    })?;
    ensure!(!reply.is_empty(), "the daemon hung up without an answer");
    if let Ok(Refusal { error }) = serde_json::from_str(&reply) {
        bail!(error);
    }
    Ok((serde_json::from_str(&reply).context("the daemon's answer makes no sense")?, stream))
}
