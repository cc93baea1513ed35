//! `knee demo`.

use std::io::{self, IsTerminal};
use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Args;

use super::output::{note, print};
use crate::config::{Config, Document};
use crate::drivers::daemon::Daemon;
use crate::drivers::traffic::bulk;
use crate::net::router::stats::Listing;
use crate::net::units::format_bit_rate;
use crate::results::text::table::Table;
use crate::sys::netns::Namespace;
use crate::sys::privilege;

/// A row's name, and the keys of its queue.
const QUEUES: [(&str, &str); 5] = [
    ("fifo", "kind = 'fifo'"),
    ("decbit", "kind = 'decbit'"),
    ("decbit, mark_at 8", "kind = 'decbit', mark_at = 8"),
    ("selective", "kind = 'selective'"),
    ("steer", "kind = 'steer'"),
];
const FLOWS: usize = 4;
const ONE_WAY: Duration = Duration::from_millis(10);
const WARM_UP: Duration = Duration::from_secs(2);
const DURATION: Duration = Duration::from_millis(5500);
const RECEIVER: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 2);

#[derive(Args)]
pub struct Demo {}

impl Demo {
    pub fn execute(self) -> Result<()> {
        privilege::gain()?;
        print(format_args!(
            "{FLOWS} kernel TCP flows with ECN share a 20 Mbit/s line with a {} ms round trip.\n",
            2 * ONE_WAY.as_millis()
        ))?;
        let rows: Vec<_> = QUEUES.into_iter().map(measure).collect::<Result<_>>()?;
        print(Table::new(
            &["queue", "goodput", "round trip", "added delay", "marked", "dropped"],
            1,
            rows,
        ))
    }
}

fn measure((name, queue): (&str, &str)) -> Result<Vec<String>> {
    let (sender, receiver) = (Namespace::anonymous()?, Namespace::anonymous()?);
    sender.ask_for_ecn();
    let document = document(queue, &sender, &receiver)?;
    let daemon = Daemon::start(document.clone(), Config::read(&document)?)?;
    let load = bulk::Load {
        sender: &sender,
        receiver: &receiver,
        receiver_address: RECEIVER.into(),
        flows: FLOWS,
        warm_up: WARM_UP,
        duration: DURATION,
    };
    let is_terminal = io::stderr().is_terminal();
    if !is_terminal {
        note(format_args!("measuring {name}\n"));
    }
    let outcome = bulk::run(&load, |elapsed| {
        if is_terminal {
            let done = "#".repeat((30.0 * elapsed.div_duration_f64(DURATION)) as usize);
            note(format_args!("\r{name:<20}[{done:<30}]"));
        }
    })?;
    if is_terminal {
        note(format_args!("\r{:52}\r", ""));
    }

    let port = &daemon.control().stats(Listing::NONE)?.ports["receiver"];
    let median =
        *outcome.round_trips.get(outcome.round_trips.len() / 2).context("no probe came back")?;
    let millis = |time: Duration| format!("{:.1} ms", time.as_secs_f64() * 1e3);
    Ok(vec![
        name.into(),
        format_bit_rate(outcome.goodput_bps),
        millis(median),
        millis(median.saturating_sub(2 * ONE_WAY)),
        port.counters.marked.to_string(),
        port.total_dropped().to_string(),
    ])
}

fn document(queue: &str, sender: &Namespace, receiver: &Namespace) -> Result<Document> {
    let (sender, receiver, delay) = (sender.path(), receiver.path(), ONE_WAY.as_millis());
    let text = format!(
        r#"
        [port.sender]
        netns = {sender:?}
        host = "10.0.1.2/24"
        delay = "{delay}ms"

        [port.receiver]
        netns = {receiver:?}
        host = "{RECEIVER}/24"
        delay = "{delay}ms"
        rate = "20mbit"
        queue = {{ {queue} }}
        "#
    );
    Document::parse("the demo", text)
}
