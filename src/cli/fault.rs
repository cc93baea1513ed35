//! `knee fault`.

use anyhow::Result;
use clap::Args;

use super::args::{SocketArg, warn_of};
use crate::drivers::daemon::client;
use crate::drivers::daemon::protocol::{Done, Request};

#[derive(Args)]
pub struct Fault {
    #[command(flatten)]
    daemon: SocketArg,
    /// One of these. A node may also be a pattern, or several with commas between them
    ///
    ///   isolate NODE             Cut it off from every other node
    ///   cut A B                  Drop all that the two send each other
    ///   partition A,B C,D ...    Cut each side from the others. A node on no side reaches all
    ///   slow A B KEY=VALUE ...   Give their link any keys of a port, or an rtt
    ///   reset [FILTER]           Reset open TCP connections, at both ends
    ///   refuse [FILTER]          Refuse new TCP connections
    ///   offline                  Take the network away, as a pulled cable does
    ///   heal [FAULT]             Undo every fault, or this one
    ///   note TEXT                Put an event of your own on the timeline
    #[arg(value_name = "FAULT", required = true, verbatim_doc_comment)]
    words: Vec<String>,
    /// Cut or slow only what A sends to B
    #[arg(long)]
    one_way: bool,
}

impl Fault {
    pub fn execute(mut self) -> Result<()> {
        self.words.extend(self.one_way.then(|| "--one-way".into()));
        let request = Request::Fault { words: self.words };
        warn_of(&client::ask::<Done>(&self.daemon.socket, &request)?.warnings);
        Ok(())
    }
}
