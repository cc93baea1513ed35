//! `knee set` and `knee reload`.

use anyhow::Result;
use clap::Args;

use super::args::{SocketArg, warn_of};
use crate::config::{anchor_trace, parse_assignment};
use crate::daemon::client;
use crate::daemon::protocol::{Done, Request};

#[derive(Args)]
pub struct Set {
    #[command(flatten)]
    daemon: SocketArg,
    /// Keys of the config and their new values, such as port.right.rate=5mbit
    #[arg(value_name = "KEY=VALUE", required = true)]
    settings: Vec<String>,
}

#[derive(Args)]
pub struct Reload {
    #[command(flatten)]
    daemon: SocketArg,
}

impl Set {
    pub fn execute(self) -> Result<()> {
        let setting = |text: &String| parse_assignment(text).and_then(anchor_trace);
        change(
            &self.daemon,
            &Request::Set { values: self.settings.iter().map(setting).collect::<Result<_>>()? },
        )
    }
}

impl Reload {
    pub fn execute(self) -> Result<()> {
        change(&self.daemon, &Request::Reload {})
    }
}

fn change(daemon: &SocketArg, request: &Request) -> Result<()> {
    warn_of(&client::ask::<Done>(&daemon.socket, request)?.warnings);
    Ok(())
}
