//! Answering the control socket's clients.

use std::io::{BufRead, BufReader, Read, Write};
use std::sync::Arc;
use std::thread;

use anyhow::{Result, ensure};
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::geteuid;
use serde::Serialize;
use socket2::Socket;

use super::Control;
use super::capture::Capture;
use super::protocol::{Code, Done, LONGEST_REQUEST, NodeEntry, Request, VERSION};
use super::running::Running;
use crate::config::fault::Fault;
use crate::net::keys::Settings;
use crate::net::router::stats::Listing;
use crate::results::capture::Format;
use crate::sys::descriptors;
use crate::sys::serve::{self, CLIENT_TIME, MOST_CLIENTS, Timed};

pub fn start(listener: Arc<Socket>, control: Control) -> Result<()> {
    let busy = line(&Code::Busy.because(format!("the daemon already has {MOST_CLIENTS} clients")));
    let serve = move |client: &Socket| {
        if let Err(error) =
            read_request(client).and_then(|request| answer(&control, client, request))
        {
            reply(client, &error.downcast().unwrap_or_else(|error| Code::Failed.because(error)));
        }
    };
    thread::Builder::new()
        .name("knee-control".into())
        .spawn(move || serve::accept_all(&listener, &busy, serve))?;
    Ok(())
}

fn read_request(client: &Socket) -> Result<Request> {
    let mut line = Vec::new();
    BufReader::new(Timed::new(client).take(LONGEST_REQUEST)).read_until(b'\n', &mut line).map_err(
        |_| {
            Code::BadRequest
                .because(format!("no whole request came within {} s", CLIENT_TIME.as_secs()))
        },
    )?;
    ensure!(
        (line.len() as u64) < LONGEST_REQUEST,
        Code::BadRequest.because(format!("a request must be under {LONGEST_REQUEST} bytes"))
    );
    Ok(Request::parse(&line)?)
}

fn answer(control: &Control, client: &Socket, request: Request) -> Result<()> {
    check_allowed(&request, getsockopt(client, sockopt::PeerCredentials)?.uid())?;
    match request {
        Request::Version {} => reply(
            client,
            &serde_json::json!({ "protocol": VERSION, "knee": env!("CARGO_PKG_VERSION") }),
        ),
        Request::Stats { streams, flows } => {
            let [streams, flows] = [streams, flows].map(|most| most.unwrap_or(usize::MAX));
            reply(client, &control.stats(Listing { streams, flows })?);
        }
        Request::Set { values } => {
            let settings: Settings = values.into_iter().collect();
            let warnings = control.change(|running| running.set(&settings))?;
            let mut listening = control.with(|running| running.endpoints.listening())?;
            listening.retain(|name, _| settings.iter().any(|(key, _)| key == name));
            reply(client, &Done { listening, ..Done::with(warnings) });
            let each = settings.iter().map(|(key, value)| format!("{key} = {value}"));
            log::info!("set {}", Vec::from_iter(each).join(", "));
        }
        Request::Fault { words } => {
            let fault = Fault::of_words(&words).map_err(|cause| Code::BadRequest.because(cause))?;
            reply(
                client,
                &Done::with(control.change(|running| running.make_unscheduled_fault(&fault))?),
            );
            log::info!("fault: {}", fault.to_string().escape_debug());
        }
        Request::Enter { host } => {
            let found = control.with(|running| running.endpoints.devices.node(&host, None))?;
            let (handle, peers) = found.map_err(|error| Code::NotFound.because(error))?;
            let entry = NodeEntry { hosts_file: control.hosts_file.clone(), peers };
            descriptors::send(client, line(&entry).as_bytes(), &handle.namespace)?;
        }
        Request::Provenance {} => reply(client, &control.with(|running| running.provenance())?),
        Request::Reload {} => reply(client, &Done::with(control.reload()?)),
        Request::Restore {} => {
            reply(client, &Done::with(control.change(Running::restore)?));
            log::info!("restored the settings that the run began with");
        }
        Request::Capture { ports } => {
            let capture = Capture::start(control, &ports)?;
            reply(client, &Done::with(Vec::new()));
            client.set_write_timeout(None)?;
            let _ = capture.stream_to(Format::Pcapng, client);
        }
    }
    Ok(())
}

fn check_allowed(request: &Request, user: u32) -> Result<()> {
    ensure!(
        matches!(request, Request::Stats { .. } | Request::Version {})
            || user == 0
            || user == geteuid().as_raw(),
        Code::Forbidden
            .because("only the daemon's own user may do that; its group may read statistics")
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
    use crate::drivers::daemon::protocol::Refusal;

    #[test]
    fn another_user_may_only_read() {
        let (own, other) = (geteuid().as_raw(), geteuid().as_raw() + 1);
        assert!(check_allowed(&Request::Stats { streams: None, flows: None }, other).is_ok());
        for request in [
            Request::Set { values: Default::default() },
            Request::Fault { words: Vec::new() },
            Request::Reload {},
            Request::Restore {},
            Request::Enter { host: "left".into() },
            Request::Capture { ports: Vec::new() },
        ] {
            let refusal: Refusal = check_allowed(&request, other).unwrap_err().downcast().unwrap();
            assert!(check_allowed(&request, own).is_ok() && refusal.code == Code::Forbidden);
        }
    }
}
