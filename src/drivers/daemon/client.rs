//! Asking a running daemon.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::de::DeserializeOwned;

use super::protocol::{NodeEntry, Refusal, Request};
use crate::net::router::stats::{Listing, Stats};
use crate::sys::descriptors;

const REPLY_TIMEOUT: Duration = Duration::from_secs(10);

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
    let (mut reply, mut stream) = (String::new(), BufReader::new(send(socket, request)?));
    stream.read_line(&mut reply).map_err(|error| explain_silence(&error, request))?;
    Ok((understand(&reply)?, stream))
}

/// What it takes to run a command on a host, with its namespace.
pub fn enter(socket: &Path, host: &str) -> Result<(NodeEntry, OwnedFd)> {
    let (request, mut buffer) = (Request::Enter { host: host.into() }, vec![0; 64 << 10]);
    let received = descriptors::receive(send(socket, &request)?, &mut buffer);
    let (len, namespace) = received.map_err(|error| explain_silence(&error, &request))?;
    let entry = understand(&String::from_utf8_lossy(&buffer[..len]))?;
    Ok((entry, namespace.context("the daemon's answer came without a namespace")?))
}

fn send(socket: &Path, request: &Request) -> Result<UnixStream> {
    let mut stream = UnixStream::connect(socket).map_err(|error| {
        let hint = match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
                "; is `knee run` running, with this socket? Behind `knee link` or `knee live`, KNEE_SOCKET names it"
            }
            ErrorKind::PermissionDenied => "; the socket is private to the daemon's user",
            _ => "",
        };
        anyhow!("cannot connect to {}: {error}{hint}", socket.display())
    })?;
    stream.set_read_timeout(Some(REPLY_TIMEOUT))?;
    // A daemon that is too busy says so and hangs up, perhaps before this is written.
    let _ = stream.write_all(format!("{}\n", serde_json::to_string(request)?).as_bytes());

    Ok(stream)
}

fn explain_silence(error: &io::Error, request: &Request) -> anyhow::Error {
    match (error.kind(), request) {
        (
            ErrorKind::WouldBlock,
            Request::Set { .. } | Request::Fault { .. } | Request::Reload {} | Request::Restore {},
        ) => {
            anyhow!("the daemon did not answer in {REPLY_TIMEOUT:?}, and may yet make the change")
        }
        (ErrorKind::WouldBlock, _) => anyhow!("the daemon did not answer in {REPLY_TIMEOUT:?}"),
        _ => anyhow!("the daemon did not answer: {error}"),
    }
}

fn understand<T: DeserializeOwned>(reply: &str) -> Result<T> {
    ensure!(!reply.is_empty(), "the daemon hung up without an answer");
    if let Ok(Refusal { error, .. }) = serde_json::from_str(reply) {
        bail!(error);
    }
    serde_json::from_str(reply).context("the daemon's answer makes no sense")
}
