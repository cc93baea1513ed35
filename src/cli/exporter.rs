//! `knee exporter`.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::path::Path;

use anyhow::{Context, Result};
use clap::Args;
use socket2::Socket;

use super::args::SocketArg;
use super::output::note;
use crate::drivers::daemon::client;
use crate::net::router::stats::Listing;
use crate::results::text::prometheus;
use crate::sys::serve::{self, Timed};

const LONGEST_REQUEST: u64 = 16 << 10;

#[derive(Args)]
pub struct Exporter {
    #[command(flatten)]
    daemon: SocketArg,
    /// The address to serve /metrics on
    #[arg(short, long, value_name = "ADDRESS:PORT", default_value = "127.0.0.1:9253", value_parser = address_and_port)]
    listen: SocketAddr,
}

impl Exporter {
    pub fn execute(self) -> Result<()> {
        let listener = TcpListener::bind(self.listen)
            .with_context(|| format!("cannot listen on {}", self.listen))?;
        note(format_args!("serving http://{}/metrics\n", listener.local_addr()?));
        let busy = response("503 Service Unavailable", "too many clients\n");
        serve::accept_all(&listener.into(), &busy, move |client| {
            let answer = answer(client, &self.daemon.socket);
            // A client that has left, or is too slow, goes without.
            let _ = Timed::new(client).write_all(answer.as_bytes());
        });
        Ok(())
    }
}

fn address_and_port(text: &str) -> Result<SocketAddr, &'static str> {
    text.parse().map_err(|_| "expected an IP address and a port, such as 127.0.0.1:9253")
}

fn answer(client: &Socket, daemon: &Path) -> String {
    let mut reader = BufReader::new(Timed::new(client).take(LONGEST_REQUEST));
    let mut bytes = Vec::new();
    while !bytes.ends_with(b"\n\r\n")
        && !bytes.ends_with(b"\n\n")
        && reader.read_until(b'\n', &mut bytes).is_ok_and(|len| len > 0)
    {}

    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut request = httparse::Request::new(&mut headers);
    let is_whole = request.parse(&bytes).is_ok_and(|status| status.is_complete());
    match (request.method, request.path.and_then(|path| path.split('?').next())) {
        _ if !is_whole => response("400 Bad Request", "that is not an HTTP request\n"),
        (Some("GET"), Some("/metrics")) => {
            match client::stats(daemon, Listing { flows: 0, ..Listing::ALL }) {
                Ok(stats) => response("200 OK", &prometheus::metrics(&stats)),
                Err(error) => response("503 Service Unavailable", &format!("{error:#}\n")),
            }
        }
        _ => response("404 Not Found", "there is only GET /metrics\n"),
    }
}

fn response(status: &str, body: &str) -> String {
    format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nConnection: close\r\n\r\n{body}",
        body.len()
    )
}
