//! Answering the control socket's clients.

use std::io::{BufRead, BufReader, Read, Write};
use std::sync::Arc;
use std::thread;

use anyhow::{Context, Result, anyhow, ensure};
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::geteuid;
use serde::Serialize;
use socket2::Socket;

use super::Control;
use super::capture::Capture;
use super::protocol::{Done, Entry, LONGEST_REQUEST, Refusal, Request};
use crate::net::keys::Settings;
use crate::net::router::stats::Listing;
use crate::sys::descriptors;
use crate::sys::serve::{self, CLIENT_TIME, MOST_CLIENTS, Timed};

pub fn start(listener: Arc<Socket>, control: Control) -> Result<()> {
    let busy = line(&Refusal { error: format!("the daemon already has {MOST_CLIENTS} clients") });
    let serve = move |client: &Socket| {
        if let Err(error) =
            read_request(client).and_then(|request| answer(&control, client, request))
        {
            reply(client, &Refusal { error: format!("{error:#}") });
        }
    };
    thread::Builder::new()
        .name("knee-control".into())
        .spawn(move || serve::accept_all(&listener, &busy, serve))?;
    Ok(())
}

fn read_request(client: &Socket) -> Result<Request> {
    let mut line = Vec::new();
    BufReader::new(Timed::new(client).take(LONGEST_REQUEST))
        .read_until(b'\n', &mut line)
        .map_err(|_| anyhow!("no whole request came within {} s", CLIENT_TIME.as_secs()))?;
    ensure!(
        (line.len() as u64) < LONGEST_REQUEST,
        "a request must be under {LONGEST_REQUEST} bytes"
    );
    serde_json::from_slice(&line)
        .context(r#"a request is one line of JSON, such as {"command":"stats"}"#)
}

fn answer(control: &Control, client: &Socket, request: Request) -> Result<()> {
    check_allowed(&request, getsockopt(client, sockopt::PeerCredentials)?.uid())?;
    match request {
        Request::Stats { streams, flows } => {
            let [streams, flows] = [streams, flows].map(|most| most.unwrap_or(usize::MAX));
            reply(client, &control.stats(Listing { streams, flows })?);
        }
        Request::Set { values } => {
            let settings: Settings = values.into_iter().collect();
            let warnings = control.change(|running| running.set(&settings))?;
            reply(client, &Done::with(warnings));
            log::info!(
                "set {}",
                settings
                    .iter()
                    .map(|(key, value)| format!("{key} = {value}"))
                    .collect::<Vec<_>>()
                    .join(", ")
            );
        }
        Request::Enter { host } => {
            let (handle, peers) =
                control.with(|running| running.endpoints.devices.node(&host, None))??;
            let entry = Entry { hosts_file: control.hosts_file.clone(), peers };
            descriptors::send(client, line(&entry).as_bytes(), &handle.namespace)?;
        }
        Request::Reload {} => reply(client, &Done::with(control.reload()?)),
        Request::Capture { ports } => {
            let capture = Capture::start(control, &ports)?;
            reply(client, &Done::with(Vec::new()));
            client.set_write_timeout(None)?;
            let _ = capture.stream_to(client);
        }
    }
    Ok(())
}

fn check_allowed(request: &Request, user: u32) -> Result<()> {
    ensure!(
        matches!(request, Request::Stats { .. }) || user == 0 || user == geteuid().as_raw(),
        "only the daemon's own user may do that; its group may read statistics"
    );
    Ok(())
}

fn reply(client: &Socket, message: &impl Serialize) {
    // A client that has left, or is too slow, goes without.
    let _ = Timed::new(client).write_all(line(message).as_bytes());
}

fn line(message: &impl Serialize) -> String {
    serde_json::to_string(message).unwrap_or_default() + "\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_user_may_only_read() {
        let (own, other) = (geteuid().as_raw(), geteuid().as_raw() + 1);
        assert!(check_allowed(&Request::Stats { streams: None, flows: None }, other).is_ok());
        for request in [
            Request::Set { values: Default::default() },
            Request::Reload {},
            Request::Enter { host: "left".into() },
            Request::Capture { ports: Vec::new() },
        ] {
            assert!(
                check_allowed(&request, own).is_ok() && check_allowed(&request, other).is_err()
            );
        }
    }
}
